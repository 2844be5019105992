"""The results of a Fay-Herriot fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level import prediction, snapshot
from saeglm.area_level.closed_form import ClosedForm
from saeglm.area_level.inputs import Areas
from saeglm.area_level.model import FayHerriot
from saeglm.area_level.prediction import Predictor
from saeglm.area_level.predictive import predictive_check
from saeglm.area_level.regions import read_regions
from saeglm.area_level.sparse_form import SparseForm
from saeglm.engines.area import variance_grid
from saeglm.engines.area.regression import quadratic_form
from saeglm.engines.records import Grid, PointRecord
from saeglm.engines.registry import choose_method
from saeglm.engines.schedule import check_count
from saeglm.errors import ApproximationWarning, InputError, check_alpha, listing, warn
from saeglm.estimates.table import AreaEstimates
from saeglm.io import as_frame
from saeglm.kernels.blas import single_threaded_blas
from saeglm.results.base import Results
from saeglm.results.checks.cross_validation import Sample
from saeglm.results.checks.fitted_rows import FittedRows
from saeglm.results.checks.misfit import far_areas
from saeglm.results.checks.outliers import Outliers, find_outliers
from saeglm.results.summary.tables import Description
from saeglm.tables.columns import require_columns
from saeglm.tables.keys import column_names, number_keys

_POINT_DRAWS = 2000
_MOST_AREAS_WITH_DRAWS = 10_000
_MOST_KEPT_DRAWS = 100_000_000


class FayHerriotResults(Results):
    """A fitted Fay-Herriot model. `fay_herriot` makes one.

    Everything is on the scale of the model, after any transform, except `estimate`.
    """

    _kind = "fay-herriot"
    _exact_method = "method='hb'"
    _model: FayHerriot
    _design: Areas

    def estimate(
        self,
        *,
        by: str | Sequence[str] | None = None,
        weights: str | pd.Series | None = None,
        alpha: float = 0.05,
        seed: int | None = None,
    ) -> AreaEstimates:
        """Every area's estimate, on the scale of the direct ones, whether it has one or not.

        ``se`` is the root of the second-order MSE, or the posterior standard deviation.

        Parameters
        ----------
        by : str or sequence of str, optional
            Columns of regions to add the areas up to, with the covariance of their errors
            counted; ``[]`` for all together. Totals are summed, and means averaged.
        weights : str or Series, optional
            The areas' weights in a region's mean: a column, or a Series by area. By default,
            the fit's `population_size`.
        alpha : float
            The intervals' error rate.
        seed : int, optional
            For the draws. By default it is derived from the fit's.

        Warns
        -----
        MisfitWarning
            If some areas lie far from the rest. The text is also in the estimates' `details`.
        """
        return self._checked(by=by, weights=weights, alpha=alpha, seed=seed)

    def outlying_areas(self) -> pd.DataFrame:
        """Compare each direct estimate with what the other areas predict for it.

        Returns
        -------
        DataFrame
            As for a unit-level fit, but without `n`. `distance` is on the scale of the model.
        """
        areas = self._design
        table = self._outliers.table().set_axis(np.flatnonzero(areas.sampled))
        shown = areas.sampled[areas.rank]
        return table.loc[areas.rank[shown]].set_axis(areas.index[shown])

    @single_threaded_blas
    def _estimate(
        self,
        by: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
        seed: int | None = None,
        misfit: Callable[[], str | None] = str,
    ) -> AreaEstimates:
        check_alpha(alpha)
        if seed is not None:
            check_count("seed", seed, 0)
        areas = self._design
        stream = int(np.random.default_rng([self.seed or 0, 1]).integers(2**31))
        seed = stream if seed is None else int(seed)
        draws: np.ndarray | None
        if by is not None:
            table, draws = self._by_region(column_names("by", by), weights, alpha, seed)
        elif weights is None:
            table, draws = self._by_area(alpha, seed)
        else:
            raise InputError("weights= is for the means of regions. Name their columns with by=.")
        if (unstable := table.pop("unstable") > 0).any():
            warn(
                f"The posterior mean is unstable in {unstable.sum():,} area(s) "
                f"({listing(table.index[unstable])}), as it is on the log scale when few areas "
                "inform the variance. There, estimate is the median and se half the width of the "
                "central 68%.",
                ApproximationWarning,
            )
        outside = (table["lower"] < 0) | (table["upper"] > 1)
        if self._design.columns.is_proportion and outside.any():
            warn(
                f"These are proportions, but the interval leaves 0 to 1 in {outside.sum():,} "
                f"area(s) ({listing(table.index[outside])}). Fit with transform='arcsine'.",
                ApproximationWarning,
            )
        predictor = "EBLUP, with the root of its MSE" if self._is_point else "posterior"
        details = {**self._describe().facts, "Predictor": f"Fay-Herriot {predictor}", "Seed": seed}
        details["Outcome"] = areas.columns.outcome or areas.columns.response
        details |= {"Scale": "proportion"} if areas.columns.is_proportion else {}
        details |= {"Line": areas.columns.line} if areas.columns.line else {}
        return AreaEstimates(
            table,
            draws=draws,
            details=details | ({"Misfit": misfit()} if misfit() else {}),
            target=areas.columns.indicator or areas.columns.target or "mean",
            alpha=alpha,
            bounds=tuple(areas.transform.back(np.array([-np.inf, np.inf]))),
        )

    @property
    def shrinkage(self) -> pd.Series:
        """The weight of all but an area's own direct estimate: 0 keeps that, 1 ignores it."""
        return self._design.label(self._predictor.shrinkage, "shrinkage")

    @property
    def sampling_variance(self) -> pd.Series:
        """The variances that the model used, after any transform and smoothing."""
        return self._where_sampled(self._design.sampling_variance, "sampling_variance")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The groups' effects, with errors that allow for the coefficients', by grouping name."""
        return self._predictor.random_effects()

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression plus the effects, in the areas that have a direct estimate."""
        return self._where_sampled(self._predictor.fitted, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The direct estimates less `fittedvalues`."""
        return self._where_sampled(self._design.y - self._predictor.fitted, "resid")

    @property
    def resid_standardised(self) -> pd.Series:
        """Each direct estimate's distance from what the others predict, about N(0, 1)."""
        return self._where_sampled(self._predictor.standardised, "resid_standardised")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, or equal-tailed posterior ones, in the columns 0 and 1."""
        limits = super().conf_int(alpha)
        if (grid := self._grid) is not None:
            basis = self._design.basis
            sd = np.sqrt([quadratic_form(basis, cov) for cov in grid.coef_cov]).T
            for side, level in enumerate((alpha / 2, 1 - alpha / 2)):
                limits[side] = variance_grid.mixture_quantile(
                    grid.mass, basis @ grid.coef.T, sd, level
                )
        return limits

    def posterior_predictive_check(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Compare the standardised residuals with those of data simulated from the posterior.

        `by` names columns that group the areas, such as a region that the model left out.
        """
        self._posterior_array("posterior_predictive_check()")
        areas, partitions = self._design, {}
        if names := column_names("by", by):
            require_columns(self._model.data, names)
            fitted = self._model.data.iloc[np.argsort(areas.rank)[areas.sampled]]
            partitions[" by ".join(names)] = number_keys(fitted, names)[0]
        outliers = None if self._design.problem.has_tails else self._outliers
        return predictive_check(self._predictor, partitions, self.seed or 0, outliers)

    def prior_sensitivity(self, *, priors: Any = None) -> pd.DataFrame:
        """Refit by "hb" under other priors on the variance, and measure how far the estimates move.

        `priors` is a list, or a dict by label; by default, the usual alternatives. The shifts are
        in units of the areas' standard errors.
        """
        return self._prior_sensitivity(replace(self._request, method="hb", options={}), priors, {})

    def predict(self, exog: Any = None) -> pd.Series:
        """The regression at each row of `exog`, plus the effects of any groups that the fit knows.

        Without `exog`, the same for all the fit's own areas.
        """
        areas = self._design
        if exog is None:
            return areas.label(self._predictor.fitted, "predicted")
        frame = as_frame(exog, "exog")
        x, offset = areas.encoder.encode(frame, "exog")
        keys = dict.fromkeys([*areas.columns.area, *areas.fixed.group_columns])
        coded = frame.reset_index([k for k in keys if k in frame.index.names and k not in frame])
        predicted = x @ self._parameters.coef + offset + self._predictor.effects_at(coded)
        return pd.Series(predicted, frame.index, name="predicted")

    @property
    def _grid(self) -> Grid | None:
        return None if isinstance(self._record, PointRecord) else self._record.grid

    @property
    def _is_point(self) -> bool:
        return isinstance(self._record, PointRecord)

    @cached_property
    def _predictor(self) -> Predictor:
        if self._design.is_plain:
            return ClosedForm(self._fit, self._parameters)
        return SparseForm(self._fit)

    @cached_property
    def _outliers(self) -> Outliers:
        return find_outliers(self._predictor.evidence)

    @cached_property
    def _misfit(self) -> str | None:
        areas, predictor = self._design, self._predictor
        # Too much variation everywhere also makes areas look far out, so it is mended first.
        text = predictor.overdispersion
        if text or areas.problem.has_tails or not predictor.may_have_outliers:
            return text
        labels = areas.index[np.argsort(areas.rank)[areas.sampled]]
        return far_areas(self._outliers, labels, areas.problem)

    @property
    def _rows(self) -> FittedRows:
        return FittedRows.at(self._design.problem, self._record)

    @property
    def _area_effects(self) -> pd.Series:
        areas, (table, *_) = self._design, self.random_effects.values()
        if areas.is_plain:
            return table["estimate"].iloc[np.argsort(areas.rank)[areas.sampled]]
        return table["estimate"].iloc[np.unique(areas.problem.groupings[0].rows)]

    @property
    def _sample(self) -> Sample:
        areas, ones = self._design, np.ones(self.nobs)
        rows = np.argsort(areas.rank)[areas.sampled]
        by = [*(areas.columns.area if areas.is_plain else areas.effects.keys[0])]
        own = areas.reported["direct"].to_numpy()[areas.sampled], ones, ones, areas.transform
        return Sample(self._model.data.iloc[rows], rows, by, *own)

    def _where_sampled(self, values: np.ndarray, name: str) -> pd.Series:
        return self._design.label(values, name)[self._design.sampled[self._design.rank]]

    @property
    def _draw_count(self) -> int:
        return _POINT_DRAWS if self._is_point else self._record.theta[..., 0].size

    def _figures(self, alpha: float, seed: int) -> np.ndarray:
        predictor = self._predictor
        if not self._is_point:
            return predictor.posterior(alpha, seed)
        mse = predictor.mean_squared_error()
        return prediction.from_mse(self._design, predictor.fitted, mse, alpha)

    def _by_area(self, alpha: float, seed: int) -> tuple[pd.DataFrame, np.ndarray | None]:
        areas, count, draws = self._design, self._draw_count, None
        table = pd.DataFrame(self._figures(alpha, seed).T, columns=prediction.FIGURES)
        table = table.join(areas.reported.reset_index(drop=True))
        if len(table) <= _MOST_AREAS_WITH_DRAWS and len(table) * count <= _MOST_KEPT_DRAWS:
            draws = self._predictor.draws(np.random.default_rng(seed), range(count))
            with np.errstate(over="ignore"):
                draws = areas.transform.back(draws)[areas.rank]
        return table.iloc[areas.rank].set_axis(areas.index), draws

    def _by_region(
        self, by: Sequence[str], weights: Any, alpha: float, seed: int
    ) -> tuple[pd.DataFrame, np.ndarray]:
        regions, predictor = read_regions(self._design, by, weights), self._predictor
        draws, figures = (
            regions.draws(predictor, self._draw_count, seed),
            self._figures(alpha, seed),
        )
        if self._is_point:
            figures = regions.from_mse(figures, predictor, draws, alpha)
        else:
            figures = regions.from_draws(figures, draws, alpha)
        table = pd.DataFrame(figures.T, columns=prediction.FIGURES).join(regions.reported())
        return table.set_axis(regions.index), draws

    def _describe(self) -> Description:
        model, areas = self._model, self._design
        title = choose_method(self.method, areas.problem).title
        facts = {"Formula": model.formula, "Method": f"{self.method}: {title}"}
        if model.transform:
            facts["Transform"] = model.transform
        if self._priors is not None:
            by_key = dict(zip(self.vcomp.index, map(repr, self._priors.variances), strict=True))
            shared, *others = set(by_key.values())
            facts["Variance prior"] = "; ".join(map(" ".join, by_key.items())) if others else shared
            facts["Coefficient prior"] = str(self._request.coef_prior or "flat")
        facts |= {name: str(value) for name, value in self._record.details.items()}
        if synthetic := int((~areas.sampled).sum()):
            facts["No direct estimate"] = f"{synthetic:,} of {len(areas.x):,} areas"
        notes = [areas.smoothing] if areas.smoothing else []
        if not self.vcomp.any():
            notes.append(
                "Every estimate is then synthetic, and the errors of areas with no direct estimate "
                "may be too small; method='hb' allows for a variance that is not zero."
            )
        notes += filter(None, [self._misfit])
        return Description("Fay-Herriot model", facts, notes)

    def _state(self, keep: list[str]) -> dict[str, Any]:
        return snapshot.take(self._fit, keep)
