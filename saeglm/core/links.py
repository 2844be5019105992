"""The links between a mean and a linear predictor. `kernels.links` has the compiled ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Link(NamedTuple):
    """From a mean to a linear predictor, the way back, and the slope of the way back."""

    predictor: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


LINKS = {
    "logit": Link(special.logit, special.expit, lambda t: special.expit(t) * special.expit(-t)),
    "probit": Link(special.ndtri, special.ndtr, lambda t: np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda t: -np.expm1(-np.exp(np.minimum(t, 30))),
        lambda t: np.exp(np.minimum(t, 30) - np.exp(np.minimum(t, 30))),
    ),
    "log": Link(np.log, np.exp, np.exp),
    "identity": Link(np.asarray, np.asarray, np.ones_like),
}
