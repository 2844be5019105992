"""Chooses the survey's rows that enter the fit, and reports those that do not."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.expressions import Expression
from saeglm.formula.reading import read_exposure, read_expression, read_trials
from saeglm.formula.weights import read_weights
from saeglm.tables.columns import is_missing, numeric_column, rows


def usable_rows(
    data: pd.DataFrame,
    used: list[str],
    weighting: list[str],
    missing: str,
    total: Expression | None,
    exposure: str | None,
    outcome: Expression,
) -> np.ndarray:
    """Which rows enter the fit: those with a positive weight, no missing value, and some size."""
    if not len(data):
        raise InputError("The data have no rows. Check the file, and any filter on the rows.")
    keep = np.ones(len(data), dtype=bool)
    for name in weighting:
        keep &= read_weights(data[name]) > 0
    if not keep.any():
        raise InputError(f"The weights {listing(weighting)} are zero in every row: no rows remain.")
    keep &= ~_incomplete_rows(data, used, keep, missing)
    if total or exposure:
        rest = data.loc[keep, used]
        size = read_trials(total, rest) if total else read_exposure(rest[exposure])
        if (is_empty := size == 0).any():
            what = "trials" if total else "exposure"
            if counted := int(
                numeric_column(read_expression(outcome, rest[is_empty])).astype(bool).sum()
            ):
                raise InputError(
                    f"The outcome {outcome.text!r} is not zero in {rows(counted)} with zero "
                    f"{what}. Correct the {what}, or remove those rows."
                )
            keep[np.flatnonzero(keep)[is_empty]] = False  # They carry no information.
            if not keep.any():
                raise InputError(f"Every row has zero {what}: no rows remain.")
    return keep


def _incomplete_rows(
    data: pd.DataFrame, used: Iterable[str], among: np.ndarray, missing: str
) -> np.ndarray:
    gaps = {name: is_missing(data[name]) & among for name in used}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if not incomplete.any():
        return incomplete
    counts = ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items() if gap.any())
    found = f"{incomplete.sum():,} of {rows(int(among.sum()))}"
    if incomplete.sum() == among.sum():
        raise InputError(f"Every row has a missing value ({counts}), so no rows remain.")
    if missing == "raise":
        raise InputError(
            f"There are missing values in {found} ({counts}). Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    warn(f"Dropped {found} for missing values ({counts}).", DataWarning)
    return incomplete
