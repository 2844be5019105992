"""How far posterior draws can be trusted, and what to change when they cannot."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saeglm.results.parameters import Parameters

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_LARGEST_RHAT = 1.01
_SMALLEST_ESS = 400
# Below this many draws a chain, its autocorrelation cannot be estimated.
_SHORTEST_CHAIN = 20
# Geweke's first window is a tenth of the chain.
_SHORTEST_FOR_GEWEKE = 10 * _SHORTEST_CHAIN


def diagnose(parameters: Parameters) -> pd.DataFrame:
    """The table behind ``fit.diagnostics``."""
    assert parameters.draws is not None
    draws = np.moveaxis(parameters.draws, -1, 0)
    if parameters.ess is not None:
        columns = _from_size(draws, parameters.ess)
    elif draws.shape[2] < _SHORTEST_CHAIN:
        # Many short paths: each counts as one independent draw, which errs on the safe side.
        columns = _from_size(draws, np.full(len(draws), float(draws.shape[1])))
    else:
        columns = _from_chains(draws)
    return pd.DataFrame(columns, index=parameters.names)


def convergence_problem(
    table: pd.DataFrame, chains: int, draws: int, instead: str = "the default method"
) -> str | None:
    """What is wrong with Markov chains that have these diagnostics, and the remedy; or None."""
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
    if rhat.max() > _LARGEST_RHAT:
        found.append(
            f"R-hat is {rhat.max():.3f} for {rhat.idxmax()} (good: {_LARGEST_RHAT} or less)"
        )
    if ess.min() < _SMALLEST_ESS:
        found.append(
            f"the effective sample size is {ess.min():.0f} for {ess.idxmin()} "
            f"(good: {_SMALLEST_ESS} or more)"
        )
    if not found:
        return None
    factor = int(np.clip(np.ceil(2 * _SMALLEST_ESS / max(ess.min(), 1)), 2, 20))
    return (
        f"The chains have not converged: {', and '.join(found)}. Fit again with "
        f"draws={factor * draws} and a longer warmup, or with {instead}."
    )


def _from_size(draws: np.ndarray, ess: np.ndarray) -> dict[str, np.ndarray]:
    pooled = draws.reshape(len(draws), -1)
    spread = pooled.std(axis=1, ddof=min(1, pooled.shape[1] - 1))
    return {"ess": ess, "mcse": spread / np.sqrt(ess)}


def _from_chains(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Diagnostics of `draws` with the axes (parameter, chain, draw)."""
    array_stats = _arviz()
    draws = _standardised(draws, scale := _spread(draws))
    half = draws.shape[2] // 2
    # arviz needs two chains for R-hat, and the halves of a single one serve as well.
    several = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "ess": array_stats.ess(draws, method="bulk"),
            "mcse": array_stats.mcse(draws, method="mean") * scale,
            "rhat": array_stats.rhat(several),
        }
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
    late_variance = _arviz().mcse(late[:, :, np.newaxis], method="mean") ** 2
    variance = late_variance * (1 + late.shape[2] / early.shape[2])
    statistic = ((early.mean(axis=2) - late.mean(axis=2)) ** 2 / variance).sum(axis=1)
    return special.chdtrc(chains, statistic)


@cache
def _arviz() -> Any:
    """arviz's diagnostics, with an autocovariance that leaves the warning filters alone.

    Its own silences every warning while it runs, and among threads that can last for good.
    """
    from arviz_stats.base.array import BaseArray

    class Diagnostics(BaseArray):
        def autocov(self, ary: np.ndarray, axis: int = -1) -> np.ndarray:
            length = ary.shape[axis]
            spectrum = np.fft.rfft(ary - ary.mean(axis, keepdims=True), 2 * length, axis)
            products = np.fft.irfft(np.abs(spectrum) ** 2, 2 * length, axis)
            return products.take(np.arange(length), axis) / length

    return Diagnostics()


def _spread(draws: np.ndarray) -> np.ndarray:
    spread = draws.std(axis=(1, 2))
    return np.where(spread > 0, spread, 1.0)


def _standardised(draws: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """arviz takes draws within 1e-15 of each other for constant, whatever their units."""
    return (draws - draws.mean(axis=(1, 2), keepdims=True)) / scale[:, None, None]
