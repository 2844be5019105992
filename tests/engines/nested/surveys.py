"""Household surveys that strain an interpolation in different ways."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from saeglm import sae_glmm


def households(wards, homes=6, size=3, columns=3, level=0.3, sd=(0.6, 1.0), tails=None, seed=0):
    """The table, with a binary `y`, a `count` and an `amount`, and its covariates' formula."""
    rng = np.random.default_rng(seed)
    home = np.arange(wards * homes).repeat(1 + rng.poisson(size - 1, wards * homes))
    shape = len(home), columns
    x = rng.normal(size=shape) if tails is None else rng.standard_t(tails, shape)
    x[:, -1] = rng.normal(size=wards)[home // homes]
    eta = level + x @ rng.normal(0, 0.5 / np.sqrt(columns), columns)
    eta += rng.normal(0, sd[0], wards)[home // homes] + rng.normal(0, sd[1], wards * homes)[home]
    data = pd.DataFrame(x).add_prefix("x")
    terms = " + ".join(data)
    outcomes = {
        "y": rng.binomial(1, expit(eta)),
        "count": rng.poisson(np.exp(np.minimum(eta, 8))),
        "amount": 1000 + 10 * (eta + rng.normal(size=len(eta))),
    }
    return data.assign(ward=home // homes, home=home, **outcomes), terms


# The survey's arguments, the outcome, the groupings and the family.
CASES = {
    "ordinary": ({"wards": 150}, "y", "ward/home", "binomial"),
    "60 coefficients": ({"wards": 200, "size": 12, "columns": 59}, "y", "ward", "binomial"),
    "rare outcome": ({"wards": 200, "level": -4.0}, "y", "ward/home", "binomial"),
    "200 rows": ({"wards": 17, "homes": 4}, "y", "ward/home", "binomial"),
    "outlying covariates": ({"wards": 150, "tails": 1.5}, "y", "ward/home", "binomial"),
    "wide effects": ({"wards": 300, "homes": 2, "sd": (2.5, 0.0)}, "y", "ward", "binomial"),
    "no ward effect": ({"wards": 150, "sd": (0.0, 1.0)}, "y", "ward/home", "binomial"),
    "counts": ({"wards": 100, "homes": 4, "sd": (0.6, 0.5)}, "count", "ward/home", "poisson"),
    "amounts": ({"wards": 600, "homes": 4}, "amount", "ward/home", "gaussian"),
}


@cache
def fitted(case):
    survey, outcome, groupings, family = CASES[case]
    data, terms = households(**survey)
    formula = f"{outcome} ~ {terms} | {groupings}"
    return sae_glmm(formula, data, family=family, method="inna", seed=1)
