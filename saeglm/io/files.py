"""Reads a table from a file of any format, whole or in chunks."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from saeglm._spelling import misspelt
from saeglm.errors import InputError, InputTypeError, SaeglmError
from saeglm.io.archives import EXCEL, PARQUET, TEXT, DataFile
from saeglm.io.delimited import DelimitedFile
from saeglm.io.excel import read_excel, sheet_columns
from saeglm.io.missing import MissingValues, spell
from saeglm.io.options import Options, column_list
from saeglm.io.packages import read_package
from saeglm.io.parquet import ParquetSource


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    na_values: Sequence[object] | Mapping[str, object] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or RDS, as people save them.

    Wherever saeglm takes a frame it also takes a path, which it reads with these defaults. Codes
    with leading zeros or more than 15 digits stay text, and so do ``None`` and, among other short
    codes, ``NA``. An option that the file's format has no use for draws a warning.

    Parameters
    ----------
    path : str or path
        A file, which may be compressed or in an archive, or a folder of Parquet files.
    columns : list of str, optional
        The columns to keep. A flaw in the others does not matter.
    text : list of str
        Columns to return as text, even if they are numbers. A text file's stay as they are typed.
    na_values : list or dict
        More values that mean "missing": in any column, such as ``["refused", -9]``, or by column,
        such as ``{"age": [98, 99]}``.
    encoding, sep, decimal : str, optional
        The encoding, separator and decimal mark, if they are not to be detected.
    skip : int, optional
        The number of lines above the header, if it is not to be detected.
    sheet : str or int, optional
        The sheet of a workbook that has several.
    labels : bool
        Whether to read the value labels of Stata, SPSS and R's haven. Labelled categories show
        their labels and keep their codes; labelled measurements stay numbers.

    Examples
    --------
    >>> from pathlib import Path
    >>> from saeglm import read_table
    >>> path = Path("wards.csv")
    >>> _ = path.write_text("Poverty by ward\\n\\nward;rate\\n007;0,25\\n012;0,5\\n")
    >>> read_table(path)
      ward  rate
    0  007  0.25
    1  012  0.50
    """
    options = Options(
        columns=None if columns is None else column_list("columns", columns),
        text=() if text is None else column_list("text", text),
        missing=MissingValues.given(na_values),
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        skip=skip,
        sheet=sheet,
        labels=labels,
    )
    return read_whole(path, options)


def read_whole(path: object, options: Options) -> pd.DataFrame:
    """A file's table in one frame, without blank columns that have no name."""
    with _reading(path) as file:
        options.warn_of_idle(file)
        table = _read(file, options)
    blank = [n for n in table.columns if str(n).startswith("Unnamed: ") and table[n].isna().all()]
    return table.drop(columns=blank).reset_index(drop=True)


def read_in_chunks(path: object, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    """A file's table in frames of at most `rows` rows. Text and Parquet are streamed."""
    with _reading(path) as file:
        if file.format == TEXT:
            yield from DelimitedFile(file, options).chunks(rows)
        elif file.format == PARQUET:
            with file.on_disk() as plain:
                for chunk in ParquetSource(plain, file.name).chunks(options, rows):
                    yield _with_text(chunk, options.text)
        else:
            table = _read(file, options)
            yield from (table.iloc[start : start + rows] for start in range(0, len(table), rows))


def read_names(path: object) -> list[str]:
    """The names of a file's columns, with no word of any flaw in them."""
    with _reading(path) as file:
        if file.format == TEXT:
            names = DelimitedFile(file, Options()).names
        elif file.format == EXCEL:
            names = sheet_columns(file)
        else:
            with file.on_disk() as plain:
                if file.format == PARQUET:
                    names = ParquetSource(plain, file.name).names
                else:
                    names = list(read_package(plain, Options(columns=[])).columns)
    return list(dict.fromkeys(names))


def _read(file: DataFile, options: Options) -> pd.DataFrame:
    if file.format == TEXT:
        (table,) = DelimitedFile(file, options).chunks(None)
        return table
    if file.format == EXCEL:
        return read_excel(file, options)
    with file.on_disk() as plain:
        if file.format == PARQUET:
            table = ParquetSource(plain, file.name).read(options)
        else:
            table = read_package(plain, options)
            table = table[options.choose(list(table.columns), file.name)]
    return _with_text(table, options.text)


def _with_text(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The table with the named columns as text, from a format that stores their types."""
    for name in table.columns.intersection(names):
        positions, distinct = pd.factorize(table[name])
        cells = np.array([*map(spell, distinct), None], dtype=object)
        table = table.copy(deep=False)
        table[name] = pd.Series(cells[positions], table.index)
    return table


def locate(path: object) -> Path:
    """The path of a file or folder that exists. Spaces round its name do not count."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"The path must be text or a Path, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        others = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        alike = [name for name in others if name.strip() == file.name.strip()]
        if len(alike) != 1:
            meant = misspelt(file.name, others)
            hint = f"Did you mean {meant!r}?" if meant else f"The working folder is {Path.cwd()}."
            raise InputError(f"There is no file {str(path)[:200]!r}. {hint}")
        file = file.with_name(alike[0])
    if file.is_file() and not file.stat().st_size:
        raise InputError(f"{file.name} is empty.")
    return file


@contextmanager
def _reading(path: object) -> Iterator[DataFile]:
    """The file at a path. Whatever a format's library raises on a damaged one is put in words."""
    file = DataFile.named(locate(path))
    try:
        file = DataFile.examined(file.path)
        yield file
    except (SaeglmError, MemoryError, Warning):
        raise
    except UnicodeError as error:
        raise InputError(
            f"{file.name} is not in the encoding that was tried ({error}). Name the right one, as "
            "in read_table(path, encoding='cp1250'), or save the file as UTF-8."
        ) from error
    except Exception as error:  # Each library has errors of its own, and lets others through.
        raise InputError(
            f"{file.name} cannot be read as {file.format} ({error}). Check that the file is "
            "complete, and that its extension fits its format."
        ) from error
