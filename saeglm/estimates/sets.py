"""`EstimateSet`: the tables of several indicators or outcomes, for the same areas."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from saeglm.errors import InputError, InputTypeError, listing, suggestion
from saeglm.estimates import export
from saeglm.estimates.table import AreaEstimates, facts_of, remarks_on, table_for_files


class EstimateSet(Mapping[str, AreaEstimates]):
    """`AreaEstimates` by key, such as ``estimates["gini"]``. Prints their estimates side by side.

    `fit.estimate` and `direct` return one when they are asked for a list.

    Parameters
    ----------
    tables : mapping of str to AreaEstimates
        They are indexed by the same keys.

    Examples
    --------
    >>> from saeglm import SurveyDesign, datasets, direct
    >>> design = SurveyDesign(datasets.load_census2000())
    >>> tables = direct("weekly_income", design, by="educ", target=["mean", "gini"])
    >>> list(tables)
    ['mean', 'gini']
    >>> gini = tables["gini"].to_frame()
    """

    def __init__(self, tables: Mapping[str, AreaEstimates]) -> None:
        self._tables = dict(tables)
        if not all(isinstance(table, AreaEstimates) for table in self._tables.values()):
            raise InputTypeError("Each value of an EstimateSet must be an AreaEstimates.")
        keys = {tuple(table.to_frame().index.names) for table in self._tables.values()}
        if len(keys) != 1:
            raise InputError(
                "An EstimateSet needs one or more tables that are indexed by the same keys, and "
                f"these have {listing(sorted(keys, key=str)) if keys else 'none'}."
            )
        self._level = "target" if "indicator" in keys.pop() else "indicator"

    def __getitem__(self, key: str) -> AreaEstimates:
        if key not in self._tables:
            raise KeyError(f"There is no table {key!r}. {suggestion(key, self._tables)}")
        return self._tables[key]

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if not name.startswith("_") and hasattr(AreaEstimates, name):
            hint = f" Each of its tables does: use [{next(iter(self))!r}].{name}."
        raise AttributeError(f"An EstimateSet has no {name!r}.{hint}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def to_frame(self) -> pd.DataFrame:
        """The tables one below another. The first level of the index is the ``indicator``."""
        return pd.concat({key: each.to_frame() for key, each in self.items()}, names=[self._level])

    def to_csv(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        cv_thresholds: Sequence[float] = export.CV_THRESHOLDS,
        **options: Any,
    ) -> str | None:
        """Write `to_frame` with a ``reliability`` flag, as `AreaEstimates.to_csv` does."""
        return export.write_csv(self._published(cv_thresholds), path, options)

    def to_excel(
        self,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        cv_thresholds: Sequence[float] = export.CV_THRESHOLDS,
    ) -> None:
        """Write a workbook: the table of `to_csv`, and a sheet on how it was made."""
        facts = _merged({key: facts_of(each) for key, each in self.items()})
        export.write_excel(self._published(cv_thresholds), facts, cv_thresholds, path)

    def __repr__(self) -> str:
        return export.text(*self._overview())

    def _repr_html_(self) -> str:
        return export.html(*self._overview())

    def _published(self, cv_thresholds: Sequence[float]) -> pd.DataFrame:
        tables = {key: table_for_files(each) for key, each in self.items()}
        return export.published(pd.concat(tables, names=[self._level]), cv_thresholds)

    def _overview(self) -> tuple[pd.DataFrame, str, dict[str, Any]]:
        """The estimates with a column for each key, a caption, and each column's format."""
        tables = {key: each.to_frame() for key, each in self.items()}
        wide = pd.concat({key: table["estimate"] for key, table in tables.items()}, axis=1)
        remarks = _merged({key: remarks_on(each) for key, each in self.items()})
        first = (
            f"Estimates. Index by a key, as in [{next(iter(self))!r}], for errors and intervals."
        )
        caption = "\n".join([first, *(f"{name}: {text}" for name, text in remarks.items())])
        return wide, caption, {key: export.formats(t)["estimate"] for key, t in tables.items()}


def _merged(facts: Mapping[str, Mapping[str, object]]) -> dict[str, object]:
    """The tables' facts: once where all share one, and otherwise for each table that has it."""
    merged: dict[str, object] = {}
    for name in dict.fromkeys(name for own in facts.values() for name in own):
        values = {key: own[name] for key, own in facts.items() if name in own}
        if len(values) == len(facts) and len(set(map(str, values.values()))) == 1:
            merged[name] = next(iter(values.values()))
            continue
        for text in dict.fromkeys(map(str, values.values())):
            keys = [key for key, value in values.items() if str(value) == text]
            merged[f"{name} ({', '.join(keys)})"] = values[keys[0]]
    return merged
