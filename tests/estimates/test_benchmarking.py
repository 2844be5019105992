"""Benchmarking to controls that are estimates. Run the slow test with -s to see its figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from saeglm import AreaEstimates, Census, SurveyDesign, datasets, direct, sae_glmm
from saeglm.errors import InputError
from tests.estimates.test_table import wards, without_draws
from tests.prediction import reference as ref


def control(estimate, se, target="mean"):
    table = without_draws([estimate], [se]).to_frame().set_axis(["all"])
    return AreaEstimates(table, target=target)


def test_an_area_gains_the_controls_variance_beyond_that_of_the_sum():
    areas = without_draws([-1, 0, 1, 4, 6], [1, 1, 1, 1, 0], N=1)
    table = areas.benchmark(control(3, 0.5)).to_frame()
    # The mean has a variance of 4 / 25, and each free area moves by 5 / 4 of a change in it.
    se = [np.sqrt(1 + (5 / 4) ** 2 * (0.25 - 4 / 25))] * 4 + [0]
    assert_allclose(table["se"], se)
    assert_allclose(table["upper"] - table["estimate"], 1.96 * table["se"], rtol=1e-4)
    assert_allclose(table["estimate"], areas.benchmark(3.0).to_frame()["estimate"])


@pytest.mark.parametrize("target", ["mean", "total"])
@pytest.mark.parametrize("model", ["logit", "poisson", "gaussian"])
@pytest.mark.parametrize(("factor", "cv"), [(0.1, 0.01), (0.8, 0.01), (1.0, 0.3)])
def test_an_estimated_control_shortens_nothing(model, target, factor, cv):
    estimates = wards(model, target)
    level = factor / estimates.raking_factors(1.0).item()
    moved = estimates.benchmark(control(level, cv * abs(level), target))
    before, after = estimates.to_frame(), moved.to_frame()
    assert moved.raking_factors(level).item() == pytest.approx(1)
    assert (after["se"] >= before["se"]).all()
    assert (after.eval("upper - lower") >= before.eval("upper - lower") - 1e-9).all()
    assert after.eval("lower <= estimate <= upper").all()
    if model != "gaussian":
        assert min(after["lower"].min(), moved.draws.min().min()) >= 0
    if model == "logit":
        assert (after["upper"] <= (1 if target == "mean" else after["N"])).all()


def test_the_draws_share_the_controls_error():
    moved = wards("gaussian").benchmark(control(0.5, 2.0))
    table, tolerance = moved.to_frame(), 4.5 / np.sqrt(2 * ref.DRAWS)
    assert (moved.draws @ table["N"]).std() / table["N"].sum() == pytest.approx(2, rel=tolerance)
    assert_allclose(moved.draws.std(), table["se"], rtol=tolerance)


@pytest.mark.parametrize("by", [None, "district"])
def test_the_output_of_direct_serves_as_it_is(by):
    controls = direct("y", SurveyDesign(ref.survey(), cluster="ward"), by=by)
    moved = wards().benchmark(controls)
    assert_allclose(moved.raking_factors(controls), 1)
    assert ("with their errors" if by else "(se 0.") in moved.details["Benchmarked"]


def test_controls_of_another_kind_or_with_no_error_are_refused():
    with pytest.raises(InputError, match="controls are totals"):
        wards().benchmark(control(9, 1, "total"))
    with pytest.raises(InputError, match="no standard error for 'all'"):
        wards().benchmark(control(0.5, np.nan))


def simulated(rng):
    """Ten regions of six areas, with a share near 15% and samples of 10 to 40."""
    area = np.repeat(np.arange(60), 500)
    people = pd.DataFrame({"region": area // 6, "area": area, "x": rng.integers(0, 2, area.size)})
    chance = expit(-2 + 0.5 * people["x"] + 0.4 * rng.normal(size=60)[area])
    people["y"] = (rng.random(area.size) < chance).astype(int)
    n = rng.integers(10, 41, 60)[area]
    return people.assign(seen=np.arange(area.size) % 500 < n, w=500 / n)


def real(rng):
    """Low pay in the states of census2000, in ten arbitrary regions, from a sample of 5%."""
    workers = datasets.load_census2000()
    area = pd.factorize(workers["state"], sort=True)[0]
    columns = {"region": area % 10, "area": area, "x": workers["educ"], "y": workers["low_pay"]}
    return pd.DataFrame(columns).assign(seen=rng.random(len(area)) < 0.05, w=20.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
@pytest.mark.parametrize("population", [simulated, real])
def test_coverage_with_controls_from_the_same_survey(population):
    rng, rows = np.random.default_rng(0), []
    for seed in range(60):
        people = population(rng)
        survey, keys = people.query("seen"), ["region", "area"]
        fit = sae_glmm("y ~ x | area", survey, draws=1000, seed=seed)
        cells = people[[*keys, "x", "seen"]].value_counts().reset_index()
        plain = fit.estimate(Census(cells, count="count", sampled="seen"), by=keys)
        controls = direct("y", SurveyDesign(survey, weights="w"), by="region")
        ways = {
            "none": plain,
            "numbers": plain.benchmark(controls.to_frame()["estimate"]),
            "estimates": plain.benchmark(controls),
        }
        truth = people.groupby(keys)["y"].mean()
        rows += [dict(e.compare(truth).loc["estimate"], way=way) for way, e in ways.items()]
    table = pd.DataFrame(rows).groupby("way")[["coverage", "length"]].agg(["mean", "sem"])
    print(f"\n{population.__name__}\n{table.round(4)}")
    mean, error = table["coverage"].T.to_dict("index").values()
    assert mean["numbers"] + 2 * error["numbers"] < mean["estimates"]
    assert mean["estimates"] > mean["none"] - 3 * np.hypot(error["none"], error["estimates"])
