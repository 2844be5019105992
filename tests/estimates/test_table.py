"""What can be done with `AreaEstimates`, against figures worked out by hand or from the draws."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from saeglm import AreaEstimates, Census, sae_glmm
from saeglm.errors import InputError, InputTypeError
from tests.prediction import reference as ref
from tests.prediction.reference import fitted


@cache
def wards(model="logit", target="mean"):
    census = Census(ref.census(), sampled="flag")
    return fitted(model).estimate(census, by=["district", "ward"], target=target)


def without_draws(estimate, se, **columns):
    estimate, se = np.array(estimate, float), np.array(se, float)
    limits = {"lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se}
    table = pd.DataFrame({"estimate": estimate, "se": se} | limits | columns)
    return AreaEstimates(table.rename_axis("area"))


def weighted(table, by=None):
    sums = table.assign(total=table["estimate"] * table["N"])[["total", "N"]]
    sums = sums.sum() if by is None else sums.groupby(by).sum()
    return sums["total"] / sums["N"]


def test_the_table_has_its_columns_and_cannot_be_changed():
    table = wards().to_frame()
    names = "estimate se lower upper median cv n N sampled direct direct_se"
    assert table.columns.tolist() == names.split()
    assert_allclose(table["cv"], table["se"] / table["estimate"])
    table["estimate"] = 0.0
    assert (wards().to_frame()["estimate"] > 0).all()
    assert wards().draws.shape == (ref.DRAWS, 24)
    assert not wards().draws.to_numpy().flags.writeable
    assert pickle.loads(pickle.dumps(wards())).draws.equals(wards().draws)


def test_printing_shows_every_column_and_how_it_was_made():
    with pd.option_context("display.width", 80, "display.max_columns", 5):
        text = repr(wards())
    assert text.splitlines()[0].split() == wards().to_frame().columns.tolist()
    assert "Means with 95% intervals (posterior), 24 rows." in text
    assert "Linked: household." in text
    assert len(repr(without_draws(np.ones(500), np.ones(500))).splitlines()) < 20


@pytest.mark.parametrize(
    ("scale", "shown"),
    [(1, "0.5123"), (1e-4, "0.00005123"), (1e7, "5123457"), (1e-9, "5.1235e-10")],
)
def test_printed_digits_follow_the_error(scale, shown):
    assert f" {shown} " in repr(without_draws([0.51234567 * scale], [0.04 * scale]))


def test_the_intervals_details_reach_the_user():
    fit = sae_glmm("score ~ age | ward", ref.survey(), family="gaussian", method="reml", seed=1)
    found = fit.estimate(Census(ref.census(), sampled="flag"), interval="bootstrap", replicates=20)
    assert (found.details["Refits"], found.details["Failed refits"]) == (20, 0)
    assert "(bootstrap)" in repr(found)
    assert "Failed" not in repr(found)
    failed = AreaEstimates(found.to_frame(), details={**found.details, "Failed refits": 3})
    assert "Failed refits: 3." in repr(failed)


def test_summary():
    figures = wards().to_frame()[["estimate", "se", "cv"]]
    assert_allclose(wards().summary(), np.percentile(figures, [0, 25, 50, 75, 100], axis=0))


def test_exceedance():
    draws = wards().draws
    assert_allclose(wards().exceedance(0.5), (draws > 0.5).mean())
    limits = draws.mean()
    assert_allclose(wards().exceedance(limits[::-1].swaplevel()), (draws > limits).mean())
    normal = without_draws([1, 2, 3], [1, 0.5, np.nan]).exceedance(1.5)
    assert_allclose(normal, [*stats.norm.sf([0.5, -1]), np.nan], atol=1 / 2000)


def test_a_sample_of_all_zeros_is_not_taken_as_certain():
    zeros = without_draws([0], [0], upper=[0.4])
    assert zeros.exceedance(0.05).item() > 0.2


def test_ranks():
    found, ranked = wards("gaussian").ranks(), stats.rankdata(wards("gaussian").draws, axis=1)
    assert_allclose(found["rank"], stats.rankdata(wards("gaussian").to_frame()["estimate"]))
    assert_allclose(found["mean"], ranked.mean(axis=0))
    inside = (ranked >= found["lower"].to_numpy()) & (ranked <= found["upper"].to_numpy())
    assert (inside.mean(axis=0) >= 0.95).all()
    assert_allclose(found[["lower", "upper"]].T, np.quantile(ranked, [0.025, 0.975], 0), atol=1)
    assert_allclose(wards("gaussian").ranks(ascending=False)["rank"], 25 - found["rank"])


def test_an_area_with_no_known_error_keeps_its_place_in_the_ranks():
    found = without_draws([1, 2, 3], [0.01, np.nan, 0.01]).ranks()
    assert_allclose(found[["rank", "lower", "upper"]], [[1] * 3, [2, np.nan, np.nan], [3] * 3])


def test_compare():
    estimates = without_draws([1, 2, 3], [0.1, 0.1, 1], direct=[2, 2, np.nan])
    found = estimates.compare({"2": 4.0, "00": 1.0, "1": 2.5, "9": 0.0})
    expected = [3, -0.5, 0.5, np.sqrt(1.25 / 3), 2 / 3, 3.92 * 0.4]
    assert_allclose(found.loc["estimate"], expected)
    assert found.loc["estimate, sampled areas", "bias"] == -0.25
    assert found.loc["direct, sampled areas", "bias"] == 0.25


@pytest.mark.parametrize("control", [0.02, 0.55, 0.98])
def test_benchmarked_proportions_add_up_and_stay_in_range(control):
    before, moved = wards().to_frame(), wards().benchmark(control)
    after = moved.to_frame()
    assert weighted(after) == pytest.approx(control, rel=1e-12)
    shift = special.logit(after["estimate"]) - special.logit(before["estimate"])
    assert np.ptp(shift) < 1e-9
    assert ((moved.draws >= 0) & (moved.draws <= 1)).all(axis=None)
    assert ((after["lower"] < after["estimate"]) & (after["estimate"] < after["upper"])).all()
    assert f"Benchmarked: to {control}." in repr(moved)
    assert wards().raking_factors(control).item() == pytest.approx(control / weighted(before))


@pytest.mark.parametrize("control", [0.02, 0.55, 0.98])
def test_a_benchmarked_error_is_that_of_the_moved_draws(control):
    moved = wards().benchmark(control)
    assert_allclose(moved.to_frame()["se"], moved.draws.std())


@pytest.mark.parametrize("model", ["logit", "exposure", "gaussian", "log"])
@pytest.mark.parametrize("target", ["mean", "total"])
def test_regional_controls(model, target):
    def add_up(table):
        totals = table["estimate"].groupby("district").sum()
        return weighted(table, "district") if target == "mean" else totals

    estimates = wards(model, target)
    factors = pd.Series({"east": 1.1, "north": 0.8, "west": 1.0})
    controls = (add_up(estimates.to_frame()) * factors).rename_axis("district")
    assert_allclose(estimates.raking_factors(controls[::-1]), factors)
    assert_allclose(add_up(estimates.benchmark(controls).to_frame()), controls, rtol=1e-12)


def test_regions_and_weights_may_come_from_outside():
    estimates = without_draws([1, 3, 10], [0.1, 0.1, 0.1])
    region, weights = pd.Series(["a", "a", "b"]), pd.Series([3, 1, 5])
    table = estimates.benchmark({"a": 3.0, "b": 5.0}, region, weights=weights).to_frame()
    assert_allclose(table[["estimate", "se"]], [[2, 0.2], [6, 0.2], [5, 0.05]])


def test_an_area_known_exactly_is_not_moved():
    table = without_draws([1, 3], [0, 1], N=[1, 1]).benchmark(3.0).to_frame()
    assert_allclose(table["estimate"], [1, 5])


def test_plots_draw_the_table():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert wards().plot(ax) is ax
    assert ax.has_data()


def test_a_map_matches_codes_as_a_census_does():
    geopandas = pytest.importorskip("geopandas")
    from matplotlib.figure import Figure
    from shapely import box

    squares = [box(k, 0, k + 1, 1) for k in range(3)]
    shapes = geopandas.GeoDataFrame({"code": ["002", "000", "001"]}, geometry=squares)
    ax = Figure().subplots()
    without_draws([5, 6, 7], [1, 1, 1]).plot_map(shapes, "code", columns="estimate", ax=ax)
    assert ax.collections[0].get_array().tolist() == [7, 5, 6]


REGIONS = pd.Series({"east": 0.5, "north": 0.5, "west": 0.5}).rename_axis("district")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.benchmark(45.0), "cannot be moved to the control figure 45"),
        (lambda e: e.benchmark(np.nan), "controls"),
        (lambda e: e.benchmark(0.5, by="district"), "must be a Series"),
        (lambda e: e.benchmark(REGIONS[:2]), "no value for 'west'"),
        (lambda e: e.benchmark(dict(REGIONS, south=1), "district"), "'south', which have no areas"),
        (lambda e: e.benchmark(REGIONS, "distrct"), "Did you mean 'district'"),
        (lambda e: e.benchmark(pd.concat([REGIONS, REGIONS[:1]])), "repeats 'east'"),
        (lambda e: e.benchmark(0.5, weights=-e.to_frame()["N"]), "must not be negative"),
        (lambda e: wards(target="total").benchmark(9, weights=REGIONS), "leave out weights="),
        (lambda e: without_draws([1], [1]).benchmark(2), "Pass weights="),
        (lambda e: without_draws([np.nan], [1]).benchmark(2), "no estimate for 0"),
        (lambda e: e.exceedance(np.nan), "NaN"),
        (lambda e: e.compare(REGIONS), "must be indexed by 'district', 'ward'"),
        (lambda e: e.compare(e.to_frame()["estimate"][1:]), "truth has no value"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(wards())


def test_figures_with_no_labels_are_refused():
    with pytest.raises(InputTypeError, match="truth must be a Series"):
        wards().compare([0.5] * 24)
    with pytest.raises(InputTypeError, match="controls must be a number"):
        wards().benchmark([0.5] * 3)
