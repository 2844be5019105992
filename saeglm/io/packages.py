"""Reads the files of Stata, SPSS, SAS and R."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import InputError, listing, require

READSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
R_FILES = (".rds", ".rda", ".rdata")


def read_labelled(
    path: Path, encoding: str | None, labels: bool, na_values: Sequence[object], text: Sequence[str]
) -> pd.DataFrame:
    """A Stata, SPSS or SAS file. A column becomes a category if all its values have labels."""
    pyreadstat = require("pyreadstat", "io", "Reading Stata, SPSS and SAS")
    options = {"encoding": encoding} if encoding else {}
    read = getattr(pyreadstat, READSTAT[path.suffix.lower()])
    table, about = read(str(path), **options)
    for name in table.columns:
        table[name] = _tidy(table[name].mask(table[name].isin(na_values)))
        if labels and name not in text and name in about.variable_value_labels:
            table[name] = _label(table[name], about.variable_value_labels[name])
    return table


def read_r(path: Path, encoding: str | None) -> pd.DataFrame:
    """The data frame in an RDS file, or the only one in a saved workspace."""
    rdata = require("rdata", "io", "Reading R's files")
    with warnings.catch_warnings():
        # It warns of classes, such as tibble's, that it goes on to read as their parent class.
        warnings.filterwarnings("ignore", module="rdata")
        read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
        content = read(path, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = [value for value in objects.values() if isinstance(value, pd.DataFrame)]
    if len(frames) != 1:
        raise InputError(
            f"{path.name} holds {len(frames)} data frames, among {listing(objects)}. In R, save "
            "the one that you need with saveRDS()."
        )
    table = frames[0].reset_index(drop=True)
    return pd.DataFrame({str(name): _tidy(values) for name, values in table.items()})


def _tidy(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, and empty text as missing, as they would come from CSV."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.rename_categories(str)
    values = values.infer_objects()
    if types.is_bool_dtype(values):
        return values if values.hasnans else values.astype(bool)
    if types.is_numeric_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        is_whole = (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all()
        return pd.Series(numbers.astype(np.int64) if is_whole else numbers, index=values.index)
    if not types.is_string_dtype(values.dtype):
        return values
    text = values.mask(values.isin([""])).to_numpy(dtype=object, na_value=None)
    return pd.Series(text, index=values.index)


def _label(values: pd.Series, labels: Mapping[object, str]) -> pd.Series:
    present = sorted(values.dropna().unique().tolist())
    names = [labels.get(value) for value in present]
    if None in names or len(set(names)) < len(names):
        return values
    codes = pd.Index(present).get_indexer(values)
    return pd.Series(pd.Categorical.from_codes(codes, names), index=values.index)
