"""What every kind of fit offers: labelled parameters, tests, a summary, storage."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from saeglm.errors import InputError, SaeglmError, require
from saeglm.results.checks.diagnostics import convergence_problem, diagnose
from saeglm.results.parameters import Parameters
from saeglm.results.saving import storage
from saeglm.results.summary.tables import Description, summarise

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class UndefinedError(SaeglmError, AttributeError):
    """The fit's method does not define this result, so ``hasattr`` says False."""


@dataclass(frozen=True, eq=False)
class Run:
    """The facts of a fit besides its parameters. `converged` is the engine's own verdict."""

    method: str
    nobs: int
    ngroups: Mapping[str, int]
    converged: bool = True
    seed: int | None = None
    llf: float | None = None
    pareto_k: float | None = None


class Results(ABC):
    """The read-only results that unit-level and area-level fits share.

    A subclass describes itself for the summary, and says how it is stored. Its `model` needs
    ``endog_names`` (a str) and ``exog_names`` (a list), which statsmodels' `summary_col` reads.
    """

    _kind: ClassVar[str]  # The name by which a saved file knows the subclass.
    _model: Any
    _parameters: Parameters
    _run: Run

    def __init__(self, model: Any, parameters: Parameters, run: Run, **private: Any) -> None:
        """Each keyword ``name=value`` in `private` becomes the attribute ``self._name``."""
        fields = {"model": model, "parameters": parameters, "run": run, **private}
        vars(self).update({f"_{name}": value for name, value in fields.items()})

    @abstractmethod
    def _describe(self) -> Description:
        """The title, the facts and the notes of the summary."""

    @abstractmethod
    def _state(self, keep: list[str]) -> Mapping[str, Any]:
        """What a saved file holds, and `saeglm.load` rebuilds the fit from (see `storage`)."""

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
        return self._run.method

    @property
    def nobs(self) -> int:
        """The number of rows that entered the fit."""
        return self._run.nobs

    @property
    def ngroups(self) -> pd.Series:
        """The number of groups, by grouping name."""
        return pd.Series(dict(self._run.ngroups), dtype="int64")

    @property
    def seed(self) -> int | None:
        """The seed that was given or drawn. Fitting again with it gives the same numbers."""
        return self._run.seed

    @property
    def converged(self) -> bool:
        """Whether the optimiser, the importance weights or the chains settled."""
        return self._run.converged and self._chain_problem is None

    @property
    def is_singular(self) -> bool:
        """Whether a grouping's variance is estimated as zero. That is no failure to converge."""
        return bool((self.vcomp == 0).any())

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
        groupings = list(self._parameters.groupings)
        return pd.Series(self._parameters.variances[: len(groupings)], index=groupings, copy=True)

    @property
    def scale(self) -> float:
        """The residual variance of a Gaussian model; 1 in the others."""
        return float(self._parameters.variances[-1]) if self._parameters.has_scale else 1.0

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
        if self._run.llf is None:
            raise UndefinedError(
                f"A fit by {self.method!r} has no log-likelihood. Fit with method='ml'."
            )
        return float(self._run.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients and the variances."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return self._criterion(float(np.log(self.nobs)))

    @property
    def posterior(self) -> pd.DataFrame:
        """The draws, by `chain` and `draw`: the coefficients, then ``sd(<grouping>)``."""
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
        return self._run.pareto_k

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

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._parameters)

    @cached_property
    def _chain_problem(self) -> str | None:
        """What is wrong with the Markov chains and what to change, or None."""
        draws = self._parameters.draws
        if draws is None or self._parameters.ess is not None:
            return None
        return convergence_problem(self._diagnostics, *draws.shape[:2])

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


def check_alpha(alpha: object) -> None:
    """Refuse a level that is not a probability."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does for 95%, not {alpha!r}.")
