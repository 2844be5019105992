"""The way back from "ordered", and the coverage of the transforms where the log model is true."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from saeglm import Census, indicators, sae_glmm
from saeglm.prediction.retransform import Retransformer

COVARIATES = ["members", "schooling", "head_age", "rooms", "urban", "electricity"]
FORMULA, LINE = f"income ~ {' + '.join(COVARIATES)} | district/village", 650.0


def below(fit, line, x):
    """(D,): the share below the line, of people with these covariates in new groups."""
    draws, way = Retransformer(fit._design, fit._record)(fit._draws(), 1)
    eta = fit._design.encode(pd.DataFrame({"x": x})).x @ draws.coef.T
    return special.ndtr((way.forward(line) - eta) / np.linalg.norm(draws.theta, axis=1)).mean(0)


def survey(size, groups, sd, slope, seed=0):
    rng, area = np.random.default_rng(seed), np.arange(size) % groups
    x = rng.normal(size=size)
    z = slope * x + rng.normal(0, sd, groups)[area] + rng.normal(size=size)
    return pd.DataFrame({"area": area, "x": x, "z": z, "y": np.sinh(z), "w": 1.0})


def ordered(data, **options):
    return sae_glmm("y ~ x | area", data, family="gaussian", transform="ordered", seed=1, **options)


@pytest.mark.parametrize("level", [0.1, 0.5])
def test_the_level_is_as_uncertain_as_a_sample_share_and_no_more(level):
    data = survey(2000, 1000, 0, 0)
    share = below(ordered(data), data.y.quantile(level), data.x[:200])
    error = np.sqrt(level * (1 - level) / 2000)
    assert share.mean() == pytest.approx(level, abs=error / 2)
    assert share.std() == pytest.approx(error, rel=0.1)


def test_clusters_widen_the_level_as_their_design_effect_says():
    data = survey(4000, 100, 0.6, 0)
    poor = (data.y < 0).groupby(data.area).mean()
    assert poor.sem() > 2.5 * 0.5 / np.sqrt(4000)
    assert below(ordered(data), 0, data.x[:200]).std() == pytest.approx(poor.sem(), rel=0.1)


def test_a_census_unlike_the_survey_gets_its_own_share():
    fit, x = ordered(survey(8000, 800, 0.3, 1), draws=400), np.linspace(-2.5, -0.5, 50)
    for cut in -3.0, -1.5, 0.0:
        share, truth = below(fit, np.sinh(cut), x), special.ndtr((cut - x) / np.hypot(1, 0.3))
        assert abs(share.mean() - truth.mean()) < 3 * share.std() < 0.04


def test_weights_undo_a_sample_that_favours_the_rich():
    people = survey(60_000, 200, 0.3, 0.5)
    chance = special.expit(people.z - 2.5)
    data = people.assign(w=1 / chance)[np.random.default_rng(1).random(60_000) < chance]
    share = below(ordered(data, survey_weights="w", draws=400), -1, people.x[:4000])
    assert (data.y < -1).mean() < 0.1
    assert abs(share.mean() - (people.y < -1).mean()) < 3 * share.std() < 0.05


def test_a_point_fit_has_one_map_at_its_estimates():
    data = survey(2000, 50, 0.5, 1)
    fit = ordered(data, method="reml")
    undo = Retransformer(fit._design, fit._record)
    one, other = (undo(fit._draws(), key, fixed=True)[1] for key in (1, 2))
    z = np.quantile(fit._design.problem.y, [0.1, 0.5, 0.9])[:, None]
    np.testing.assert_array_equal(one.back(z), other.back(z))
    shares = (data.y.to_numpy() < one.back(z)).mean(axis=1)
    np.testing.assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.5 / np.sqrt(2000) * 2)


def households(rng, districts):
    """A census: districts of 20 villages of 100 households, whose log income is normal."""
    n = districts * 2000
    village = np.arange(n) // 100
    urban = rng.binomial(1, rng.beta(1, 2, districts).repeat(20))[village]
    census = pd.DataFrame({"district": village // 20, "village": village % 20, "urban": urban})
    census = census.assign(
        members=1 + rng.poisson(3.5 - urban),
        schooling=rng.binomial(16, 0.3 + 0.2 * urban),
        head_age=rng.integers(18, 85, n),
        rooms=1 + rng.poisson(2, n),
        electricity=rng.binomial(1, 0.4 + 0.5 * urban),
    )
    level = 6.5 + census[COVARIATES].to_numpy() @ [-0.09, 0.05, 0.002, 0.07, 0.2, 0.25]
    level += rng.normal(0, 0.2, districts)[village // 20] + rng.normal(0, 0.2, n // 100)[village]
    return census.assign(income=np.exp(level + rng.normal(0, 0.55, n)).round(2))


def sample_of(census, rng, tilt=0.0):
    """Of four districts in five, three villages, and about ten households in each.

    A household's chance goes with its income to the power `tilt`.
    """

    def choose(blocks, size, count):
        return (rng.permuted(np.tile(np.arange(size), (blocks, 1)), axis=1) < count).ravel()

    village, districts = np.arange(len(census)) // 100, len(census) // 2000
    taken = choose(1, districts, 0.8 * districts)[village // 20] & choose(districts, 20, 3)[village]
    if not tilt:
        return census[taken & choose(len(census) // 100, 100, 10)].assign(w=1.0)
    size = census.income**tilt
    chance = (0.1 * size / size.mean()).clip(upper=1)
    return census.assign(w=1 / chance)[taken & (rng.random(len(census)) < chance)]


def truths(census):
    y = np.sort(census.income.to_numpy().reshape(-1, 2000))
    ratio, gap = y / y.mean(axis=1, keepdims=True), (1 - y / LINE).clip(min=0)
    found = {"mean": y.mean(axis=1), "head_count": (y < LINE).mean(axis=1)}
    found |= {"poverty_gap": gap.mean(axis=1), "poverty_severity": (gap**2).mean(axis=1)}
    found["gini"] = ratio @ (2 * np.arange(2000) - 1999) / 2000**2
    found["theil"] = special.xlogy(ratio, ratio).mean(axis=1)
    found["quintile_share"] = y[:, 1600:].sum(axis=1) / y[:, :400].sum(axis=1)
    levels = {indicators.Quantile(each).key: each for each in (0.1, 0.25, 0.5, 0.75, 0.9)}
    return found | {key: np.quantile(y, level, axis=1) for key, level in levels.items()}


def study(fits, runs, targets, districts=50, tilt=0.0, change=None):
    """By fit and indicator: bias, RMSE and coverage, and the errors of those over the runs."""
    rows, warned = [], dict.fromkeys(fits, 0)
    for run in range(runs):
        census = households(rng := np.random.default_rng(run), districts)
        census = census.assign(income=change(census.income)) if change else census
        data, truth = sample_of(census, rng, tilt), truths(census)
        whole = Census(census.drop(columns="income"))
        for name, options in fits.items():
            options = {"draws": 400, **options} if "method" not in options else options
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = sae_glmm(FORMULA, data, family="gaussian", seed=run, **options)
                tables = fit.estimate(whole, linked="village", target=targets, draws=400)
            warned[name] += bool(caught)
            for key, table in tables.items():
                table, error = table.to_frame(), table.to_frame().estimate - truth[key]
                covers = (table.lower <= truth[key]) & (truth[key] <= table.upper)
                rows.append((name, key, error.mean(), (error**2).mean(), covers.mean()))
    runs = pd.DataFrame(rows, columns=["fit", "key", "bias", "rmse", "coverage"])
    groups = runs.groupby(["fit", "key"], sort=False)
    table = groups.mean().join(groups.sem()[["bias", "coverage"]].add_suffix("_se"))
    table["rmse"] **= 0.5
    print(f"\n{table.round(4).to_string()}\nruns with a warning: {warned}")
    return table


EVERY = [*indicators.standard(LINE), indicators.PovertySeverity(LINE), indicators.Theil()]
SMOOTH = EVERY[:3]


@pytest.mark.slow
def test_every_indicator_covers_where_the_log_model_is_true():
    fits = {name: {"transform": name} for name in ("log", "ordered", "box-cox")}
    table = study(fits, 25, EVERY, districts=200)
    assert table.coverage["log"].between(0.93, 0.97).all()
    assert (abs(table.coverage - 0.95) < 0.01 + 3 * table.coverage_se).all()
    assert (table.rmse["ordered"] <= 1.05 * table.rmse["log"]).all()


@pytest.mark.slow
def test_weights_remove_the_bias_of_an_informative_sample():
    fits = {name: {"transform": name, "survey_weights": "w"} for name in ("log", "ordered")}
    fits["unweighted"] = {"transform": "ordered"}
    bias = study(fits, 40, SMOOTH, tilt=0.5).bias.xs("head_count", level="key")
    assert (bias[["log", "ordered"]].abs() < 0.01).all()
    assert bias["unweighted"] < -0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda y: y * (y > 500), id="a fifth are zero"),
        pytest.param(lambda y: y * (y > 850), id="nearly half are zero"),
        pytest.param(lambda y: (y - 300).round(-2).clip(upper=3000), id="negative, heaped, capped"),
    ],
)
def test_ordered_covers_on_incomes_with_ties(change):
    with np.errstate(all="ignore"):
        table = study({"ordered": {"transform": "ordered"}}, 30, SMOOTH, change=change)
    assert abs(table.bias["ordered", "head_count"]) < 0.01
    assert (table.coverage > 0.9).all()
