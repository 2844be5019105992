"""The sparse sampler against long runs of NUTS, which `benchmarks.nuts` makes.

Run with ``-m "slow or not slow" -rP`` to see the largest gaps.
"""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import structured
from r_compare.references import STORED
from saeglm import datasets
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.terms.spatial import Bym2
from saeglm.engines.sparse import sampler
from tests.engines.sparse import models

NUTS = STORED / "nuts"


def bym2(name, data, pairs, areas, **lower):
    number = pd.Index(areas).get_indexer
    weights = models.neighbours(np.column_stack([number(pairs[c]) for c in pairs]), len(areas))
    return models.term(Bym2(weights), len(areas), **{name: number(data[name])}, **lower)


def deaths(data, covariate, pairs):
    term, offset = bym2("county", data, pairs, data.county), np.log(data.births)
    return models.problem("poisson", data.deaths, [data[covariate]], [term], offset=offset)


def sids():
    data = datasets.load_sids().eval("nonwhite_share = nonwhite_births / births")
    return deaths(data, "nonwhite_share", pd.read_csv(NUTS / "sids_nb.csv")), ["nonwhite_share"]


def counties():
    data, pairs = structured.counties()
    return deaths(data, "poverty", pairs), ["poverty"]


def areas():
    every = pd.read_csv(NUTS / "areas.csv")
    data = every.dropna()
    term = bym2("county", data, pd.read_csv(NUTS / "sids_nb.csv"), every.county)
    family = KnownVariance("identity", data.variance.to_numpy())
    return models.problem(family, data.direct, [data.x], [term]), ["x"]


def districts():
    data, _, pairs = structured.districts()
    term = bym2("district", data, pairs, np.arange(1, 401), household=data.household)
    return models.problem("binomial", data.y, [data.age, data.sex], [term]), ["age", "sex"]


def poll():
    data, _ = structured.poll()
    data["age:educ"] = 5 * data.age + data.educ
    terms = [models.term(**{c: data[c]}) for c in ("state", "age", "educ", "ethnic", "age:educ")]
    return models.problem("binomial", data.y, [data.male, data.lean], terms), ["male", "lean"]


@pytest.mark.parametrize(
    "case",
    [sids, areas, *(pytest.param(c, marks=pytest.mark.slow) for c in (districts, counties, poll))],
)
def test_every_parameter_and_area_agrees(case):
    problem, covariates = case()
    stored = json.loads((NUTS / f"{case.__name__}.json").read_text())
    # The poll's sds rest on four to six groups, and such long tails make a posterior sd noisy.
    draws = 10_000 if case is poll else 1500
    record = sampler.fit(problem, models.priors(problem), 1, False, draws=draws)
    found = sampler.stored_draws(problem, record, 0)
    names = ["Intercept", *covariates, *(each.name for each in problem.parameters)]
    ours = dict(zip(names, np.hstack([found.coef @ problem.basis.T, found.theta]).T, strict=True))
    if "areas" in stored:
        ours["effect"] = found.effects(0, np.arange(len(stored["areas"])))
    if "mean" in stored:
        x = pd.read_csv(NUTS / "areas.csv")[["x"]].to_numpy()
        ours["mean"] = ours["Intercept"] + x * ours["x"] + ours["effect"]
    for name, values in ours.items():
        mean, sd = stored[name]["mean"], stored[name]["sd"]
        gap = np.max(np.abs(values.mean(axis=-1) - mean) / sd)
        ratio = np.max(np.abs(values.std(axis=-1) / sd - 1))
        print(f"{case.__name__}, {name}: mean {gap:.2f} sd, sd {ratio:.1%}")
        # With under 400 effective draws, the reference's own sd is too rough.
        assert gap < 0.2
        assert ratio < 0.1 or (case is poll and stored[name]["ess"] < 400)
