"""The area intervals' coverage over redrawn populations. Run with -s to see the figures."""

from functools import lru_cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.workloads import HOSPITAL_FORMULA, hospitals
from saeglm import Census, sae_glmm
from saeglm.engines.nested import uncertainty

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def shared_refits(monkeypatch):
    """With one seed, two of the intervals would make the same refits."""
    monkeypatch.setattr(uncertainty, "bootstrap", lru_cache(1)(uncertainty.bootstrap))


def judge(fit, rest, truth, replicates=None, intervals=("naive", "bootstrap", None)):
    """Each interval's coverage and mean length over the areas."""
    for interval in intervals:
        refits = None if interval == "naive" else replicates
        table = fit.estimate(rest, interval=interval, replicates=refits).to_frame()
        yield {
            "interval": interval or "default",
            "zero variance": fit.is_singular,
            "coverage": truth.between(table["lower"], table["upper"]).mean(),
            "length": (table["upper"] - table["lower"]).mean(),
        }


def report(found, by="interval"):
    table = found.groupby(by)[["coverage", "length"]].agg(["mean", "sem", "size"])
    print(f"\n{table.round(4)}")
    return table


def hospital_replicate(seed, method="eb", **options):
    _, population = hospitals(seed)
    # The fit sees ages in whole years, which puts the 49,000 other patients into 1,640 cells.
    population = population.assign(age=population["age"].round())
    cells = population[~population["sampled"]].value_counts(["hospital", "female", "age"])
    rest = Census(cells.reset_index(), count="count", includes_sample=False)
    truth = population.groupby("hospital")["y"].mean()
    fit = sae_glmm(HOSPITAL_FORMULA, population[population["sampled"]], method=method, seed=seed)
    return judge(fit, rest, truth, **options)


def test_coverage_on_the_hospital_design():
    found = pd.DataFrame(row for seed in range(400) for row in hospital_replicate(seed))
    overall = report(found)
    report(found, ["zero variance", "interval"])
    assert found["zero variance"].any()
    assert overall.loc["default", ("coverage", "mean")] >= 0.935
    assert overall.loc["default", ("length", "mean")] <= 0.225
    # The reference is a separate implementation's 400 replicates, with an error much like ours.
    mean, error, _ = overall.loc["naive", "coverage"]
    assert abs(mean - 0.86) < 3 * error * np.sqrt(2)


def household_replicate(family, method, seed, replicates=20, **options):
    """Forty wards of 200 households of four. Eight households are surveyed in 32 of the wards."""
    rng, household = np.random.default_rng(seed), np.arange(32_000) // 4
    ward, x = household // 200, rng.integers(0, 2, household.size)
    effect = rng.normal(0, 0.6, 40)[ward] + rng.normal(0, 1, 8000)[household]
    eta = 0.5 * x - 0.5 + effect
    if family == "binomial":
        y = rng.binomial(1, expit(eta))
    else:
        y = rng.poisson(np.exp(eta / 2)) if family == "poisson" else rng.normal(eta, 2)
    people = pd.DataFrame({"ward": ward, "household": household, "x": x, "y": y})
    sampled = (ward < 32) & (household % 200 < 8)
    formula = "y ~ x | ward/household"
    fit = sae_glmm(formula, people[sampled], family=family, method=method, seed=seed)
    cells = people[~sampled].value_counts(["ward", "x"]).reset_index()
    rest = Census(cells, count="count", includes_sample=False)
    return judge(fit, rest, people.groupby("ward")["y"].mean(), replicates, **options)


@pytest.mark.filterwarnings("ignore:.* is poor when groups say as little")
@pytest.mark.parametrize(
    ("family", "method"),
    [("binomial", "eb"), ("binomial", "ml"), ("poisson", "ml"), ("gaussian", "reml")],
)
def test_coverage_with_small_households(family, method):
    rows = (row for seed in range(20) for row in household_replicate(family, method, seed))
    print(f"\n{family}, {method}", end="")
    coverage = report(pd.DataFrame(rows))["coverage"].drop("naive")
    assert (coverage["mean"] > 0.95 - 3 * coverage["sem"]).all()


@pytest.mark.filterwarnings("ignore:.* lie far from what the others")  # As 1 fit in 20 may.
@pytest.mark.parametrize("design", ["hospitals", "binomial", "poisson"])
def test_coverage_of_ml_without_refits(design):
    def replicate(seed):
        if design == "hospitals":
            return hospital_replicate(seed, "ml", intervals=[None])
        return household_replicate(design, "ml", seed, None, intervals=[None])

    count = 400 if design == "hospitals" else 60
    found = pd.DataFrame(row for seed in range(count) for row in replicate(seed))
    print(f"\n{design}", end="")
    coverage = report(found)["coverage"]
    report(found, "zero variance")
    assert (coverage["mean"] > 0.95 - 3 * coverage["sem"]).all()
