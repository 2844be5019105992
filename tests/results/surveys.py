"""Small simulated surveys, and one cached fit of each kind."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from saeglm import fay_herriot, sae_glmm
from saeglm.errors import SaeglmWarning

QUICK = {
    "inna": {"draws": 400},
    "published": {"method": "inna", "correct": False, "draws": 400},
    "gibbs": {"draws": 200, "warmup": 50, "chains": 2},
    "griddy": {"draws": 40, "warmup": 20, "chains": 2},
    "metropolis": {"draws": 200, "warmup": 50, "chains": 2},
    "eb": {},
    "eb-stochastic": {},
    "ml": {},
    "reml": {"family": "gaussian"},
}
AREA_METHODS = ["reml", "ml", "moments", "prasad-rao", "hb", "gibbs"]


def survey(wards=12, households=6, people=5, household_sd=1.0, seed=0):
    """Outcomes of each family: binary `y`, Poisson `visits`, Gaussian `income`."""
    rng = np.random.default_rng(seed)
    house = np.arange(wards * households * people) // people
    ward, age = house // households, rng.normal(40, 12, house.size).round(1)
    sex = rng.choice(["f", "m"], house.size)
    eta = 0.03 * (age - 40) + 0.4 * (sex == "m") + rng.normal(0, 0.8, wards)[ward]
    eta += rng.normal(0, household_sd, wards * households)[house]
    years = rng.uniform(0.5, 2, house.size).round(2)
    return pd.DataFrame(
        {
            "ward": [f"{code:03d}" for code in ward],
            "household": house % households + 1,
            "age": age,
            "sex": sex,
            "years": years,
            "w": rng.integers(1, 4, wards * households)[house].astype(float),
            "y": rng.binomial(1, expit(eta)),
            "visits": rng.poisson(years * np.exp(eta / 2)),
            "income": (eta + rng.normal(0, 1, house.size)).round(3),
        }
    )


def area_table(count=20, seed=0):
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=count).round(2), rng.uniform(0.2, 0.6, count).round(2)
    y = (1 + x + rng.normal(0, np.sqrt(1 + v))).round(2)
    return pd.DataFrame({"ward": [f"{code:03d}" for code in range(count)], "x": x, "v": v, "y": y})


def quietly(function, *arguments, **options):
    """Short chains and approximate methods warn, which is tested elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SaeglmWarning)
        return function(*arguments, **options)


def fit_by(kind, data=None, terms="age + sex | ward/household", **options):
    options = {"method": kind, "seed": 1, **QUICK[kind], **options}
    outcome = "income" if options.get("family") == "gaussian" else "y"
    return quietly(sae_glmm, f"{outcome} ~ {terms}", survey() if data is None else data, **options)


@cache
def fitted(kind):
    return fit_by(kind)


@cache
def area_fit(method):
    options = {"draws": 200} if method in ("hb", "gibbs") else {}
    options |= {"vardir": "v", "area": "ward", "method": method, "seed": 1}
    return quietly(fay_herriot, "y ~ x", area_table(), **options)


def estimates(fit, *population, **options):
    """The area table, by the cheapest interval that the fit's method has."""
    if not hasattr(fit, "posterior") and hasattr(fit, "check_population"):
        options.setdefault("interval", "naive")
    return quietly(fit.estimate, *population, **options).to_frame()
