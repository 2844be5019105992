"""A small population on a map over some years, and its prediction from a fit's stored draws."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from saeglm import sae_glmm
from saeglm.errors import ConvergenceWarning

# The chains are short, and most models leave out some of what made the data.
lenient = pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")

WARDS, YEARS, DRAWS = 12, range(2014, 2022), 400
PAIRS = pd.DataFrame({"ward": np.arange(1, WARDS), "neighbour": np.arange(2, WARDS + 1)})
UNSAMPLED = [1, 6]
MODELS = {
    "map": "y ~ age | bym2(ward)/household + zone",
    "crossed": "y ~ age | ward + educ + sex:educ + interviewer",
    "interviewer first": "score ~ age | interviewer + ward",
    "combined": "score ~ age | ward:sex + educ",
    "rw1": "score ~ age | icar(ward) + rw1(year) + ward:year",
    "rw2": "score ~ age | ward + rw2(year)",
    "series": "score ~ age | ward:ar1(year)",
    "slopes": "y ~ age + (1 + age | ward)",
    "linear slopes": "score ~ age + (1 + age | ward)",
}


@cache
def _people():
    """Each ward has 10 households of 16 rows. 2017 is a gap, and 2015 to 2019 are surveyed."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [range(1, WARDS + 1), range(1, 11), YEARS, ["f", "m"]],
        names=["ward", "household", "year", "sex"],
    )
    rows = index.to_frame(index=False)
    count = len(rows)
    rows["zone"], rows["age"] = rows.ward % 4, rng.normal(size=count).round(1)
    rows["educ"], rows["interviewer"] = rng.choice(list("abcd"), count), rng.integers(0, 6, count)
    eta = rows.age * rng.normal(0.4, 0.5, WARDS + 1)[rows.ward] + np.sin(rows.ward / 2) / 2
    eta += np.cos(rows.year) / 3 + (rows.educ == "a") / 2 + rows.interviewer / 6 - 0.5
    rows["y"], rows["score"] = rng.binomial(1, expit(eta)), rng.normal(eta)
    rows["births"] = rng.integers(5, 15, count)
    rows["cases"] = rng.poisson(rows.births * np.exp(eta / 3 - 1))
    timely = rows.year.isin([2015, 2016, 2018, 2019])
    return rows.assign(flag=timely & (rows.household <= 4) & ~rows.ward.isin(UNSAMPLED))


def people():
    return _people().copy()


def survey():
    return people().query("flag")


def fit_to(formula, data, **options):
    family = {"y": "binomial", "score": "gaussian", "cases": "poisson"}[formula.split()[0]]
    options |= {"exposure": "births"} if family == "poisson" else {}
    options |= {"neighbours": PAIRS} if "bym2" in formula or "icar" in formula else {}
    options |= (
        {}
        if "method" in options
        else {"method": "sparse", "draws": DRAWS // 2, "chains": 2, "warmup": 60}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return sae_glmm(formula, data, family=family, seed=1, **options)


@cache
def fitted(name):
    return fit_to(MODELS[name], survey())


def area_years():
    sums = {"births": "sum", "cases": "sum", "age": "mean"}
    return people().groupby(["ward", "year"], as_index=False).agg(sums)


@cache
def disease_map():
    return fit_to(MODELS["rw1"].replace("score", "cases"), area_years().query("year < 2021"))


def parameter(fit, name):
    return fit.posterior[name].to_numpy()


def effects(fit, grouping, rows):
    """(rows, draws): the stored effects of each row's group, or NaN where the fit has none."""
    design, start = fit._design, 0
    stored = fit._record.effect.reshape(DRAWS, -1).T.astype(float)
    for each, keys in zip(design.problem.groupings, design.keys, strict=True):
        if each.name == grouping:
            table = pd.DataFrame(stored[start : start + each.size], pd.MultiIndex.from_frame(keys))
            return table.reindex(pd.MultiIndex.from_frame(rows[keys.columns])).to_numpy()
        start += each.size
    raise KeyError(grouping)


def predictor(fit, rows, groupings):
    """(rows, draws): the linear predictor with these groupings' effects, and zero for new ones."""
    age = rows[["age"]].to_numpy()
    eta = parameter(fit, "Intercept") + age * parameter(fit, "age")
    for name in groupings:
        eta += np.nan_to_num(effects(fit, name, rows)) * (age if "|" in name else 1)
    return eta


def mean_chance(eta, variance):
    """The mean of the logistic function under normal noise, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    values = (w * expit(eta + z * np.sqrt(variance)) for z, w in zip(nodes, weights, strict=True))
    return sum(values) / weights.sum()


def by_domain(values, rows, by, weight=1):
    """The weighted mean over each domain's rows of the mean over the draws."""
    frame = rows.assign(top=values.mean(axis=1) * weight, weight=weight).groupby(by)
    return frame["top"].sum() / frame["weight"].sum()
