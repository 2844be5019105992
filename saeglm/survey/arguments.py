"""Checks what a user says of replicate weights and of margins, and turns it into arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeglm.errors import DataWarning, InputError, InputTypeError, check_choice, listing, warn
from saeglm.estimates.align import take
from saeglm.survey.calibration import Margins
from saeglm.tables.columns import check_finite, is_missing, numeric_column, require_columns, rows
from saeglm.tables.keys import column_names, key_index, number_keys

_TYPES = ("jk1", "jkn", "brr", "fay", "bootstrap", "sdr", "other")


def replicate_names(frame: pd.DataFrame, replicates: Any, weights: str | None) -> list[str]:
    """The columns that ``replicates=`` lists, or in whose names it finds its pattern."""
    if weights is None:
        raise InputError("Replicate weights need the main weights too. Name them with weights=.")
    if isinstance(replicates, str | re.Pattern):
        subject = f"The pattern replicates={replicates!r} matches"
        try:
            names = [c for c in frame.columns if isinstance(c, str) and re.search(replicates, c)]
        except re.error as error:
            raise InputError(f"replicates={replicates!r} is no valid pattern: {error}.") from None
    else:
        given = list(replicates) if np.iterable(replicates) else replicates
        subject, names = "replicates= has", list(column_names("replicates", given))
    advice = f"List the replicate weights' columns, or give a pattern such as '^{weights}[0-9]+$'."
    if weights in names:
        raise InputError(f"{subject} the main weight {weights!r} as well. {advice}")
    if len(names) < 2:
        found = f"only {names[0]!r}" if names else f"none of {listing(frame.columns)}"
        raise InputError(f"{subject} {found}. {advice}")
    require_columns(frame, names, "the survey")
    return names


def replicate_columns(
    frame: pd.DataFrame, names: list[str], weight: np.ndarray
) -> list[np.ndarray]:
    """The weights. Plain numbers keep their own type, so that they are not copied."""
    table = []
    for name in names:
        is_plain = isinstance(frame[name].dtype, np.dtype) and frame[name].dtype.kind in "iuf"
        table.append(frame[name].to_numpy() if is_plain else numeric_column(frame[name]))
        if not np.isfinite(table[-1]).all():
            check_finite(table[-1].astype(float), f"The replicate weight {name!r}")
    ratio = np.median([column.sum(dtype=float) for column in table]) / weight.sum()
    if not 0.5 <= ratio <= 2:
        warn(
            f"The replicate weights add up to {ratio:.3g} times the main weights. If they are "
            "factors, multiply each by the main weight first, or the errors will be wrong.",
            DataWarning,
        )
    return table


def variance_formula(
    count: int, kind: Any, scale: Any, rscales: Any, rho: Any, mse: bool
) -> dict[str, Any]:
    """The fields of `Replicated` that say how `count` replicates give a variance."""
    if kind is None:
        raise InputError(
            f"Say how the replicates were made, with replicate_type=: one of {listing(_TYPES, 7)}. "
            "The survey's documentation tells."
        )
    check_choice("replicate_type", kind, _TYPES)
    if rho is not None and kind != "fay":
        raise InputError(f"rho= is for replicate_type='fay', not {kind!r}.")
    if kind == "fay" and scale is None and not (isinstance(rho, Real) and 0 <= float(rho) < 1):
        raise InputError(f"replicate_type='fay' needs rho=, from 0 to below 1, not {rho!r}.")
    if kind in ("jkn", "other") and rscales is None and scale is None:
        raise InputError(
            f"replicate_type={kind!r} needs scale= or rscales=. In a jackknife, a replicate's "
            "rscale is (m - 1) / m, where m is the number of clusters in its stratum."
        )
    if scale is None:
        scales = {"jk1": (count - 1) / count, "bootstrap": 1 / (count - 1), "sdr": 4 / count}
        scales |= dict.fromkeys(("brr", "fay"), 1 / (count * (1 - (rho or 0)) ** 2))
        scale = scales.get(kind, 1.0)
    if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
        raise InputError(f"scale must be a positive number, not {scale!r}.")
    each = numeric_column(pd.Series(np.ravel(1 if rscales is None else rscales), name="rscales"))
    if each.size not in (1, count) or each.min() < 0 or not each.any():
        raise InputError(
            f"rscales must be one number or one for each of the {count:,} replicates, none "
            f"negative and not all zero. It has {each.size:,}: {listing(each)}."
        )
    return {"kind": kind, "scale": float(scale), "rscales": each * np.ones(count), "mse": bool(mse)}


def read_margins(frame: pd.DataFrame, margins: Any) -> Margins:
    """The argument of `SurveyDesign.calibrate`."""
    if not isinstance(margins, Mapping) or not margins:
        raise InputTypeError(
            "calibrate takes a dict of margins by column, such as {'sex': counts, 'income': 5e9}."
        )
    codes: dict[str, np.ndarray] = {}
    blocks, totals, names, sizes = [], [], [], {}
    for key, margin in margins.items():
        subject, index = f"the margin {key!r}", getattr(margin, "index", None)
        is_crossed = isinstance(index, pd.MultiIndex) and isinstance(key, str) and all(index.names)
        columns = list(column_names("A margin's key", index.names if is_crossed else key))  # type: ignore[union-attr]
        require_columns(frame, columns, "the survey")
        if gaps := int(np.any([is_missing(frame[name]) for name in columns], axis=0).sum()):
            raise InputError(
                f"The survey has no value for {subject} in {rows(gaps)}. Impute them first."
            )
        code, first = number_keys(frame, columns)
        if isinstance(margin, Real) and len(columns) == 1:
            check_finite(np.array([float(margin)]), f"The margin {key!r}")
            block = sparse.csr_array(numeric_column(frame[columns[0]].iloc[first])[:, None])
            totals.append(np.array([float(margin)]))
            names.append(subject)
        else:
            levels = key_index(frame[columns].iloc[first])
            block = sparse.eye_array(len(levels), format="csr")
            totals.append(_counts(margin, levels, key))
            names += [f"level {listing([level])} of {subject}" for level in levels]
            sizes[key] = totals[-1].sum()
        blocks.append(block)
        codes[str(len(codes))] = code
    if sizes and np.ptp(list(sizes.values())) > 1e-10 * max(sizes.values()):
        found = ", ".join(f"{key!r} to {size:,.12g}" for key, size in sizes.items())
        raise InputError(
            f"The margins must count the same population, but they add up differently: {found}. "
            "If that is only rounding, scale them to one total."
        )
    cell, first = number_keys(pd.DataFrame(codes), list(codes))
    by_cell = [block[code[first]] for block, code in zip(blocks, codes.values(), strict=True)]
    return Margins(sparse.hstack(by_cell, format="csr"), cell, np.concatenate(totals), names)


def _counts(margin: Any, levels: pd.Index, key: object) -> np.ndarray:
    """A margin's count for each of the survey's levels."""
    subject = f"The margin {key!r}"
    margin = pd.Series(margin) if isinstance(margin, Mapping) else margin
    is_series = isinstance(margin, pd.Series)
    numbers = pd.Series(np.arange(len(margin)), margin.index) if is_series else margin
    found = take(numbers, levels, subject).to_numpy()
    counts = numeric_column(margin.rename(f"margin {key}"))
    is_unseen = ~np.isin(np.arange(len(counts)), found) & (counts != 0)
    if is_unseen.any():
        raise InputError(
            f"{subject} has no respondent in {listing(margin.index[is_unseen])}. Merge such levels "
            "with their neighbours, in the margin and in the survey."
        )
    if (counts[found] <= 0).any():
        raise InputError(
            f"{subject} counts nobody in {listing(levels[counts[found] <= 0])}, where the survey "
            "has respondents. Correct it, or merge such levels with their neighbours."
        )
    return counts[found]
