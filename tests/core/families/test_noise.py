"""At known parameters, a population's figures have the distribution that brute force gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saeglm import AreaMoments, AreaSizes, Census, indicators
from saeglm.prediction.estimation import estimate
from tests.core.families.dispersed import TRUTH, fitted, outcomes
from tests.results.surveys import quietly

DRAWS, SLOPE = 2000, 0.4


def known(family, census, home_sd=0.0, slope=SLOPE, value=None, **options):
    """Estimates in which only the homes' effects and the outcomes are random."""
    fit = fitted(family)[1]
    design, record = fit._design, fit._record
    coef = np.linalg.solve(design.problem.basis, [0, slope]) + 0 * record.coef
    theta = np.array([1e-9, home_sd + 1e-9, value or TRUTH[family]]) + 0 * record.theta
    record = replace(record, coef=coef, theta=theta, effect=0 * record.effect)
    options = {"linked": "area", "target": "total", "fit_seed": 1} | options
    return quietly(estimate, design, record, census, **options)


def people(family, size, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(size)
    n = 1 if family == "gamma" else rng.integers(2, 20, size)
    return pd.DataFrame({"area": 0, "home": row // 4, "x": rng.normal(size=size), "n": n})


def brute_force(family, rows, home_sd=0.0, slope=SLOPE, value=None, count=DRAWS):
    rng = np.random.default_rng(5)
    effect = rng.normal(0, home_sd, (count, len(rows)))[:, rows.home]
    eta = slope * rows.x.to_numpy() + effect
    return outcomes(family, rng, eta, rows.n.to_numpy(), value or TRUTH[family])


def assert_alike(estimates, simulated, slack=0.0):
    """In mean and variance, to four Monte Carlo errors, and `slack` sd in the mean."""
    ours = estimates.draws.to_numpy()[:, -1]
    error = np.sqrt(ours.var() / len(ours) + simulated.var() / len(simulated))
    assert abs(ours.mean() - simulated.mean()) < 4 * error + slack * simulated.std()
    squares = [(each - each.mean()) ** 2 for each in (ours, simulated)]
    error = np.sqrt(sum(each.var() / len(each) for each in squares))
    assert abs(ours.var() - simulated.var()) < 4 * error


@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize("kind", ["rows", "hidden homes", "counted", "sized"])
def test_a_census_row_has_a_dispersion_of_its_own(family, kind):
    rows, home_sd = people(family, 200), 0.5 * (kind in ("rows", "hidden homes"))
    census, weight = rows.drop(columns=["home"] * (kind != "rows")), np.ones(len(rows))
    if kind == "counted":
        census, rows = Census(census[:40].assign(k=5), count="k"), rows.iloc[np.arange(200) // 5]
    if kind == "sized":
        census = Census(census.assign(members=(weight := 1.0 + rows.index % 6)), size="members")
    simulated = brute_force(family, rows, home_sd) @ np.asarray(weight)
    assert_alike(known(family, census, home_sd), simulated)


@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize("kind", ["moments", "sizes", "summed", "single trials"])
def test_a_population_without_rows_has_rows_like_the_surveys(family, kind):
    survey = fitted(family)[0].query("seen")
    rows = survey.assign(home=np.arange(len(survey)) // 4, area=99, x=0.0)
    table = pd.DataFrame({"area": [0, 99], "x": 0.0, "n": rows.n.sum()})
    if kind == "summed" and family != "gamma":
        census = table
    elif kind in ("summed", "single trials"):
        census = Census(table.rename(columns={"n": "k"}), count="k")
        if family == "negative-binomial":  # Each counted row is then one with its own exposure.
            census = Census(table.assign(k=len(rows), n=3), count="k")
            rows = rows.assign(n=3)
    else:
        kind = AreaMoments if kind == "moments" else AreaSizes
        census = kind(table if kind is AreaMoments else table.drop(columns="x"), units="n")
    assert_alike(known(family, census, slope=0), brute_force(family, rows, slope=0).sum(axis=1))


@pytest.mark.parametrize("family", TRUTH)
def test_nodes_keep_the_dispersion_apart_from_the_homes_effects(family):
    rows = people(family, 52_000)
    estimates = known(family, rows, 0.5)
    assert estimates.details["Sums"] == "over nodes"
    parts = [known(family, half, 0.5).to_frame() for half in (rows[:26_000], rows[26_000:])]
    se = np.hypot(*(part["se"].iloc[0] for part in parts))
    # Effects that are drawn come in opposite pairs, so half of the draws count.
    assert estimates.to_frame()["se"].iloc[0] == pytest.approx(se, rel=4 / np.sqrt(DRAWS))


def measures(y, line):
    gap, ranked = (1 - y / line).clip(0), np.sort(y, axis=1)
    gini = ranked @ (2 * np.arange(y.shape[1]) + 1) / (y.shape[1] * y.sum(axis=1)) - 1
    return [y.mean(axis=1), (y < line).mean(axis=1), gap.mean(axis=1), np.median(y, axis=1), gini]


@pytest.mark.parametrize(("shape", "home_sd"), [(0.6, 0.0), (2.0, 0.5), (40.0, 0.2)])
@pytest.mark.parametrize("has_homes", [True, False])
def test_a_gamma_outcome_has_every_indicator(shape, home_sd, has_homes):
    # Without the homes, a census cannot say how far their members share covariates.
    rows = people("gamma", 200).assign(x=lambda rows: rows.x * has_homes)
    targets = ["mean", indicators.HeadCount(0.6), indicators.PovertyGap(0.6), "median", "gini"]
    census = rows.drop(columns=[] if has_homes else "home")
    found = known("gamma", census, home_sd, value=shape, target=targets)
    simulated = measures(brute_force("gamma", rows, home_sd, value=shape), 0.6)
    for estimates, values in zip(found.values(), simulated, strict=True):
        assert_alike(estimates, values, slack=0.05)  # For the bins


@pytest.mark.parametrize("shape", [0.6, 5.0])
def test_a_crowd_has_the_gamma_distributions_own_figures(shape):
    census = Census(pd.DataFrame({"area": [0], "x": 0.0, "k": 10**7}), count="k")
    line = indicators.Relative(0.6)
    targets = ["gini", indicators.Quantile(0.1), indicators.HeadCount(line)]
    found = known("gamma", census, value=shape, target=targets, draws=100)
    gamma = stats.gamma(shape, scale=1 / shape)
    gini = special.poch(shape + 1, -0.5) / np.sqrt(np.pi)
    exact = [gini, gamma.ppf(0.1), gamma.cdf(0.6 * gamma.median())]
    assert [each.to_frame()["estimate"].iloc[0] for each in found.values()] == pytest.approx(
        exact, rel=0.01
    )
