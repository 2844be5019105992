"""A small population with every kind of outcome, and its prediction by brute force in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_array_less
from scipy import special, stats

from saeglm import sae_glmm

TERMS = "age + sex | ward/household"
DRAWS = 800
LINKS = sm.families.links

# The response, the column that it describes, and the options of the fit.
MODELS = {
    "logit": ("y", "y", {}),
    "probit": ("y", "y", {"family": sm.families.Binomial(LINKS.Probit())}),
    "cloglog": ("y", "y", {"family": sm.families.Binomial(LINKS.CLogLog())}),
    "trials": ("wins", "wins", {"trials": "games"}),
    "poisson": ("visits", "visits", {"family": "poisson"}),
    "exposure": ("visits", "visits", {"family": "poisson", "exposure": "years"}),
    "offset": ("visits", "visits", {"family": "poisson", "offset": "log_years"}),
    "gaussian": ("score", "score", {"family": "gaussian"}),
    "log": ("np.log(income)", "income", {"family": "gaussian"}),
    "sqrt": ("np.sqrt(land)", "land", {"family": "gaussian"}),
}
CHANCES = {
    "logit": special.expit,
    "trials": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def census():
    return _census().copy()


@cache
def _census():
    """24 wards of 14 households. In 20 wards, most members of 7 households are surveyed."""
    rng = np.random.default_rng(0)
    home = np.arange(24 * 14).repeat(rng.integers(2, 6, 24 * 14))
    ward, count = home // 14, len(home)
    age, sex = rng.normal(size=count).round(1), rng.choice(["f", "m"], count)
    eta = 0.4 * age - 0.3 * (sex == "m")
    eta += rng.normal(0, 0.5, 24)[ward] + rng.normal(0, 0.6, 24 * 14)[home]
    games, years = rng.integers(1, 9, count), rng.uniform(0.5, 3, count)
    columns = {
        "district": np.array(["east", "north", "west"])[ward % 3],
        "ward": ward + 1,
        "household": home % 14 + 1,
        "age": age,
        "sex": sex,
        "games": games,
        "years": years,
        "log_years": np.log(years),
        "y": rng.binomial(1, special.expit(1.5 * eta)),
        "wins": rng.binomial(games, special.expit(eta)),
        "visits": rng.poisson(years * np.exp(0.7 * eta)),
        "score": 3 * eta + rng.normal(0, 2, count),
        "income": np.exp(5 + 0.5 * eta + rng.normal(0, 0.4, count)),
        "land": (5 + eta + rng.normal(0, 0.7, count)) ** 2,
        "flag": (ward < 20) & (home % 14 < 7) & (rng.random(count) < 0.9),
    }
    return pd.DataFrame(columns)


def survey():
    return census().query("flag").drop(columns="flag")


@cache
def fitted(model="logit"):
    response, _, options = MODELS[model]
    return sae_glmm(f"{response} ~ {TERMS}", survey(), seed=1, draws=DRAWS, **options)


def known_effects(fit, people, level):
    """(rows, draws): the total effect of each row's group in `level`; NaN if it is not surveyed."""
    table = _effects(fit, level)
    return table.reindex(pd.MultiIndex.from_frame(people[table.index.names])).to_numpy()


@cache
def _effects(fit, level):
    groups = fit._design.problem.tree.level(level)
    effects = fit._draws().effects(0, np.arange(groups.start, groups.stop))
    return pd.DataFrame(effects, pd.MultiIndex.from_frame(fit._design.keys[level]))


def fixed_part(fit, people):
    """(rows, draws): the linear predictor with no effects and no offset."""
    x = pd.DataFrame({"Intercept": 1.0, "age": people["age"], "sex[T.m]": people["sex"] == "m"})
    return x.to_numpy(float) @ fit.posterior[x.columns].to_numpy().T


def residual_sd(fit):
    return fit.posterior.iloc[:, -1].to_numpy()


def expectation(model, people, eta):
    """Each row's expected outcome, given its linear predictor."""
    if model in CHANCES:
        return CHANCES[model](eta) * (people[["games"]].to_numpy() if model == "trials" else 1)
    if model in ("poisson", "exposure", "offset"):
        return np.exp(eta) * (1 if model == "poisson" else people[["years"]].to_numpy())
    variance = residual_sd(fitted(model)) ** 2
    return {"gaussian": eta, "log": np.exp(eta + variance / 2), "sqrt": eta**2 + variance}[model]


def simulate(model, people, linked="household", fit=None):
    """(rows, draws): an outcome for everybody in each posterior draw."""
    fit, rng = fit or fitted(model), np.random.default_rng(7)
    effect, names = 0.0, list(fit.vcomp.index)
    for level, name in enumerate(names):
        group = people.groupby(names[: level + 1]).ngroup().to_numpy()
        sd = fit.posterior[f"sd({name})"].to_numpy()
        effect = effect + sd * rng.standard_normal((group.max() + 1, len(sd)))[group]
        if level <= names.index(linked):
            known = known_effects(fit, people, level)
            effect = np.where(np.isnan(known), effect, known)
    eta = fixed_part(fit, people) + effect
    if model in CHANCES:
        trials = people[["games"]].to_numpy() if model == "trials" else 1
        return rng.binomial(trials, CHANCES[model](eta))
    if model in ("poisson", "exposure", "offset"):
        return rng.poisson(expectation(model, people, eta))
    value = rng.normal(eta, residual_sd(fit))
    return {"gaussian": value, "log": np.exp(value), "sqrt": value**2}[model]


def with_observed(model, people, values):
    """`values`, with the surveyed people's own outcomes in their rows."""
    return np.where(people[["flag"]], people[[MODELS[model][1]]], values)


def sizes(model, people, by):
    """N of each domain."""
    column = {"trials": "games", "exposure": "years"}.get(model)
    return people.groupby(by)[column].sum() if column else people.groupby(by).size()


def means(model, people, values, by="ward"):
    """Domains by draws."""
    keys = [people[name] for name in np.atleast_1d(by)]
    totals = pd.DataFrame(values, people.index).groupby(keys).sum()
    return totals.div(sizes(model, people, by), axis=0)


def assert_same_distribution(estimates, expected):
    """Compare with domains-by-draws `expected`, allowing 4.5 Monte Carlo errors."""
    table, found = estimates.to_frame(), estimates.draws.to_numpy().T
    assert table.index.tolist() == expected.index.tolist()
    expected, count = expected.to_numpy(), expected.shape[1]
    sd, squares = expected.std(axis=1), (expected - expected.mean(axis=1, keepdims=True)) ** 2
    limit = 4.5 * np.sqrt(2 / count)
    assert_array_less(np.abs(table["estimate"] - expected.mean(axis=1)), limit * sd + 1e-9)
    # New effects come in opposite pairs, so a variance rests on half as many independent draws.
    spread = np.maximum(squares.std(axis=1), ((found.T - found.mean(axis=1)) ** 2).std(axis=0))
    assert_array_less(np.abs(table["se"] ** 2 - sd**2), limit * np.sqrt(1.5) * spread + 1e-9)
    shape = stats.ks_2samp(found.round(9), expected.round(9), axis=1, method="asymp")
    assert shape.pvalue.min() > 1e-5
