"""Populations simulated from a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.families import resolve_family
from saeglm.errors import InputError, listing
from saeglm.io import as_frame, detached
from saeglm.studies._columns import check_complete, group_codes


class ModelPopulation:
    """People whose group effects and outcomes are drawn afresh from a model in each replicate.

    Call it with a NumPy generator for one population, which can then be held fixed.

    Parameters
    ----------
    people : DataFrame
        A row per person, with the groupings and covariates.
    outcome : str
        The name of the simulated column.
    coef : mapping or Series
        The coefficient of each numeric column, and ``"Intercept"``.
    sd : mapping or Series
        The standard deviation of each grouping's effects, from the top down. Each grouping nests
        in those before it.
    family : str or statsmodels family
    residual_sd : float
        For the Gaussian family, which needs it.
    hyperparams : mapping or Series
        The family's ``"theta"``, ``"overdispersion"`` or ``"shape"``, as in a fit's `hyperparams`.
    trials : str
        The column of each row's trials.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from saeglm.studies import ModelPopulation
    >>> people = pd.DataFrame({"ward": [1, 1, 2, 2], "age": [30, 40, 50, 60]})
    >>> model = ModelPopulation(people, "y", {"Intercept": -1, "age": 0.02}, {"ward": 0.5})
    >>> model(np.random.default_rng(1)).columns.tolist()
    ['ward', 'age', 'y']
    """

    def __init__(
        self,
        people: Any,
        outcome: str,
        coef: Mapping[str, float] | pd.Series,
        sd: Mapping[str, float] | pd.Series,
        *,
        family: object = "binomial",
        residual_sd: float | None = None,
        hyperparams: Mapping[str, float] | pd.Series | None = None,
        trials: str | None = None,
    ) -> None:
        self._people, self._outcome = detached(as_frame(people)), outcome
        self._family = resolve_family(family)
        if self._family.is_normal != (residual_sd is not None):
            raise InputError("Give residual_sd for the Gaussian family, and for no other.")
        own = [each.name for each in self._family.parameters if each.kind != "sd"]
        given = dict({} if hyperparams is None else hyperparams)
        for each in self._family.parameters[: len(own)]:
            if not each.bounds[0] < given.get(each.name, np.nan) < each.bounds[1]:
                raise InputError(f"hyperparams needs a value of {each.name!r} in {each.bounds}.")
        if (trials is None and self._family.plainer == "binomial") or (
            trials is not None and self._family.size != "trials"
        ):
            raise InputError("trials= is for the binomial, and the beta-binomial needs it.")
        check_complete(self._people, [trials] if trials else [])
        self._trials = self._people[trials].to_numpy() if trials else np.ones(len(self._people))
        self._theta = np.array([given[name] for name in own] or [residual_sd or 0.0], float)
        self._sd = dict(sd)
        for name, value in [*self._sd.items(), ("the residuals", residual_sd or 0.0)]:
            if not 0 <= value < np.inf:
                raise InputError(f"The sd of {name} must be finite and not negative, not {value}.")
        groupings = list(self._sd)
        self._groups = [
            group_codes(self._people, groupings[: depth + 1]) for depth in range(len(groupings))
        ]

        slopes = dict(coef)
        intercept = slopes.pop("Intercept", 0.0)
        check_complete(self._people, list(slopes))
        if text := [n for n in slopes if not pd.api.types.is_numeric_dtype(self._people[n])]:
            raise InputError(
                f"coef names columns that are not numeric: {listing(text)}. "
                "Give each level its own 0/1 column, with pandas.get_dummies."
            )
        x = self._people[list(slopes)].to_numpy(float)
        self._fixed_part = intercept + x @ np.array(list(slopes.values()), float)

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        """One population: the people, with their outcomes."""
        eta = self._fixed_part.copy()
        for group, sd in zip(self._groups, self._sd.values(), strict=True):
            eta += rng.normal(0, sd, group.max() + 1)[group]
        y = self._family.simulate(rng, eta, self._trials, self._theta)
        return self._people.assign(**{self._outcome: y})
