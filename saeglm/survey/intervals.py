"""Confidence intervals for direct estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeglm.survey.domains import DomainEstimates

INTERVALS = ("beta", "log", "logit", "wald", "woodruff")


def wald(direct: DomainEstimates, alpha: float) -> np.ndarray:
    """(2, D): the estimate less and plus its error, on the design's degrees of freedom."""
    return direct.estimate + _margin(direct, alpha)


def woodruff(direct: DomainEstimates, alpha: float) -> np.ndarray:
    """(2, D): a quantile's limits, which were found with its error."""
    return np.where(np.isnan(direct.se), np.nan, np.asarray(direct.limits))


def log(direct: DomainEstimates, alpha: float) -> np.ndarray:
    """(2, D): `wald` for the logarithm."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return direct.estimate * np.exp(_margin(direct, alpha) / direct.estimate)


def logit(direct: DomainEstimates, alpha: float) -> np.ndarray:
    """(2, D): `wald` for the log odds."""
    p = direct.estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        return special.expit(special.logit(p) + _margin(direct, alpha) / (p * (1 - p)))


def beta(direct: DomainEstimates, alpha: float) -> np.ndarray:
    """(2, D): Korn and Graubard's (1998) exact binomial interval at the effective sample size.

    A variance of zero says nothing of that size, so then it is the one that the weights leave.
    """
    p, tail = direct.estimate, alpha / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(direct.se == 0, direct.kish, p * (1 - p) / direct.se**2)
    ratio = special.stdtrit(np.maximum(direct.n - 1, 1), tail) / special.stdtrit(direct.df, tail)
    size *= ratio**2
    lower = np.where(p == 0, 0, special.betaincinv(size * p, size * (1 - p) + 1, tail))
    upper = np.where(p == 1, 1, special.betaincinv(size * p + 1, size * (1 - p), 1 - tail))
    return np.where(np.isnan(direct.se), np.nan, [lower, upper])


def _margin(direct: DomainEstimates, alpha: float) -> np.ndarray:
    return np.outer([1, -1], special.stdtrit(direct.df, alpha / 2) * direct.se)
