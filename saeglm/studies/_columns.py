"""Checks on the columns and counts that a study is given."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from saeglm.errors import InputError, suggestion

Columns = str | Sequence[str] | None


def names(columns: Columns) -> list[str]:
    """No column, one or several, as a list."""
    return [] if columns is None else [columns] if isinstance(columns, str) else list(columns)


def check_complete(population: pd.DataFrame, columns: Columns) -> None:
    """Refuse a population in which one of `columns` is absent or has missing values."""
    for column in names(columns):
        if column not in population.columns:
            raise InputError(
                f"The population has no column {column!r}. {suggestion(column, population.columns)}"
            )
        if missing := int(population[column].isna().sum()):
            raise InputError(
                f"The population's column {column!r} has {missing:,} missing values. A study's "
                "population must be fully known: drop or fill those rows first."
            )


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number, at least {least}, not {value!r}.")


def group_codes(population: pd.DataFrame, columns: Columns) -> np.ndarray:
    """Each row's group, numbered from 0 in the order of the keys. No columns make one group."""
    check_complete(population, columns)
    if not names(columns):
        return np.zeros(len(population), np.int64)
    return population.groupby(names(columns), observed=True).ngroup().to_numpy()
