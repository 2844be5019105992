"""The table of a categorical outcome, which has a row for each area and category."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.estimates.table import AreaEstimates


class CategoryEstimates(AreaEstimates):
    """Shares or totals. The last level of the index, called `name`, is the category."""

    def __init__(self, tables: Mapping[Hashable, AreaEstimates], name: str) -> None:
        first, count = next(iter(tables.values())), len(tables)
        table = pd.concat([each._table for each in tables.values()])
        table = table.iloc[np.arange(len(table)).reshape(count, -1).T.ravel()]
        level = pd.Categorical.from_codes(np.tile(range(count), len(first)), list(tables))
        super().__init__(
            table.set_index(pd.Index(level, name=name), append=True),
            draws=np.hstack([each._joint for each in tables.values()]).reshape(len(table), -1),
            details=first.details,
            target=first.target,
            alpha=first.alpha,
            bounds=first._bounds,
        )
        self._labels = list(tables)

    def category(self, label: Hashable) -> AreaEstimates:
        """The estimates of one category, indexed by the areas' keys alone."""
        if label not in self._labels:
            raise InputError(f"There is no category {label!r}. Use {listing(self._labels, 12)}.")
        rows = slice(self._labels.index(label), None, len(self._labels))
        return AreaEstimates(
            self._table.iloc[rows].droplevel(-1),
            draws=self._joint[rows],
            details=self._details | {"Category": label},
            target=self._target,
            alpha=self._alpha,
            bounds=self._bounds,
        )

    def exceedance(self, threshold: float | pd.Series) -> pd.Series:
        """As for any table. `threshold` may also be a Series or dict by category."""
        index = self._table.index
        if isinstance(threshold, Mapping | pd.Series) and set(threshold.keys()) == {*self._labels}:
            threshold = pd.Series([threshold[label] for *_, label in index], index)
        return super().exceedance(threshold)

    def ranks(self, *, ascending: bool = True) -> pd.DataFrame:
        """The areas' ranks within each category."""
        ranks = [self.category(label).ranks(ascending=ascending) for label in self._labels]
        values = np.hstack(ranks).reshape(len(self), -1)
        return pd.DataFrame(values, self._table.index, ranks[0].columns)

    def plot(self, *arguments: Any, **options: Any) -> NoReturn:
        """Choose a `category` first."""
        self._refuse("plot")

    def plot_map(self, *arguments: Any, **options: Any) -> NoReturn:
        """Choose a `category` first."""
        self._refuse("plot_map")

    def _regions(self, *arguments: Any) -> NoReturn:
        self._refuse("benchmark")

    def _refuse(self, method: str) -> NoReturn:
        raise InputError(
            f"{method} takes one category at a time: choose among {listing(self._labels, 12)}, as "
            f"in estimates.category({self._labels[-1]!r}).{method}(...)."
        )

    def _caption(self) -> str:
        return super()._caption().replace("Means", "Shares", 1)
