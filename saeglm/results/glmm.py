"""The results of a unit-level model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.families.gaussian import GroupVariance
from saeglm.core.families.multinomial import Multinomial
from saeglm.core.targets import Inequality, Measure, Target, resolve_targets
from saeglm.engines.records import Draws, Record
from saeglm.engines.registry import record_draws
from saeglm.engines.transform_path import log_jacobian
from saeglm.errors import InputError
from saeglm.formula.design import Design, HasDesign
from saeglm.kernels.blas import single_threaded_blas
from saeglm.population.check import check_population
from saeglm.population.reach import Linked
from saeglm.prediction.estimation import estimate
from saeglm.prediction.readers.survey_rows import predict_rows
from saeglm.prediction.residual_scales import group_sds
from saeglm.results.base import Results, UndefinedError
from saeglm.results.checks import misfit
from saeglm.results.checks.area_evidence import area_evidence
from saeglm.results.checks.area_shifts import shifted_areas
from saeglm.results.checks.cross_validation import Sample
from saeglm.results.checks.fitted_rows import FittedRows, given_scales
from saeglm.results.checks.outliers import Outliers, find_outliers
from saeglm.results.checks.predictive import predictive_check
from saeglm.results.effects import effect_moments, effect_tables
from saeglm.results.saving import snapshot
from saeglm.results.summary.description import describe
from saeglm.results.summary.fit_warnings import (
    approximation_problem,
    prior_problem,
    weights_problem,
)
from saeglm.results.summary.tables import Description


class SAEGLMMResults(Results, HasDesign):
    """A fitted unit-level model: read-only, labelled with pandas, and named as in statsmodels.

    `sae_glmm` and `saeglm.load` make these. What is costly is computed on first use.
    """

    _kind = "glmm"
    _design: Design
    _exact_method = "the default method"

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """By grouping, each group's own effect on the scale of the link: `estimate` and `se`.

        These are posterior means and standard deviations, or else conditional modes and their
        standard errors. Each slope has a table of its own, such as ``"age|ward"``, and so has
        each of a multinomial's categories after the first, such as ``"married: ward"``.
        """
        problem, index = self._design.problem, self._design.index
        count = len(problem.groupings)
        return effect_tables(problem.joint, self._effect_moments, lambda at: index(at % count))

    @property
    def llf(self) -> float:
        """The log-likelihood with all its constants; the restricted one for "reml".

        Under ``transform=`` it includes the Jacobian, so that transforms can be compared. Ranks
        have none, and under "ordered" it is that of the outcome's normal scores.
        """
        llf, design = super().llf, self._design
        if "transform" not in design.options:
            return llf
        own = design.response.undone, design.outcomes, self.method
        return llf + log_jacobian(design.problem, *own)

    @property
    def residual_sd(self) -> pd.DataFrame:
        """With ``scale_by=``, each group's residual sd: its posterior mean `estimate`, and `se`."""
        if not isinstance(family := self._design.problem.family, GroupVariance):
            raise UndefinedError("Only a fit with scale_by= has a residual sd for each group.")
        sds = group_sds(self._design.problem, self._draws())
        columns = {"estimate": sds.mean(axis=1), "se": sds.std(axis=1, ddof=1)}
        return pd.DataFrame(columns, self._design.index(family.grouping).copy())

    @property
    def fittedvalues(self) -> pd.Series:
        """Each fitted row's mean, with its groups' effects: per trial, and times any exposure.

        A transformed outcome's is on the model's scale. A categorical one has a DataFrame, with
        the probability of each category.
        """
        return self._fittedvalues.copy()

    @property
    def resid(self) -> pd.Series:
        """The response, per trial, less `fittedvalues`."""
        problem = self._design.problem
        y = problem.y if problem.counts is None else problem.counts
        observed = (y.T / np.maximum(problem.trials, 1)).T
        return observed[np.argsort(self._design.order)] - self._fittedvalues

    def predict(self, exog: Any = None, linked: Linked = None) -> pd.Series:
        """The mean of each row, on the scale of `fittedvalues`.

        Parameters
        ----------
        exog : data frame or path, optional
            The covariates and groupings. By default, the survey's rows.
        linked : str or list of str, optional
            As in `estimate`. Known groups' effects are used, and new ones are integrated over.
        """
        if exog is None:
            return self.fittedvalues
        return self._predict(exog, linked)

    def estimate(
        self,
        population: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        linked: Linked = None,
        target: Any = "mean",
        draws: int | None = None,
        alpha: float = 0.05,
        interval: str | None = None,
        replicates: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Estimate every area of a population, sampled or not.

        Parameters
        ----------
        population : data frame, path, Census, AreaMoments or AreaSizes, optional
            Without one, the estimate is the model's mean over each area's sampled people.
        by : str or sequence of str, optional
            A grouping, any columns of the population, or ``[]`` for the whole of it. By default,
            the first term's top grouping, and the time if there is one.
        linked : str or list of str, optional
            The deepest grouping whose codes mean the same in the population as in the survey. If
            the population lacks a term, such as the interviewer, list one for each term it has.
        target : "mean", "total", an indicator or a list of them
            See `saeglm.indicators`. A list takes one pass over the population.
        draws : int, optional
            Use this many draws, for speed. By default all of a Bayesian fit's, or else 2,000.
        alpha : float
            0.05 gives 95% intervals.
        interval : "calibrated", "bootstrap", "integrated" or "naive", optional
            For the methods that are not Bayesian. The default is "calibrated" for one nested chain,
            and "integrated" for other models.
        replicates : int, optional
            The number of bootstrap refits behind those intervals. Without it, "calibrated" after a
            binomial or Poisson fit by "ml" takes their distribution from a formula.
        seed : int, optional
            By default it is derived from the fit's.
        progress : bool, optional

        Returns
        -------
        AreaEstimates, or an EstimateSet of them if `target` is a list
            A categorical outcome has each category's share, or total. The outcome is then the
            index's last level, and ``.category(label)`` gives the table of one.

        Warns
        -----
        MisfitWarning
            If counts are overdispersed, a transformed outcome's mean is missed, some areas lie far
            from the rest, or ordered categories do not move together; if the survey's share below
            a poverty line or quantile is missed; or if inequality is asked of one residual
            variance, and the areas' differ. The text is also in their `details`.

        Examples
        --------
        >>> from saeglm import datasets, sae_glmm
        >>> survey, census = datasets.make_nepal_like(wards=20, sampled_wards=15, households=400)
        >>> fit = sae_glmm("y ~ age + sex | ward/household", survey, seed=1)
        >>> wards = fit.estimate(census, linked="ward").to_frame()
        >>> len(wards), int(wards["sampled"].sum())
        (20, 15)
        """
        return self._checked(
            self._misfit_for(resolve_targets(target)),
            population=population,
            by=by,
            linked=linked,
            target=target,
            draws=draws,
            alpha=alpha,
            interval=interval,
            replicates=replicates,
            seed=seed,
            progress=progress,
        )

    def outlying_areas(self) -> pd.DataFrame:
        """Compare each sampled area's data with what the other areas predict for it.

        This is the mixed predictive check of Marshall and Spiegelhalter (2007), for the first
        term's top grouping. Under a spatial or time term, an area is predicted from its neighbours.
        Areas that stand out are left out of the others' predictions. Effects are taken as normal,
        so under ``student()`` a flag marks an area that the model already allows to be unusual.

        Returns
        -------
        DataFrame
            By area: its sample size `n`; its `distance` from the prediction, on the scale of the
            link; the two-sided `p_value`, and its normal score `z`; and whether it is `flagged`,
            for a p-value below 0.05 over the number of areas. The figures are missing where the
            other areas cannot predict it, as when it has a coefficient to itself.
        """
        problem, table = self._design.problem, self._outliers.table().set_axis(self._sampled_areas)
        area = problem.groupings[0].rows
        table.insert(0, "n", np.bincount(area, problem.trials)[np.unique(area)].astype(np.int64))
        return table

    def check_population(self, population: Any, *, linked: Linked = None) -> Any:
        """A short report on how a census matches the survey: areas, levels, covariate means."""
        return check_population(self._design, population, linked=linked)

    def posterior_predictive_check(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Compare the survey with surveys simulated from the posterior.

        Parameters
        ----------
        by : str or sequence of str, optional
            A grouping, or survey columns, which may be ones that the model left out. By default,
            each of the model's groupings.

        Returns
        -------
        DataFrame
            By `groups` and `statistic`: its `observed` value; the mean and 95% range of the
            `replicated` ones; the `p_value`, which is the share of them above the observed; and
            whether that is `flagged`, for being below 0.01 or above 0.99.
        """
        self._posterior_array("posterior_predictive_check()")
        outliers = None if self._has_choices else self._outliers
        return predictive_check(self._design, self._draws(), by, self._request.seed, outliers)

    def prior_sensitivity(
        self, population: Any = None, *, priors: Any = None, **estimate_options: Any
    ) -> pd.DataFrame:
        """Refit under other priors on the variances, and measure how far the estimates move.

        Parameters
        ----------
        population, **estimate_options
            As for `estimate`.
        priors : list, or dict by label, optional
            Values for ``prior=``. By default, the usual alternatives to the fit's own.

        Returns
        -------
        DataFrame
            A row a prior. `mean_shift` and `max_shift` are in units of the areas' standard
            errors, and the row "same prior, new seed" shows how much of that is Monte Carlo noise.
        """
        options = {"population": population, **estimate_options}
        return self._prior_sensitivity(self._request, priors, options)

    @property
    def _approximations(self) -> list[str]:
        doubts = approximation_problem, prior_problem, weights_problem
        return [text for doubt in doubts if (text := doubt(self._fit))]

    def _describe(self) -> Description:
        description = describe(self._fit)
        return replace(description, notes=[*description.notes, *filter(None, [self._misfit])])

    def _estimate(self, population: Any, **options: Any) -> Any:
        own = {"fit_seed": self._request.seed, "sampling": self._fit.sampling}
        return estimate(self._design, self._record, population, **own, **options)

    def _state(self, keep: list[str]) -> Mapping[str, Any]:
        return snapshot.take(self._fit, keep)

    def _draws(self) -> Draws:
        return record_draws(self._design.problem, self._record, self._request.seed)

    @property
    def _has_choices(self) -> bool:
        return isinstance(self._design.problem.family, Multinomial)

    @property
    def _rows(self) -> FittedRows:
        if self._has_choices:
            raise InputError(
                "This check needs one effect for each area, and a multinomial model has one for "
                "each category. Check a binomial fit of one category, as in I(y == 'a') ~ ..."
            )
        return FittedRows.of(*self._known)

    @property
    def _sample(self) -> Sample:
        design, problem = self._design, self._design.problem
        size = problem.trials if design.exposure is None else design.exposure
        weight = problem.weight if design.survey_weight is None else design.survey_weight
        own = design.outcomes, size, weight, design.response.undone
        return Sample(design.data.iloc[design.order], design.order, [*design.keys[0]], *own)

    def _predict(self, data: Any, linked: Linked) -> pd.Series:
        return predict_rows(
            self._design, self._record, data, linked=linked, fit_seed=self._request.seed
        )

    @property
    def _sampled_areas(self) -> pd.Index:
        return self._design.index(0)[np.unique(self._design.problem.groupings[0].rows)]

    @property
    def _area_effects(self) -> pd.Series:
        sampled = np.unique(self._design.problem.groupings[0].rows)
        return pd.Series(self._effect_moments[0, sampled], self._sampled_areas)

    @cached_property
    def _known(self) -> tuple[Design, Record]:
        return given_scales(self._design, self._record)

    @cached_property
    def _effect_moments(self) -> np.ndarray:
        return effect_moments(self._design.problem, self._record, self._request.seed)

    @cached_property
    @single_threaded_blas
    def _outliers(self) -> Outliers:
        if self._design.problem.is_nested:
            return find_outliers(area_evidence(self._rows))
        design, record = self._known
        return shifted_areas(design.problem, record, self._rows)

    @cached_property
    @single_threaded_blas
    def _misfit(self) -> str | None:
        """How the survey contradicts the model and what to do, or None."""
        if self._has_choices:
            return None
        (design, record), rows = self._known, self._rows
        # Rows that vary too much also make their areas look far out, so they are mended first.
        text = (
            misfit.unordered_areas(design, rows)
            or misfit.overdispersion(design, rows)
            or misfit.biased_mean(design, record, rows)
        )
        if text or design.problem.has_tails:
            return text
        return misfit.far_areas(self._outliers, self._sampled_areas, design.problem)

    def _misfit_for(self, targets: list[Target]) -> str:
        """As `_misfit`, for what matters only to these targets."""
        if self._has_choices or not any(isinstance(each, Measure) for each in targets):
            return ""
        found = [misfit.biased_shares(*self._known, self._rows, targets)]
        if any(isinstance(each, Inequality) for each in targets):
            found.append(misfit.unequal_variances(self._design, self._record, self._rows))
        return " ".join(filter(None, found))

    @cached_property
    def _fittedvalues(self) -> pd.Series:
        return self._predict(None, None)
