"""A Fay-Herriot model before it is fitted: its table, arrays and priors. Private."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from saeglm.area_level.inputs import Areas, read_areas
from saeglm.area_level.tables import Columns
from saeglm.core.priors import FlatSD
from saeglm.core.problem import Priors
from saeglm.errors import ModelError
from saeglm.formula.prior_setup import coef_priors, variance_priors
from saeglm.formula.stored import check_stored_formula
from saeglm.tables.columns import require_columns


@dataclass(frozen=True, eq=False, repr=False)
class FayHerriot:
    """What ``fit.model`` holds: the `formula`, and the joined table of areas as `data`."""

    formula: str
    data: pd.DataFrame
    transform: str | None
    smooth: bool
    _columns: Columns
    _areas: Areas

    @classmethod
    def _build(
        cls,
        formula: str,
        data: pd.DataFrame,
        columns: Columns,
        transform: str | None,
        smooth: bool,
        context: Mapping[str, Any],
    ) -> Self:
        areas = read_areas(formula, data, columns, transform, smooth, context)
        return cls(formula, data, transform, smooth, columns, areas)

    def __repr__(self) -> str:
        return f"<Fay-Herriot model {self.formula!r} of {len(self.data):,} areas>"

    @property
    def endog_names(self) -> str:
        """The column of direct estimates."""
        return self._columns.response

    @property
    def exog_names(self) -> list[str]:
        """The coefficients."""
        return list(self._areas.fixed.coef_names)

    @property
    def _grouping(self) -> str:
        return self._columns.area[-1]

    def _priors(self, prior: object, coef_prior: object) -> Priors:
        """The priors, once it is clear that the posterior has a mean and a standard deviation."""
        areas = self._areas
        (of_variance,) = variance_priors(prior, [self._grouping], False, FlatSD())
        mean, precision = coef_priors(coef_prior, areas.fixed.encoder)
        # The likelihood of the standard deviation s falls as s^-(areas - flat coefficients).
        least = int(np.floor(of_variance._tail + 3)) + 1 + int((precision == 0).sum())
        if areas.problem.y.size < least:
            raise ModelError(
                f"Under {of_variance!r}, the posterior of the variance is improper or has no mean "
                f"with {areas.problem.y.size} direct estimates; this model needs {least}. Pass a "
                "prior with a lighter tail, such as priors.HalfStudentT(3, scale), where scale is "
                "a plausible standard deviation of the area effects."
            )
        weighted = areas.basis.T * precision
        return Priors((of_variance,), weighted @ areas.basis, weighted @ mean)

    def _state(self, keep: list[str]) -> dict[str, Any]:
        require_columns(self.data, keep)
        names = dict.fromkeys([*self._columns.names, *self._areas.fixed.columns, *keep])
        return {
            "formula": self.formula,
            "data": self.data[list(names)],
            "columns": asdict(self._columns),
            "transform": self.transform,
            "smooth": self.smooth,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], context: Mapping[str, Any]) -> Self:
        check_stored_formula(state["formula"], state["data"].columns, context)
        arguments: dict[str, Any] = state | {"columns": Columns(**state["columns"])}
        return cls._build(**arguments, context=context)
