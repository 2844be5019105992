"""Surveys from true and from wrong models, for the tests of the checks."""

import numpy as np
import pandas as pd
from scipy.special import expit

from saeglm import datasets, fay_herriot, sae_glmm
from tests.results.surveys import quietly

FAMILIES = ["binary", "binomial", "poisson", "gaussian", "log-gaussian", "fay-herriot"]

# areas, households an area, mean extra people a household, sd of areas and of households, intercept
DESIGNS = {
    "plain": (40, 1, 20, 0.4, 0, 0),
    "rare": (60, 1, 25, 0.5, 0, -4),
    "tiny households": (30, 10, 1, 0.3, 0.8, -0.5),
    "few areas": (6, 1, 30, 0.5, 0, 0),
    "weights": (30, 6, 3, 0.4, 0.5, -1.5),
    "alike areas": (50, 1, 8, 0.0, 0, 1),
    "unlike areas": (25, 1, 12, 1.2, 0, -1),
    "tiny areas": (150, 1, 2, 0.6, 0, -1),
}


def true_fit(family, seed):
    """A fit of the model that made its survey. Designs and methods take turns with the seed."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    name = list(DESIGNS)[seed % len(DESIGNS)]
    areas, households, extra, area_sd, household_sd, intercept = DESIGNS[name]
    is_bayesian = seed // len(DESIGNS) % 2
    z, effect = rng.normal(size=areas), area_sd * rng.normal(size=areas)
    if family == "fay-herriot":
        v = rng.lognormal(-np.log(extra), 0.8, areas)
        table = pd.DataFrame({"z": z, "v": v, "y": rng.normal(0.3 * z + effect, np.sqrt(v))})
        method = "hb" if is_bayesian and areas > 6 else "reml"
        return quietly(fay_herriot, "y ~ z", table, vardir="v", method=method, seed=seed)

    house = np.repeat(np.arange(areas * households), 1 + rng.poisson(extra, areas * households))
    area, x = house // households, rng.normal(size=house.size)
    data = pd.DataFrame({"area": area, "household": house, "x": x, "z": z[area]})
    eta = intercept + 0.5 * x + (0.3 * z + effect)[area]
    eta += household_sd * rng.normal(size=areas * households)[house]
    options = {"draws": 200} if is_bayesian else {"method": "ml"}
    if name == "weights":
        data["w"] = rng.lognormal(0, 0.6, areas * households)[house] * rng.uniform(1, 2, house.size)
        options["survey_weights"] = "w"
    if family == "binary":
        data["y"] = rng.binomial(1, expit(eta))
    elif family == "binomial":
        data["n"] = rng.geometric(1 / rng.choice([2, 20]), house.size)
        data["y"], options["trials"] = rng.binomial(data["n"], expit(eta)), "n"
    elif family == "poisson":
        data["years"] = rng.lognormal(rng.choice([0, 2]), 0.8, house.size)
        data["y"] = rng.poisson(data["years"] * np.exp(eta))
        options |= {"family": "poisson", "exposure": "years"}
    else:
        y = rng.normal(eta, rng.choice([0.5, 1.0]))
        data["y"], options["family"] = np.exp(y) if family == "log-gaussian" else y, "gaussian"
    response = "np.log(y)" if family == "log-gaussian" else "y"
    groupings = "area/household" if households > 1 else "area"
    return quietly(sae_glmm, f"{response} ~ x + z | {groupings}", data, seed=seed, **options)


def overdispersed(seed, family="poisson", groupings="area", **options):
    """Five rows in each of 40 areas, whose Pearson dispersion is about 3."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(40), 5)
    data = pd.DataFrame({"area": area, "row": range(200), "x": rng.normal(size=200)})
    eta = 0.5 * data["x"] + 0.4 * rng.normal(size=40)[area]
    if family == "poisson":
        data["years"] = rng.lognormal(3, 0.8, 200)
        data["y"] = rng.poisson(data["years"] * np.exp(eta) * rng.gamma(15, 1 / 15, 200))
        options |= {"family": "poisson", "exposure": "years"}
    else:
        data["n"] = rng.integers(10, 50, 200)
        data["y"] = rng.binomial(data["n"], rng.beta(14 * expit(eta), 14 * expit(-eta)))
        options["trials"] = "n"
    return quietly(sae_glmm, f"y ~ x | {groupings}", data, seed=seed, **options)


def log_income(seed, workers=None, **options):
    """A tenth of the real workers of census2000."""
    workers = datasets.load_census2000() if workers is None else workers
    formula = "np.log(weekly_income) ~ educ + exper + I(exper**2) | state"
    survey = workers.sample(frac=0.1, random_state=seed)
    return quietly(sae_glmm, formula, survey, family="gaussian", seed=seed, **options)


def two_far_areas(seed, distance=1.8):
    """Thirty people in each of 60 areas. Areas 0 and 1 lie `distance` from the rest, in logits."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(60), 30)
    effect = np.append([distance, distance], 0.25 * rng.normal(size=58))
    return pd.DataFrame({"area": area, "y": rng.binomial(1, expit(effect[area] - 1.5))})
