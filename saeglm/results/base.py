"""What every kind of fit offers: labelled parameters, tests, a summary, storage."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import squareform

from saeglm.core.priors import Priors
from saeglm.engines.records import Record
from saeglm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    InputError,
    MisfitWarning,
    SaeglmError,
    check_alpha,
    require,
    warn,
)
from saeglm.estimates.export import CV_THRESHOLDS
from saeglm.estimates.table import AreaEstimates
from saeglm.kernels.threads import beside
from saeglm.results.checks.cross_validation import CrossValidation, Sample, cross_validate
from saeglm.results.checks.diagnostics import convergence_problem, diagnose
from saeglm.results.checks.fitted_rows import FittedRows
from saeglm.results.checks.moran import moran_test
from saeglm.results.checks.sensitivity import sensitivity_table, usual_priors
from saeglm.results.parameters import Parameters
from saeglm.results.request import Fit, Request, run
from saeglm.results.saving import storage
from saeglm.results.summary.fit_warnings import chain_remedy, engine_problem
from saeglm.results.summary.tables import Description, summarise

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class UndefinedError(SaeglmError, AttributeError):
    """The fit's method does not define this result, so ``hasattr`` says False."""


class Results(ABC):
    """The read-only results that unit-level and area-level fits share.

    A subclass describes itself for the summary, and says how it is stored. Its `model` needs
    ``endog_names`` (a str) and ``exog_names`` (a list), which statsmodels' `summary_col` reads.
    """

    _kind: ClassVar[str]  # The name by which a saved file knows the subclass.
    _exact_method: ClassVar[str]  # How to ask for the exact posterior, for messages.
    _model: Any
    _fit: Fit
    _design: Any
    _request: Request
    _priors: Priors | None
    _record: Record
    _parameters: Parameters

    def __init__(self, model: Any, fit: Fit) -> None:
        fields = {"model": model, "fit": fit, "parameters": Parameters.of(fit), **fit._asdict()}
        vars(self).update({f"_{name}": value for name, value in fields.items()})

    @abstractmethod
    def _describe(self) -> Description:
        """The title, the facts and the notes of the summary."""

    @abstractmethod
    def _state(self, keep: list[str]) -> Mapping[str, Any]:
        """What a saved file holds, and `saeglm.load` rebuilds the fit from (see `storage`)."""

    @abstractmethod
    def _estimate(self, *arguments: Any, **options: Any) -> AreaEstimates:
        """`estimate` without its warning. What any option `misfit` returns is in the details."""

    @property
    @abstractmethod
    def _misfit(self) -> str | None:
        """How the data contradict the model and what to do, or None."""

    @property
    @abstractmethod
    def _rows(self) -> FittedRows:
        """The fit as its checks read it."""

    @property
    @abstractmethod
    def _area_effects(self) -> pd.Series:
        """The effects of the top groups of `_rows`, by their codes."""

    @property
    @abstractmethod
    def _sample(self) -> Sample:
        """The data as cross-validation reads them."""

    def __setattr__(self, name: str, value: object) -> None:
        raise UndefinedError(f"Results are read-only, so {name!r} cannot be set.")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The method that was used; never "auto"."""
        return self._record.method

    @property
    def nobs(self) -> int:
        """The number of rows that entered the fit."""
        return len(self._design.problem.y)

    @property
    def ngroups(self) -> pd.Series:
        """The number of groups, by grouping name. A map's areas count, sampled or not."""
        sizes = {g.name: g.size for g in self._design.problem.groupings if not g.covariate}
        return pd.Series(sizes, dtype="int64")

    @property
    def seed(self) -> int | None:
        """The seed that was given or drawn. Fitting again with it gives the same numbers."""
        return self._request.seed

    @property
    def converged(self) -> bool:
        """Whether the optimiser, the importance weights or the chains settled."""
        return self._record.failure is None and self._chain_problem is None

    @property
    def is_singular(self) -> bool:
        """Whether a variance is estimated as zero, or a group's effects as perfectly correlated.

        That is no failure to converge.
        """
        return bool((self.vcomp == 0).any() or self._collinear_terms)

    @property
    def params(self) -> pd.Series:
        """The coefficients: estimates, or posterior means."""
        return self._parameters.by_coef(self._parameters.coef)

    @property
    def fe_params(self) -> pd.Series:
        """The same as `params`."""
        return self.params

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors, or posterior standard deviations."""
        return self._parameters.by_coef(np.sqrt(np.diag(self._parameters.coef_cov)))

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = list(self._parameters.coef_names)
        return pd.DataFrame(self._parameters.coef_cov, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, or equal-tailed posterior ones, in the columns 0 and 1."""
        check_alpha(alpha)
        tails = np.array([alpha / 2, 1 - alpha / 2])
        if self._parameters.draws is None:
            limits = self._parameters.coef + np.outer(special.ndtri(tails), self.bse)
        else:
            limits = np.quantile(self._coef_draws, tails, axis=0)
        return pd.DataFrame(limits.T, index=list(self._parameters.coef_names))

    @property
    def vcomp(self) -> pd.Series:
        """The variances (not standard deviations) by grouping: estimates, or posterior means."""
        names = self._parameters.variance_names
        variances = pd.Series(self._parameters.variances, index=names, copy=True)
        own = self._design.problem.family.parameters
        return variances.drop([each.key for each in own if each.kind == "sd"])

    @property
    def hyperparams(self) -> pd.Series:
        """All parameters but the coefficients, such as ``sd(ward)``: estimates, or posterior means.

        For a Bayesian fit the square of a mean sd is a little below the mean variance in `vcomp`.
        The posterior of ``theta`` has no mean, so it gives its median.
        """
        names = [each.name for each in self._parameters.others]
        return pd.Series(self._parameters.theta, index=names, copy=True)

    @property
    def scale(self) -> float:
        """A Gaussian model's (common) residual variance, a gamma one's ``1 / shape``, or else 1."""
        problem, parameters = self._design.problem, self._parameters
        family, values = problem.family, [parameters.theta, parameters.squares]
        own = problem.split(values[family.is_normal][: len(problem.parameters)])[1]
        if family.is_normal:
            return float(own[:1].prod())
        return float(family.dispersion(own)) if family.is_continuous else 1.0

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values; for a Bayesian fit, twice the smaller tail beyond zero."""
        if self._parameters.draws is None:
            return 2 * special.ndtr(-self.tvalues.abs())
        positive = (self._coef_draws > 0).mean(axis=0)
        return self._parameters.by_coef(2 * np.minimum(positive, 1 - positive))

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one, as statsmodels does: ``fit.t_test("age = 0")``."""
        return self._wald("t_test", r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, as statsmodels does: ``fit.wald_test("age, sex")``."""
        return self._wald("wald_test", r_matrix, scalar=True)

    @property
    def llf(self) -> float:
        """The log-likelihood with all its constants; the restricted one for "reml"."""
        if (llf := getattr(self._record, "llf", None)) is None:
            raise UndefinedError(
                f"A fit by {self.method!r} has no log-likelihood. Fit with method='ml'."
            )
        return float(llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients and the `hyperparams`."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return self._criterion(float(np.log(self.nobs)))

    @property
    def posterior(self) -> pd.DataFrame:
        """The draws, by `chain` and `draw`: the coefficients, then the `hyperparams`."""
        draws = self._posterior_array("posterior")
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(draws.reshape(len(index), -1), index, self._parameters.names, copy=True)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By parameter: `ess` and `mcse`, and for Markov chains `rhat` and `geweke_p`."""
        self._posterior_array("diagnostics")
        return self._diagnostics.copy()

    @property
    def pareto_k(self) -> float | None:
        """The tail index of the importance weights (good below 0.7), or None without any."""
        return getattr(self._record, "pareto_k", None)

    def spatial_autocorrelation(self, neighbours: Any) -> pd.Series:
        """Moran's I of the sampled areas' effects: would a map help?

        If the model has a spatial term already, the effects are estimated again without it, since
        smoothing over a map would put a pattern there.

        Parameters
        ----------
        neighbours
            A map of the first term's top grouping, in any form that `sae_glmm` takes.

        Returns
        -------
        Series
            `I`, with each area's weights summing to one; its `expected` value and `sd` if the
            effects are independent; the `p_value` of so large an I; and the number of `areas`.
        """
        term, effects = self._design.problem.terms[0], self._area_effects
        if effects.index.nlevels > 1 or "times" in term.facts or not term.groupings[0].has_effect:
            raise InputError(
                "Moran's I needs one effect for each area of the map, and the first term, "
                f"{term.label}, has none such. Fit with the map's column alone as the first term."
            )
        own = None if term.facts else effects.to_numpy()
        codes = effects.index.to_series(name=term.groupings[0].name).reset_index(drop=True)
        return moran_test(self._rows, codes, own, neighbours, self.seed or 0)

    def cross_validate(
        self,
        by: str | Sequence[str] | None = None,
        folds: int = 10,
        seed: int | None = None,
        *,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Leave out some areas at a time, fit again by the same method, and predict their data.

        Parameters
        ----------
        by : str or sequence of str, optional
            The columns whose groups are left out whole; ``[]`` for rows. By default, the areas.
        folds : int
            The number of fits. With as many as there are areas, each is left out alone.
        seed : int, optional
            Deals the areas into folds. By default it is the fit's.
        progress : bool, optional

        Returns
        -------
        CrossValidation
            With `elpd` (larger is better), `elpd_se`, `rmse`, `coverage` and ``to_frame()``.
        """
        return cross_validate(self._fit, self._sample, by, folds, seed, progress)

    def to_arviz(self) -> Any:
        """The posterior as an ArviZ ``DataTree``, with a variable for each parameter."""
        draws = self._posterior_array("to_arviz()")
        arviz = require("arviz_base", "arviz", "to_arviz()")
        # A DataTree takes "/" for a path separator, even in a variable's name.
        names = [name.replace("/", "\N{DIVISION SLASH}") for name in self._parameters.names]
        variables = {name: draws[..., i].copy() for i, name in enumerate(names)}
        return arviz.from_dict({"posterior": variables})

    def summary(self, alpha: float = 0.05) -> Summary:
        """A statsmodels ``Summary``, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        check_alpha(alpha)
        return summarise(self, self._describe(), alpha)

    def save(self, path: str | os.PathLike[str], keep: str | Iterable[str] = ()) -> None:
        """Write the fit to one file, for `saeglm.load`. The file holds survey microdata.

        A fit whose formula `saeglm.load` would refuse is not saved: the error names the term.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        keep : str or iterable of str
            Columns of the data to store besides those that the model uses.
        """
        storage.write(path, self._kind, self._state([keep] if isinstance(keep, str) else [*keep]))

    def report(
        self,
        path: str | os.PathLike[str],
        estimates: Any = None,
        shapes: Any = None,
        *,
        on: Any = None,
        title: str | None = None,
        cv_thresholds: Sequence[float] = CV_THRESHOLDS,
        min_count: int = 10,
    ) -> None:
        """Write one HTML file that opens offline: the verdict, model, checks, maps and table.

        Parameters
        ----------
        path : str or path
            It ends in ``.html``.
        estimates : AreaEstimates or EstimateSet, optional
            What this fit estimated. By default, the result of `estimate` with no arguments.
        shapes : GeoDataFrame or path, optional
            The areas' boundaries. Without them there are no maps.
        on : str or list of str, optional
            The columns of `shapes` that hold the codes, if they are not named as the areas' keys.
        title : str, optional
        cv_thresholds : (float, float)
            The highest CVs that are fit to publish as they stand, and with caution.
        min_count : int
            Figures that could give away a respondent's answer are withheld, among them the direct
            estimates of samples smaller than this. With 0, nothing is withheld.
        """
        from saeglm.results.report.page import write_report  # Jinja2 is slow to import.

        write_report(self, path, estimates, shapes, on, title, cv_thresholds, min_count)

    @property
    def _approximations(self) -> list[str]:
        """Why the fit's approximations may not hold on these data."""
        return []

    def _warn(self) -> None:
        """Tell the user whatever is doubtful about a new fit."""
        if problem := engine_problem(self._fit) or self._chain_problem:
            warn(problem, ConvergenceWarning)
        for problem in self._approximations:
            warn(problem, ApproximationWarning)

    def _checked(self, further_misfit: str | None = None, **options: Any) -> AreaEstimates:
        with beside(lambda: [text for text in (self._misfit, further_misfit) if text]) as found:
            estimates = self._estimate(**options, misfit=lambda: " ".join(found()))
        for text in found():
            warn(text, MisfitWarning)
        return estimates

    def _prior_sensitivity(
        self, request: Request, priors: Any, options: Mapping[str, Any]
    ) -> pd.DataFrame:
        """Refit by `request` under each of `priors`, and estimate with the `options`."""
        self._posterior_array("prior_sensitivity()")
        assert self._priors is not None

        def again(prior: Any, seed: int) -> Results:
            return refit(self, replace(request, prior=prior, seed=seed), options.get("progress"))

        priors = usual_priors(self._design.problem, self._priors) if priors is None else priors
        return sensitivity_table(self, request.prior, priors, again, options)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._parameters)

    @cached_property
    def _chain_problem(self) -> str | None:
        """What is wrong with the Markov chains and what to change, or None."""
        draws = self._parameters.draws
        if draws is None or self._parameters.ess is not None:
            return None
        chains, length = draws.shape[:2]
        return convergence_problem(
            self._diagnostics, chains, length, self._exact_method, chain_remedy(self._fit)
        )

    @property
    def _collinear_terms(self) -> list[str]:
        """The terms in which one of a group's effects is estimated to follow from the others."""
        problem, found = self._design.problem.joint, []
        for term, theta in zip(
            problem.terms, problem.split(self._parameters.theta)[0], strict=True
        ):
            pairs = theta[[each.kind == "cor" for each in term.parameters]]
            if np.linalg.eigvalsh(squareform(pairs))[0] < 1e-6 - 1:
                found.append(term.label)
        return list(dict.fromkeys(found))

    @property
    def _coef_draws(self) -> np.ndarray:
        draws = self._posterior_array("posterior")
        return draws.reshape(-1, draws.shape[-1])[:, : len(self._parameters.coef)]

    def _posterior_array(self, wanted: str) -> np.ndarray:
        if self._parameters.draws is None:
            raise UndefinedError(
                f"{wanted} needs posterior draws, and a fit by {self.method!r} has none. "
                "Fit with a Bayesian method."
            )
        return self._parameters.draws

    def _criterion(self, penalty: float) -> float:
        if self.method == "reml":
            raise UndefinedError(
                "Restricted likelihoods cannot be compared across covariates, so a fit by 'reml' "
                "has no AIC or BIC. Fit with method='ml'."
            )
        return -2 * self.llf + penalty * len(self._parameters.names)

    def _wald(self, test: str, hypotheses: Any, **options: bool) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        if self._parameters.draws is not None:
            raise UndefinedError(
                f"{test} is not defined for a fit by {self.method!r}. Compute the contrast from "
                "the columns of fit.posterior, or fit with method='ml'."
            )
        names = list(self._parameters.coef_names)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        normal = LikelihoodModelResults(model, self._parameters.coef, self._parameters.coef_cov)
        normal.df_resid = np.inf
        try:
            return getattr(normal, test)(hypotheses, **options)
        except Exception as error:  # statsmodels' parser of constraints has errors of its own.
            raise InputError(
                f"The hypothesis {hypotheses!r} cannot be read: {error}\nThe coefficients are "
                f"{names}."
            ) from None


_Kind = TypeVar("_Kind", bound=Results)


def announced(results: _Kind) -> _Kind:
    """New results, once the user has been told of any doubts about them."""
    results._warn()
    return results


def fit_of(results: Results) -> Fit:
    """What the results were made from, for the tools that are built on them."""
    return results._fit


def refit(
    results: _Kind, request: Request, progress: bool | None = None, design: Any = None
) -> _Kind:
    """The same model by another `request`, or on another `design`, with no warnings."""
    fit = run(design or results._design, request, progress)
    return type(results)(results.model, fit._replace(sampling=results._fit.sampling))
