"""Whether Markov chains have mixed."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
LARGEST_RHAT = 1.01
SMALLEST_ESS = 400


def shortfall(draws: np.ndarray, effective: float = SMALLEST_ESS) -> float:
    """At most 1 if draws with the axes (chain, draw, parameter) meet both thresholds."""
    draws = np.moveaxis(draws, -1, 0)
    spread = draws.std(axis=(1, 2), keepdims=True)
    if not spread.all():
        return np.inf
    ess, rhat = ess_and_rhat((draws - draws.mean(axis=(1, 2), keepdims=True)) / spread)
    return float(max(effective / ess.min(), (rhat.max() - 1) / (LARGEST_RHAT - 1)))


def ess_and_rhat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of standardised `draws` with the axes (parameter, chain, draw)."""
    half = draws.shape[2] // 2
    # arviz needs two chains for R-hat, and the halves of a single one serve as well.
    several = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        return arviz().ess(draws, method="bulk"), arviz().rhat(several)


@cache
def arviz() -> Any:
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
