"""Equations 4, 15 and 16 of Farrell, MacGibbon and Tomberlin (2002), for any domains. Private."""

from __future__ import annotations

import numpy as np

from saeglm.core.indicators import DomainDraws
from saeglm.engines.uncertainty import Uncertainty
from saeglm.prediction.domain_draws import Predict

_TRIAL_DRAWS = 4
# The step of a difference quotient, in posterior standard deviations.
_STEP = 1e-6


def plug_in(fit: Uncertainty, predict: Predict, most: int) -> DomainDraws:
    """Predict at the estimates, with the effects of unsampled groups integrated over.

    That is exact, unless the population is itself simulated. Then it takes `most` draws.
    """
    point = predict(fit.at_estimates(_TRIAL_DRAWS), integrate=True)
    if np.allclose(point.mean, point.mean[:, :1], rtol=1e-13, atol=0):
        return point
    return predict(fit.at_estimates(most), integrate=True)


def naive_variance(
    fit: Uncertainty, predict: Predict, point: DomainDraws, count: int, seed: int
) -> np.ndarray:
    """(K,): the delta method's variance, plus that of the unobserved outcomes and new effects.

    Equation 16 is the estimate's squared slopes along the columns of a root of the covariance. Past
    `count` columns, distant groups share a draw. That is unbiased, and in a nested model still
    exact for a domain whose top groups hold fewer groups than there are draws.
    """
    known = predict(fit.at_estimates(count))
    unobserved = (known.mean - known.mean[:, :1]).var(axis=1) + known.variance.mean(axis=1)
    del known
    columns = min(fit.columns, count)
    is_simulated = point.mean.shape[1] == count
    column = np.arange(count if is_simulated else columns) % columns
    moved = predict(fit.steps(column, _STEP, seed), integrate=True).mean
    moved -= point.mean if is_simulated else point.mean[:, :1]
    return unobserved + moved**2 @ (1 / np.bincount(column)[column]) / _STEP**2
