"""How far posterior draws can be trusted, and what to change when they cannot."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from saeglm.engines.sparse.mixing import LARGEST_RHAT, SMALLEST_ESS, arviz, ess_and_rhat
from saeglm.results.parameters import Parameters

# Below this many draws a chain, its autocorrelation cannot be estimated.
_SHORTEST_CHAIN = 20
# Geweke's first window is a tenth of the chain.
_SHORTEST_FOR_GEWEKE = 10 * _SHORTEST_CHAIN


def diagnose(parameters: Parameters) -> pd.DataFrame:
    """The table behind ``fit.diagnostics``."""
    assert parameters.draws is not None
    draws = np.moveaxis(parameters.draws, -1, 0).copy()
    for at, each in enumerate(parameters.others, len(parameters.coef_names)):
        if each.has_no_mean:  # Its logarithm has one, whose error is put in the median's units.
            draws[at] = np.median(draws[at]) * np.log(draws[at])
    if parameters.ess is not None:
        columns = _from_size(draws, parameters.ess)
    elif draws.shape[2] < _SHORTEST_CHAIN:
        # Many short paths: each counts as one independent draw, which errs on the safe side.
        columns = _from_size(draws, np.full(len(draws), float(draws.shape[1])))
    else:
        columns = _from_chains(draws)
    return pd.DataFrame(columns, index=parameters.names)


def convergence_problem(
    table: pd.DataFrame,
    chains: int,
    draws: int,
    instead: str = "the default method",
    remedy: str | None = None,
) -> str | None:
    """What is wrong with Markov chains that have these diagnostics, and the remedy; or None.

    Unless a `remedy` is given, it is more draws, or the method `instead`.
    """
    if "rhat" not in table:
        if chains >= 100:
            return None
        return (
            f"{chains} chains of {draws} draws are too few to summarise or to check. Ask for "
            "draws=1000 or more, or for at least 100 chains."
        )
    # A parameter that never moved has no R-hat or effective size, and is the worst of all.
    rhat, ess = table["rhat"].fillna(np.inf), table["ess"].fillna(0)
    found = []
    if rhat.max() > LARGEST_RHAT:
        found.append(
            f"R-hat is {rhat.max():.3f} for {rhat.idxmax()} (good: {LARGEST_RHAT} or less)"
        )
    if ess.min() < SMALLEST_ESS:
        found.append(
            f"the effective sample size is {ess.min():.0f} for {ess.idxmin()} "
            f"(good: {SMALLEST_ESS} or more)"
        )
    if not found:
        return None
    factor = int(np.clip(np.ceil(2 * SMALLEST_ESS / max(ess.min(), 1)), 2, 20))
    more = f"Fit again with draws={factor * draws} and a longer warmup, or with {instead}."
    return f"The chains have not converged: {', and '.join(found)}. {remedy or more}"


def _from_size(draws: np.ndarray, ess: np.ndarray) -> dict[str, np.ndarray]:
    pooled = draws.reshape(len(draws), -1)
    spread = pooled.std(axis=1, ddof=min(1, pooled.shape[1] - 1))
    return {"ess": ess, "mcse": spread / np.sqrt(ess)}


def _from_chains(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Diagnostics of `draws` with the axes (parameter, chain, draw)."""
    draws = _standardised(draws, scale := _spread(draws))
    ess, rhat = ess_and_rhat(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"ess": ess, "mcse": arviz().mcse(draws, method="mean") * scale, "rhat": rhat}
        if draws.shape[2] >= _SHORTEST_FOR_GEWEKE:
            columns["geweke_p"] = _geweke(draws)
    return columns


def _geweke(draws: np.ndarray) -> np.ndarray:
    """Geweke's (1992) test that the first tenth of a chain has the mean of its last half.

    The chains' z scores are pooled into one chi-squared statistic for each parameter.
    """
    chains, length = draws.shape[1:]
    early, late = draws[..., : length // 10], draws[..., length // 2 :]
    # Under the null hypothesis both windows share one spectral density at zero. The long one
    # estimates it far better, and so the test keeps its level for short chains.
    late_variance = arviz().mcse(late[:, :, np.newaxis], method="mean") ** 2
    variance = late_variance * (1 + late.shape[2] / early.shape[2])
    statistic = ((early.mean(axis=2) - late.mean(axis=2)) ** 2 / variance).sum(axis=1)
    return special.chdtrc(chains, statistic)


def _spread(draws: np.ndarray) -> np.ndarray:
    spread = draws.std(axis=(1, 2))
    return np.where(spread > 0, spread, 1.0)


def _standardised(draws: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """arviz takes draws within 1e-15 of each other for constant, whatever their units."""
    return (draws - draws.mean(axis=(1, 2), keepdims=True)) / scale[:, None, None]
