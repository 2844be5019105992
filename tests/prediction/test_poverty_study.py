"""Poverty and inequality in the states of census2000, from repeated samples of its workers."""

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, datasets, indicators, sae_glmm
from tests.prediction.scaled_people import people
from tests.results.surveys import quietly

SAMPLES, SHARE = 50, 0.1
FORMULA = "weekly_income ~ educ + exper + I(exper**2) | state"


def figures(frame, line):
    """By state, from the definitions."""

    def of(y):
        y, rank = np.sort(y), np.arange(1, len(y) + 1)
        gini = (2 * rank - len(y) - 1) @ y / len(y) / y.sum()
        return np.mean(y < line), (1 - y / line).clip(0).mean(), y.mean(), np.median(y), gini

    found = {state: of(y) for state, y in frame.groupby("state", observed=True).weekly_income}
    return pd.DataFrame(found, ["head_count", "poverty_gap", "mean", "median", "gini"]).T


def study(samples=SAMPLES, **options):
    """By indicator: the bias, the RMSE and the coverage over all states and samples."""
    census = datasets.load_census2000()
    line = 0.6 * census.weekly_income.median()
    truth, rows = figures(census, line), []
    targets = [indicators.HeadCount(line), indicators.PovertyGap(line), "mean", "median", "gini"]
    for seed in range(samples):
        drawn = np.random.default_rng(seed).permutation(len(census)) < SHARE * len(census)
        fit = quietly(sae_glmm, FORMULA, census[drawn], family="gaussian", seed=seed, **options)
        population = Census(census.assign(drawn=drawn), sampled="drawn")
        tables = quietly(fit.estimate, population, target=targets, draws=1000)
        direct = figures(census[drawn], line) - truth
        for key, true in truth.items():
            table = tables[key].to_frame().loc[true.index]
            # A head count can equal a limit, but for rounding.
            covers = true.between(table.lower - 1e-12, table.upper + 1e-12)
            columns = {"error": table.estimate - true, "direct": direct[key], "covers": covers}
            rows.append(pd.DataFrame(columns).assign(key=key, seed=seed))
    return pd.concat(rows)


def summary(rows):
    by_sample = rows.groupby(["key", "seed"], sort=False)[["error", "covers"]].mean()
    mean, error = (getattr(by_sample.groupby("key", sort=False), f)() for f in ("mean", "sem"))
    # A state with no sample has no direct estimate, and is left out of both RMSEs.
    rmse = (rows.dropna().set_index("key")[["error", "direct"]] ** 2).groupby("key").mean() ** 0.5
    columns = {"bias": mean.error, "bias_se": error.error, "rmse": rmse.error}
    columns |= {"ratio": rmse.error / rmse.direct, "coverage": mean.covers, "se": error.covers}
    return pd.DataFrame(columns, mean.index)


def reported(**options):
    table = summary(study(**options))
    print(f"\n{options}\n{table.round(4).to_string()}")
    return table


@pytest.mark.slow
def test_ordered_with_own_variances_is_unbiased_and_covers():
    table = reported(transform="ordered", scale_by="state")
    assert abs(table.bias["head_count"]) < 0.01
    assert table.ratio["head_count"] <= 0.55
    assert table.coverage.drop("median").min() >= 0.92
    assert table.coverage["median"] >= 0.90


@pytest.mark.slow
def test_ordered_with_one_variance_is_unbiased():
    assert abs(reported(transform="ordered").bias["head_count"]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log", "box-cox"])
def test_a_power_overstates_the_head_count(transform):
    table = reported(transform=transform, scale_by="state")
    assert table.bias["head_count"] > 0.01
    assert table.ratio["head_count"] < 1


@pytest.mark.slow
def test_a_true_model_covers_surveyed_and_new_districts():
    rows = []
    for seed in range(60):
        census = people(seed, districts=40, villages=1, size=300).assign(
            drawn=lambda frame: (frame.district < 30) & (frame.index % 300 < 30)
        )
        options = {"family": "gaussian", "transform": "log", "scale_by": "district", "seed": seed}
        fit = quietly(sae_glmm, "income ~ x | district", census[census.drawn], **options)
        targets = [indicators.HeadCount(0.6), "mean", "gini"]
        tables = quietly(fit.estimate, Census(census, sampled="drawn"), target=targets, draws=1000)
        truth = figures(
            census.rename(columns={"district": "state", "income": "weekly_income"}), 0.6
        )
        for key, table in tables.items():
            table = table.to_frame()
            covers = truth[key].between(table.lower - 1e-12, table.upper + 1e-12)
            rows.append(covers.groupby(table.sampled).mean().rename(key))
    found = pd.DataFrame(rows).groupby(level=0).agg(["mean", "sem"]).swaplevel(axis=1)
    print(f"\ncoverage, by whether sampled\n{found.round(3)}")
    assert (abs(found["mean"] - 0.95) < 3.5 * found["sem"]).all(axis=None)
