"""The results of a Fay-Herriot fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level import prediction, snapshot
from saeglm.area_level.inputs import Areas
from saeglm.area_level.model import FayHerriot
from saeglm.area_level.outliers import may_have_outliers, outlying_estimates
from saeglm.area_level.prediction import Mixture
from saeglm.area_level.predictive import predictive_check
from saeglm.engines.area import eblup, variance_grid
from saeglm.engines.area.regression import quadratic_form
from saeglm.engines.records import Grid, PointRecord
from saeglm.engines.registry import choose_method
from saeglm.engines.schedule import check_count
from saeglm.errors import ApproximationWarning, check_alpha, listing, warn
from saeglm.estimates.table import AreaEstimates
from saeglm.io import as_frame
from saeglm.results.base import Results
from saeglm.results.checks.misfit import far_areas
from saeglm.results.checks.outliers import Outliers
from saeglm.results.summary.tables import Description
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import require_columns
from saeglm.tables.keys import column_names, number_keys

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

    def estimate(self, *, alpha: float = 0.05, seed: int | None = None) -> AreaEstimates:
        """Every area's estimate, on the scale of the direct ones; synthetic where it has none.

        ``se`` is the root of the second-order MSE, or the posterior standard deviation.

        Parameters
        ----------
        alpha : float
            The intervals' error rate.
        seed : int, optional
            For the draws. By default it is derived from the fit's.

        Warns
        -----
        MisfitWarning
            If some areas lie far from the rest. The text is also in the estimates' `details`.
        """
        return self._checked(alpha=alpha, seed=seed)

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

    def _estimate(
        self, alpha: float = 0.05, seed: int | None = None, misfit: str | None = None
    ) -> AreaEstimates:
        check_alpha(alpha)
        if seed is not None:
            check_count("seed", seed, 0)
        areas = self._design
        stream = int(np.random.default_rng([self.seed or 0, 1]).integers(2**31))
        seed = stream if seed is None else int(seed)
        figures, draws = self._predict(alpha, seed)
        table = pd.DataFrame(dict(zip(prediction.FIGURES, figures, strict=True)))
        table = table.join(areas.reported.reset_index(drop=True))
        table = table.iloc[areas.rank].set_axis(areas.index)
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
        return AreaEstimates(
            table,
            draws=None if draws is None else draws[areas.rank],
            details=details | ({"Misfit": misfit} if misfit else {}),
            target=self._design.columns.target or "mean",
            alpha=alpha,
            bounds=tuple(areas.transform.back(np.array([-np.inf, np.inf]))),
        )

    @property
    def shrinkage(self) -> pd.Series:
        """The regression's weight in each area: 0 keeps the direct estimate, 1 is synthetic."""
        areas, mixture = self._design, self._mixture
        parts = [mixture.shrinkage(areas, rows) @ mixture.mass for rows in mixture.blocks(areas)]
        return areas.label(np.concatenate(parts), "shrinkage")

    @property
    def sampling_variance(self) -> pd.Series:
        """The variances that the model used, after any transform and smoothing."""
        return self._where_sampled(self._design.sampling_variance, "sampling_variance")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The areas' effects, with errors that allow for the coefficients', by grouping name."""
        mean, variance = self._effects
        columns = [
            self._design.label(mean, "estimate"),
            self._design.label(np.sqrt(variance), "se"),
        ]
        return {self._design.columns.area[-1]: pd.concat(columns, axis=1)}

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression plus the effect, in the areas that have a direct estimate."""
        return self._where_sampled(self._synthetic + self._effects[0], "fitted")

    @property
    def resid(self) -> pd.Series:
        """The direct estimates less `fittedvalues`."""
        return self._where_sampled(self._design.y - self._synthetic - self._effects[0], "resid")

    @property
    def resid_standardised(self) -> pd.Series:
        """The direct estimates' distances from the regression, about N(0, 1) under the model."""
        areas = self._design
        whole = self.vcomp.iloc[0] + areas.sampling_variance
        variance = whole - quadratic_form(areas.fixed.x, self._parameters.coef_cov)
        # An area with a coefficient to itself lies on the regression, and has no such variance.
        sd = np.sqrt(np.where(variance > 1e-8 * whole, variance, np.inf))
        return self._where_sampled((areas.y - self._synthetic) / sd, "resid_standardised")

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
        return predictive_check(
            areas.problem, self._sample, partitions, self.seed or 0, self._outliers
        )

    def prior_sensitivity(self, *, priors: Any = None) -> pd.DataFrame:
        """Refit by "hb" under other priors on the variance, and measure how far the estimates move.

        `priors` is a list, or a dict by label; by default, the usual alternatives. The shifts are
        in units of the areas' standard errors.
        """
        return self._prior_sensitivity(replace(self._request, method="hb", options={}), priors, {})

    def predict(self, exog: Any = None) -> pd.Series:
        """The regression at each row of `exog`, plus the effect of any area that the fit knows.

        Without `exog`, the same for all the fit's own areas.
        """
        areas = self._design
        if exog is None:
            return areas.label(self._synthetic + self._effects[0], "predicted")
        frame, keys = as_frame(exog, "exog"), list(self._design.columns.area)
        x, offset = areas.encoder.encode(frame, "exog")
        predicted = x @ self._parameters.coef + offset
        coded = frame.reset_index([k for k in keys if k in frame.index.names and k not in frame])
        if set(keys) <= set(coded.columns):
            found = CodeMatcher(self._model.data[keys]).match(coded)[-1]
            predicted += np.append(self._effects[0][areas.rank], 0.0)[found]
        return pd.Series(predicted, frame.index, name="predicted")

    @property
    def _grid(self) -> Grid | None:
        return None if isinstance(self._record, PointRecord) else self._record.grid

    @property
    def _is_point(self) -> bool:
        return isinstance(self._record, PointRecord)

    @cached_property
    def _sample(self) -> Mixture:
        variance = self._record.theta.ravel() ** 2
        coef = self._record.coef.reshape(variance.size, -1)
        coef_cov = self._record.coef_cov[None] if isinstance(self._record, PointRecord) else None
        return Mixture(np.full(variance.size, 1 / variance.size), variance, coef, coef_cov)

    @cached_property
    def _mixture(self) -> Mixture:
        """The most exact account of the parameters: the grid, if there is one."""
        if (grid := self._grid) is None:
            return self._sample
        return Mixture(grid.mass, grid.variance, grid.coef, grid.coef_cov)

    @cached_property
    def _effects(self) -> np.ndarray:
        return self._mixture.moments(self._design, effect=True)

    @cached_property
    def _outliers(self) -> Outliers:
        return outlying_estimates(self._design)

    @cached_property
    def _misfit(self) -> str | None:
        areas = self._design
        if not may_have_outliers(areas, float(self._parameters.variances[0])):
            return None
        return far_areas(self._outliers, areas.index[np.argsort(areas.rank)[areas.sampled]])

    @property
    def _synthetic(self) -> np.ndarray:
        return self._design.fixed.x @ self._parameters.coef + self._design.offset

    def _where_sampled(self, values: np.ndarray, name: str) -> pd.Series:
        return self._design.label(values, name)[self._design.sampled[self._design.rank]]

    def _predict(self, alpha: float, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
        areas, sample = self._design, self._sample
        count = len(areas.x)
        keep = count <= _MOST_AREAS_WITH_DRAWS and count * sample.mass.size <= _MOST_KEPT_DRAWS
        if isinstance(self._record, PointRecord):
            mse = eblup.mean_squared_error(
                areas.problem, self._record, areas.x, areas.sampling_variance
            )
            figures = prediction.from_mse(areas, self._synthetic + self._effects[0], mse, alpha)
            return figures, prediction.eblup_draws(areas, sample, mse, seed) if keep else None
        if self._grid is None:
            figures = prediction.from_draws(areas, sample, alpha, seed)
        else:
            figures = prediction.from_grid(areas, self._mixture, alpha)
        return figures, prediction.posterior_draws(areas, sample, seed) if keep else None

    def _describe(self) -> Description:
        model, areas = self._model, self._design
        title = choose_method(self.method, areas.problem).title
        facts = {"Formula": model.formula, "Method": f"{self.method}: {title}"}
        if model.transform:
            facts["Transform"] = model.transform
        if self._priors is not None:
            facts["Variance prior"] = repr(self._priors.variances[0])
            facts["Coefficient prior"] = str(self._request.coef_prior or "flat")
        facts |= {name: str(value) for name, value in self._record.details.items()}
        if synthetic := int((~areas.sampled).sum()):
            facts["No direct estimate"] = f"{synthetic:,} of {len(areas.x):,} areas"
        notes = [areas.smoothing] if areas.smoothing else []
        if self.is_singular:
            notes.append(
                "Every estimate is then synthetic, and the errors of areas with no direct estimate "
                "may be too small; method='hb' allows for a variance that is not zero."
            )
        notes += filter(None, [self._misfit])
        return Description("Fay-Herriot model", facts, notes)

    def _state(self, keep: list[str]) -> dict[str, Any]:
        return snapshot.take(self._fit, keep)
