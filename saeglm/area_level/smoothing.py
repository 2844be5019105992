"""A generalised variance function: sampling variances as a power of the sample size. Private."""

from __future__ import annotations

import numpy as np

# The variance of a mean falls about as 1 / n, and that of a total grows about as n.
ANY_POWER = (-2.0, 2.0)
# A rare outcome gives zero variances in all small samples, which would pass for a rising curve.
FALLING_POWER = (-1.5, -0.5)
# With normal errors, even a variance on one degree of freedom is this many times too large only
# once in 100,000. So such an area really is noisier than the curve says.
_LARGEST_CUT = 20.0


def smooth_variances(
    variance: np.ndarray,
    n: np.ndarray,
    informs: np.ndarray,
    powers: tuple[float, float],
    resist: bool,
) -> tuple[np.ndarray, float]:
    """Fit ``c * n**power`` to the variances flagged in `informs`; return the curve and the power.

    A variance estimate is about a multiple of a chi-squared variable whose degrees of freedom grow
    with n, so this is a gamma regression weighted by n. Unlike a regression on logarithms, it is
    unbiased for the variances themselves and can use those that are zero.

    But one outlying respondent can make a variance a hundred times too large, and so decide the
    power. With `resist`, the power alone comes from the logarithms, and such an area keeps part
    of its excess.
    """
    from scipy.optimize import brentq  # slow to import

    observed, weight = variance[informs], n[informs] / n[informs].sum()
    log_n = np.log(n) - weight @ np.log(n[informs])

    def score(power: float) -> float:
        return float(weight @ (observed * np.exp(-power * log_n[informs]) * log_n[informs]))

    low, high = powers
    if np.unique(n[informs]).size < 3:  # too few sizes to learn the power from
        power = -1.0
    elif resist:
        centred = log_n[informs]
        power = float(
            np.clip(weight @ (centred * np.log(observed)) / (weight @ centred**2), *powers)
        )
    elif score(low) <= 0 or score(high) >= 0:
        power = low if score(low) <= 0 else high
    else:
        power = float(brentq(score, low, high))
    curve = np.exp(power * log_n)
    curve *= weight @ (observed / curve[informs])
    return np.maximum(curve, variance / _LARGEST_CUT) if resist else curve, power
