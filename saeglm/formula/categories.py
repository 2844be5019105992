"""Reads a categorical outcome: a column of categories, or a column of counts for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.families.categorical import Categorical
from saeglm.errors import DataWarning, InputError, ModelError, listing, warn
from saeglm.formula.expressions import Expression
from saeglm.formula.outcome import whole_numbers
from saeglm.formula.reading import read_expression
from saeglm.tables.columns import all_levels, factorize, numeric_column
from saeglm.tables.value_labels import Label, code_of

_MOST_CATEGORIES = 50


def learn_categories(
    family: Categorical, response: Sequence[Expression], frame: pd.DataFrame
) -> Categorical:
    """The family, with the categories in which the survey has someone."""
    if len(response) > 1:
        name, levels = "cbind(...)", [each.bare or each.text for each in response]
        if len(set(levels)) < len(levels):
            raise InputError(f"cbind takes each category once, but has {listing(levels, 8)}.")
    else:
        name = response[0].bare or response[0].text
        levels = _levels(read_expression(response[0], frame), name, family.is_ordered)
    totals = read_counts(levels, response, frame).sum(axis=0)
    held = [level for level, total in zip(levels, totals, strict=True) if total]
    if len(held) == 1:
        raise ModelError(f"The outcome {name!r} is constant: it is always {listing(held)}.")
    if empty := [level for level in levels if level not in held]:
        warn(
            f"No fitted row of {name!r} is in {listing(empty, 8)}, so the model and the estimates "
            "have no such category. If the population has people there, merge it with another.",
            DataWarning,
        )
    return replace(family, categories=tuple(held), counts=tuple(totals[totals > 0].tolist()))


def read_counts(
    categories: Sequence[Any], response: Sequence[Expression], frame: pd.DataFrame
) -> np.ndarray:
    """(n, categories): each row's count in each."""
    if len(response) == 1:
        codes, distinct = factorize(read_expression(response[0], frame))
        return np.array([[a == b for b in categories] for a in distinct.tolist()], float)[codes]
    given, remedy = {each.bare or each.text: each for each in response}, "Give numbers of people."
    columns = {name: numeric_column(read_expression(given[name], frame)) for name in categories}
    return np.column_stack([whole_numbers(v, repr(k), remedy) for k, v in columns.items()])


def _levels(values: pd.Series, name: str, needs_order: bool) -> list[Any]:
    """A column's categories, in their own order if they have one."""
    distinct = factorize(values)[1]
    if len(distinct) > _MOST_CATEGORIES:
        raise InputError(
            f"The outcome {name!r} has {len(distinct):,} different values, and the limit for "
            f"categories is {_MOST_CATEGORIES}. Band it with pd.cut, or use family='gaussian'."
        )
    levels = all_levels(values, distinct).tolist()
    codes = pd.to_numeric(pd.Series(map(code_of, levels), dtype=object), errors="coerce")
    is_category, is_coded = isinstance(values.dtype, pd.CategoricalDtype), codes.notna().all()
    if not (getattr(values.dtype, "ordered", False) or (is_category and not needs_order)):
        if needs_order and not is_coded:
            raise InputError(
                f"The outcome {name!r} has no order. Put {listing(levels, 8)} in one, with "
                f"data[{name!r}] = pd.Categorical(data[{name!r}], [lowest, ..., highest], "
                "ordered=True). If they have none, use family='multinomial'."
            )
        levels = [levels[at] for at in codes.argsort()] if is_coded else sorted(levels, key=str)
    return [str(level) if isinstance(level, Label) else level for level in levels]
