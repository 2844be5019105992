"""Populations from the three families with a dispersion, simulated without the package."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from saeglm import sae_glmm
from tests.results.surveys import quietly

TRUTH = {"negative-binomial": 1.5, "beta-binomial": 0.15, "gamma": 2.0}
NAMES = {"negative-binomial": "theta", "beta-binomial": "overdispersion", "gamma": "shape"}
SIZES = {"negative-binomial": {"exposure": "n"}, "beta-binomial": {"trials": "n"}, "gamma": {}}


def outcomes(family, rng, eta, n, value):
    if family == "beta-binomial":
        return rng.binomial(n, rng.beta(*(1 / value - 1) * expit([eta, -eta])))
    amount = rng.gamma(value, np.exp(eta) / value)
    return amount if family == "gamma" else rng.poisson(n * amount)


def population(family, seed, areas=30, size=60, seen=12, home_sd=0.0, value=None, level=0.0):
    """Homes of four rows, with `n` trials or units of exposure in each row."""
    rng, row = np.random.default_rng(seed), np.arange(areas * size)
    rows = pd.DataFrame({"area": row // size, "home": row % size // 4, "seen": row % size < seen})
    rows["x"] = rng.normal(size=len(row))
    rows["n"] = 1 if family == "gamma" else rng.integers(2, 20, len(row))
    eta = level + 0.4 * rows.x.to_numpy() + rng.normal(0, 0.4, areas)[row // size]
    eta += rng.normal(0, home_sd, len(row) // 4)[row // 4]
    return rows.assign(y=outcomes(family, rng, eta, rows.n, value or TRUTH[family]))


def fit(family, rows, terms="area", **options):
    options = {"family": family, "seed": 1, **SIZES[family], **options}
    return quietly(sae_glmm, f"y ~ x | {terms}", rows[rows.seen], **options)


@cache
def fitted(family, method="auto"):
    rows = population(family, 1, home_sd=0.4)
    return rows, fit(family, rows, "area/home", method=method)
