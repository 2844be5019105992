"""What an estimator is shown in each replicate, and the two ready-made estimators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from saeglm.api.model import sae_glmm
from saeglm.errors import InputError
from saeglm.estimates.table import AreaEstimates
from saeglm.population.kinds import Census
from saeglm.results.glmm import SAEGLMMResults
from saeglm.studies._columns import group_codes
from saeglm.studies._designs import Selection
from saeglm.survey.design import SurveyDesign
from saeglm.survey.direct_estimates import direct

SAMPLED, WEIGHT, _FRACTION, _COUNT = "sampled", "design_weight", "_fraction", "_count"


class Replicate:
    """One sample, and all that a survey office would know besides: never the other outcomes.

    Attributes
    ----------
    sample : DataFrame
        The sampled rows, with a column ``design_weight``: one over the chance of selection.
    census : DataFrame
        Every row, without the outcome, and with a flag ``sampled``.
    design : SurveyDesign
        The sample with its weights, strata and clusters. Where the areas lie within the first-stage
        clusters, those are taken as strata, so that a direct estimate has a standard error.
    outcome : str
    by : list of str
        The columns that identify an area.
    target : str
        ``"mean"`` or ``"total"``: what is to be estimated in each of them.
    seed : int
        For the estimator's own randomness.
    """

    def __init__(
        self,
        population: pd.DataFrame,
        selection: Selection,
        outcome: str,
        by: list[str],
        target: str,
        seed: int,
    ) -> None:
        self.outcome, self.by, self.target, self.seed = outcome, by, target, seed
        self.sample = population.iloc[selection.rows].assign(**{WEIGHT: 1 / selection.probability})
        flag = pd.RangeIndex(len(population)).isin(selection.rows)
        self.census = population.drop(columns=outcome).assign(**{SAMPLED: flag})
        self._selection = selection

    @cached_property
    def design(self) -> SurveyDesign:
        chosen = self._selection
        sample = self.sample.assign(**{_FRACTION: chosen.last_stage_fraction})
        within, unit = group_codes(sample, chosen.within), group_codes(sample, chosen.unit)
        sample = sample.assign(_within=within, _unit=unit)
        if chosen.clustered and not set(chosen.within) <= set(self.by):
            return SurveyDesign(sample, weights=WEIGHT, cluster="_within")
        return SurveyDesign(
            sample,
            weights=WEIGHT,
            strata="_within" if chosen.within else None,
            cluster="_unit" if chosen.unit else None,
            fpc=_FRACTION,
        )

    def unsampled_cells(self, columns: Sequence[str]) -> Census:
        """The people outside the sample, counted by area and `columns`.

        For a model with one grouping and these covariates, it gives the estimates of the full
        census, and is quicker when the covariates take few values.
        """
        keys = list(dict.fromkeys([*self.by, *columns]))
        rest = self.census[~self.census[SAMPLED]]
        cells = rest.groupby(keys, observed=True, dropna=False).size().reset_index(name=_COUNT)
        return Census(cells, count=_COUNT, includes_sample=False)


def direct_estimator(replicate: Replicate) -> AreaEstimates:
    """Each sampled area's weighted mean or total, with its design-based interval."""
    return direct(replicate.outcome, replicate.design, by=replicate.by, target=replicate.target)


def model_estimator(
    formula: str, *, interval: str | None = None, replicates: int | None = None, **options: Any
) -> Callable[[Replicate], AreaEstimates]:
    """An estimator that fits `formula` to the sample and predicts the rest of the census.

    Parameters
    ----------
    formula : str
    interval, replicates
        Passed to ``fit.estimate``.
    **options
        Passed to `sae_glmm`: ``method``, ``family``, ``survey_weights="design_weight"`` and so on.
    """

    def estimator(replicate: Replicate) -> AreaEstimates:
        fit = fit_sample(formula, replicate, **options)
        areas = fit.estimate(
            Census(replicate.census, sampled=SAMPLED),
            by=replicate.by,
            target=replicate.target,
            interval=interval,
            replicates=replicates,
            progress=False,
        )
        if replicate.target == "mean" and areas.to_frame()["N"].sum() != len(replicate.census):
            raise InputError(
                "With trials or an exposure the model's mean is a rate, but a study's true mean is "
                'over rows. Run the study with target="total".'
            )
        return areas

    return estimator


def fit_sample(formula: str, replicate: Replicate, /, **options: Any) -> SAEGLMMResults:
    """`sae_glmm` on a replicate's sample, with its seed and no progress bar."""
    return sae_glmm(formula, replicate.sample, seed=replicate.seed, progress=False, **options)
