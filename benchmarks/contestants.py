"""saeglm and its Python peers, each fitting ``y ~ covariates | ward/household`` to a CSV file.

Every function runs in a process of its own, perhaps under another interpreter, and so imports its
package itself. It gives `seconds`, `version`, and either `estimate` or `draws` (chains, draws, ...)
of the coefficients followed by the ward and household standard deviations. Given a Parquet
`census`, it also times an estimate for each ward, and gives those as `wards`. For R, see peers.R.
"""

from __future__ import annotations

import functools
import importlib.metadata
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from benchmarks.isolation import Outcome, mark_start
from benchmarks.measure import best_time, peak_memory

_Fit = TypeVar("_Fit")
_REPEATS, _BUDGET = 5, 5.0
_WARM_UP_WARDS = 20, 80  # For a fit; and for a census large enough to load all its code


def saeglm(path: str, census: str | None = None, **options: Any) -> Outcome:
    """Any of our methods."""
    from saeglm import sae_glmm

    survey = pd.read_csv(path)
    formula = f"y ~ {' + '.join(_covariates(survey))} | ward/household"

    def run(data: pd.DataFrame, people: pd.DataFrame | None = None) -> Any:
        given.clear()
        fit = sae_glmm(formula, data, seed=1, progress=False, **options)
        return fit, None if people is None else fit.estimate(people, linked="ward").to_frame()

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        seconds, (fit, wards) = _timed(run, survey, census)
        outcome = {"seconds": seconds, "memory": peak_memory(), "converged": bool(fit.converged)}
        outcome["warnings"] = sorted({warning.category.__name__ for warning in given})
    if wards is not None:
        outcome["wards"] = wards["estimate"].to_numpy()
    if fit.method == "ml":
        return outcome | {"estimate": [*fit.params, *np.sqrt(fit.vcomp)]}
    draws = fit.posterior
    if fit.method == "inna":
        table = fit.diagnostics
        return outcome | {
            "estimate": draws.mean().to_numpy(),
            "mcse": table["mcse"].to_numpy(),
            "ess": table["ess"].min(),
        }
    chains = draws.index.get_level_values("chain").nunique()
    return outcome | {"draws": draws.to_numpy().reshape(chains, -1, draws.shape[1])}


def _peer(contestant: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Add the version of the package that a contestant is named after, or skip it."""

    @functools.wraps(contestant)
    def run(**arguments: Any) -> Outcome:
        name = contestant.__name__
        if importlib.util.find_spec(name) is None:
            return {"skipped": f"{name} is not installed"}
        return contestant(**arguments) | {"version": importlib.metadata.version(name)}

    return run


@_peer
def gpboost(path: str, census: str | None = None, **options: str) -> Outcome:
    """GPBoost's Laplace estimate, and the mean of its plug-in predictions."""
    from gpboost import GPModel

    def run(data: pd.DataFrame, people: pd.DataFrame | None = None) -> Any:
        groups = np.column_stack(_groups(data))
        model = GPModel(group_data=groups, likelihood="bernoulli_logit", **options)
        model.fit(y=data["y"].to_numpy(float), X=_design(data))
        if people is None:
            return model, {}
        # Every ward is surveyed, and no household is linked: they all get one new code.
        ward = people["ward"].to_numpy() - 1
        groups = np.column_stack([ward, np.full_like(ward, -1)])
        found = model.predict(
            X_pred=_design(people), group_data_pred=groups, predict_response=False
        )
        chance = 1 / (1 + np.exp(-found["mu"]))
        return model, {"wards": np.bincount(ward, chance) / np.bincount(ward)}

    seconds, (model, wards) = _timed(run, pd.read_csv(path), census)
    coef, variances = np.ravel(model.get_coef()), np.ravel(model.get_cov_pars())
    return {"seconds": seconds, "estimate": [*coef, *np.sqrt(variances)]} | wards


@_peer
def glmm(path: str) -> Outcome:
    """The Laplace estimate of the PyPI package glmm, at its defaults."""
    from glmm import fit

    survey = pd.read_csv(path)
    formula = f"y ~ {' + '.join(_covariates(survey))} + (1 | ward) + (1 | household)"
    survey["household"] = _groups(survey)[1]
    seconds, found = _timed(lambda data: fit(data, formula, "binomial"), survey)
    variances = [np.ravel(block)[0] for block in found.varcorr]
    return {"seconds": seconds, "estimate": [*found.beta, *np.sqrt(variances)]}


@_peer
def nutpie(path: str, draws: int, chains: int) -> Outcome:
    """NUTS on a non-centred PyMC model with our default priors. Compiling is not timed."""
    if importlib.util.find_spec("pymc") is None:
        return {"skipped": "pymc is not installed"}
    import pymc
    from nutpie import compile_pymc_model, sample

    survey = pd.read_csv(path)
    x = _design(survey)
    with pymc.Model() as model:
        share = pymc.Uniform("share", 0, 1, shape=2)
        sd = pymc.Deterministic("sd", pymc.math.sqrt(1 / share - 1))
        eta = pymc.math.dot(x, pymc.Flat("coef", shape=x.shape[1]))
        for level, codes in enumerate(_groups(survey)):
            eta += sd[level] * pymc.Normal(f"z{level}", shape=int(codes.max()) + 1)[codes]
        pymc.Bernoulli("y", logit_p=eta, observed=survey["y"].to_numpy())
    compiled = compile_pymc_model(model)
    seconds, trace = best_time(
        lambda: sample(compiled, draws=draws, chains=chains, seed=1, progress_bar=False), 1
    )
    kept = [np.asarray(trace.posterior[name]) for name in ("coef", "sd")]
    return {"seconds": seconds, "draws": np.concatenate(kept, axis=-1)}


def _timed(
    run: Callable[..., _Fit], survey: pd.DataFrame, census: str | None = None
) -> tuple[float, _Fit]:
    tables = [survey, pd.read_parquet(census)] if census else [survey]
    run(*(table[table["ward"] <= _WARM_UP_WARDS[bool(census)]] for table in tables))
    mark_start()
    return best_time(lambda: run(*tables), _REPEATS, _BUDGET)


def _covariates(survey: pd.DataFrame) -> list[str]:
    return [name for name in survey if name not in ("y", "ward", "household")]


def _design(survey: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(survey)), survey[_covariates(survey)].to_numpy(float)])


def _groups(survey: pd.DataFrame) -> list[np.ndarray]:
    """Ward and household codes from zero. Household numbers restart in every ward."""
    return [survey.groupby(keys).ngroup().to_numpy() for keys in (["ward"], ["ward", "household"])]
