"""Lists of targets, kinds of population, and what is refused or warned of."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from saeglm import AreaMoments, AreaSizes, Census, EstimateSet, SurveyDesign, direct
from saeglm import indicators as ind
from saeglm.errors import DataWarning, InputError, InputTypeError
from saeglm.population import sources
from tests.prediction.outcomes.households import LINE, census, fitted, others
from tests.results import surveys

TARGETS = [*ind.standard("line"), ind.HeadCount(ind.Relative(), name="relative")]


def estimates(data, target=TARGETS, **options):
    population = Census(data, sampled="seen", size="members")
    return fitted().estimate(population, target=target, draws=64, **options)


def plain(target, fit=None, frame=None, **options):
    frame, options = frame or others(), {"draws": 64, **options}
    return (fit or fitted()).estimate(frame, linked="village", target=target, **options)


def test_order_chunks_workers_and_threads_change_nothing(tmp_path, monkeypatch):
    expected, shuffled = estimates(census()).to_frame(), census().sample(frac=1, random_state=0)
    monkeypatch.setattr(sources, "CHUNK_ROWS", 400)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    shuffled.to_parquet(tmp_path / "census.parquet")
    once = (shuffled[at : at + 500] for at in range(0, len(shuffled), 500))
    for data in (
        shuffled,
        tmp_path / "census.parquet",
        once,
        dd.from_pandas(shuffled, npartitions=5),
    ):
        found = estimates(data).to_frame()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, check_index_type=False)


def test_a_target_has_the_same_figures_alone_as_in_a_list():
    together = estimates(census())
    assert isinstance(together, EstimateSet)
    assert list(together) == [each.key for each in TARGETS]
    for target in TARGETS[1:3]:
        alone = estimates(census(), target).to_frame()
        pd.testing.assert_frame_equal(alone, together[target.key].to_frame(), rtol=1e-9)
    # Alone, a lognormal mean is summed in closed form, row by row.
    alone, listed = estimates(census(), "mean").to_frame(), together["mean"].to_frame()
    assert (abs(alone["estimate"] - listed["estimate"]) < 0.01 * alone["se"]).all()


def test_counts_stand_for_repeated_rows():
    cells = census()[::7].assign(n=lambda frame: 1 + frame.index % 4)
    options = {"includes_sample": None, "size": "members"}
    counted = plain(TARGETS, frame=Census(cells, count="n", **options))
    repeated = plain(TARGETS, frame=Census(cells.loc[cells.index.repeat(cells.n)], **options))
    pd.testing.assert_frame_equal(counted.to_frame(), repeated.to_frame(), rtol=1e-9)


def test_a_custom_function_gets_every_row_of_a_crowded_cell():
    cell, rows = census()[:1].assign(n=5000), ind.Custom(lambda y, w: (w == 1).sum(), "rows")
    found = surveys.quietly(plain, ["gini", rows], frame=Census(cell, count="n"))
    assert found["rows"].to_frame()["estimate"].item() == 5000
    with pytest.raises(InputError, match=r"one area has 50,000,000.*finer by="):
        surveys.quietly(plain, rows, frame=Census(cell.assign(n=5e7), count="n"))


def test_a_list_of_sums_serves_any_family_from_one_reading():
    fit, people = surveys.fitted("inna"), surveys.survey()
    found = fit.estimate(others(iter([people])), linked="ward", target=["mean", ind.Total()])
    for key, table in found.items():
        alone = fit.estimate(others(people), linked="ward", target=key)
        pd.testing.assert_frame_equal(table.to_frame(), alone.to_frame())


@pytest.mark.parametrize("interval", ["calibrated", "bootstrap", "naive"])
def test_a_point_fits_intervals_are_near_the_posteriors(interval):
    targets, options = ["mean", ind.HeadCount(LINE), "gini"], {"interval": interval, "draws": 400}
    options |= {} if interval == "naive" else {"replicates": 20}
    found = plain(targets, fitted(method="reml"), **options).to_frame()
    posterior = plain(targets, draws=400).to_frame()
    sampled = found["sampled"]  # The others depend on the variances, and so on the prior.
    assert (abs(found["estimate"] - posterior["estimate"]) < 0.5 * posterior["se"])[sampled].all()
    assert (found["se"] / posterior["se"])[sampled].between(0.75, 1.33).all()


def test_each_table_has_its_range_its_draws_and_direct_estimates():
    found = plain(ind.standard(LINE))
    shares = [key for key, table in found.items() if table._bounds == (0, 1)]
    assert shares == ["head_count", "poverty_gap", "gini"]
    assert found["median"].draws.shape == (64, 12)
    survey = census()[census().seen]
    direct = found["head_count"].to_frame()["direct"].dropna()
    np.testing.assert_allclose(direct, (survey.income < LINE).groupby(survey.ward).mean())


def test_a_named_head_count_can_be_benchmarked():
    target = ind.HeadCount(LINE, name="poor")
    moved = plain(target).benchmark(0.3).to_frame()
    assert moved["estimate"].mean() == pytest.approx(0.3)


def test_without_a_population_the_sample_is_described():
    fit, survey = fitted(transform="ordered", draws=400), census()[census().seen]
    found = fit.estimate(by=[], target=["mean", ind.HeadCount("line")]).to_frame()
    seen = [survey.income.mean(), (survey.income < survey.line).mean()]
    assert (abs(found["estimate"] - seen) < 2 * found["se"]).all()
    with pytest.raises(InputError, match=r"'gini' describes all the people.*saeglm.direct"):
        fit.estimate(target="gini")


@pytest.mark.parametrize(("line", "side"), [(np.log(LINE), "below"), (365 * LINE, "above")])
def test_a_line_in_the_wrong_units_draws_a_warning(line, side):
    with pytest.warns(DataWarning, match=f"is {side} nearly all.*Check its units"):
        plain(ind.HeadCount(line))
    with pytest.warns(DataWarning, match=f"'line', whose median is .* {side} nearly all"):
        plain(ind.PovertyGap("line"), frame=others(census().assign(line=line)))


@pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")
def test_what_has_no_value_is_left_missing_with_the_reason():
    with pytest.warns(DataWarning, match="'theil' is left missing.*negative"):
        found = plain(["theil", "median"], fitted(transform=None))
    assert found["theil"].to_frame()[["estimate", "se", "upper"]].isna().all().all()
    assert found["median"].to_frame()["estimate"].notna().all()


def test_tables_of_areas_and_other_families_are_refused():
    wards = census().groupby("ward").agg(N=("x", "size"), x=("x", "mean"), z=("z", "mean"))
    with pytest.raises(InputError, match=r"'gini' depends on each.*AreaMoments.*Census"):
        fitted().estimate(AreaMoments(wards, units="N"), target=["mean", "gini"])
    with pytest.raises(InputError, match=r"'mean' under transform='ordered'.*AreaSizes.*\"log\""):
        fitted(transform="ordered", draws=400).estimate(AreaSizes(wards, units="N"))
    with pytest.raises(InputError, match=r"continuous outcome.*binomial.*target=\"mean\""):
        surveys.fitted("inna").estimate(surveys.survey(), target=ind.HeadCount(0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain([]), "empty list"),
        (lambda: plain(ind.Gini), r"Gini\(...\), with its brackets"),
        (lambda: plain("head_count"), "needs a line"),
        (lambda: plain("ginni"), "Did you mean 'gini'"),
        (lambda: plain([ind.HeadCount(50), ind.HeadCount(70)]), "more than one 'head_count'"),
        (lambda: plain(ind.HeadCount("lines")), "'lines'"),
        (lambda: plain(ind.PovertyGap("x")), "must be positive for a gap"),
        (lambda: plain(ind.Custom(lambda y, w: y, "all")), "must return one number"),
        (lambda: plain("gini", draws=5000), "more than the fit's 1,000"),
        (lambda: plain("gini", draws=0), "at least 20"),
        (lambda: estimates(census().assign(new=1.0), ind.HeadCount("new")), "survey has no column"),
        (lambda: ind.PovertyGap(0), "a positive number"),
        (lambda: ind.HeadCount(float("nan")), "a finite number"),
        (lambda: ind.Quantile(10), "between 0 and 1"),
        (lambda: ind.Relative(60), "such as 0.6"),
        (lambda: ind.Custom("name", len), "a function"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        call()


def test_a_direct_relative_line_follows_the_population_that_was_passed():
    part = census().query("ward < 3")
    with pytest.warns(DataWarning, match="not in the population"):
        found = estimates(part, ind.HeadCount(ind.Relative(0.6))).to_frame()
    people = part[part.seen].loc[lambda rows: rows.index.repeat(rows.members)]
    is_poor = people.income < 0.6 * people.income.median()
    np.testing.assert_allclose(found["direct"], is_poor.groupby(people.ward).mean())


def test_regional_lines_that_differ_from_the_surveys_draw_a_warning():
    with pytest.warns(DataWarning, match="55.* in the population, and 50.* in the survey"):
        estimates(census().assign(line=census().line + 5), ind.HeadCount("line"))


def test_direct_checks_a_lines_units_too():
    design = SurveyDesign(census().assign(cents=100 * census().line))
    for line in 6000, "cents":
        with pytest.warns(DataWarning, match="above nearly all"):
            direct("income", design, target=ind.PovertyGap(line))
    # A line at the least positive outcome counts those with nothing, and is no mistake.
    direct("I(income // 60)", design, target=ind.HeadCount(1))


def test_lists_may_be_nested_and_a_set_points_to_its_tables():
    design = SurveyDesign(census())
    found = direct("income", design, by="ward", target=[ind.standard(LINE), "theil"])
    assert list(found) == [*(each.key for each in ind.standard(LINE)), "theil"]
    with pytest.raises(AttributeError, match=r"use \['mean'\].plot_map"):
        found.plot_map()
    with pytest.raises(InputError, match="Index the set by one of 'mean'"):
        found["mean"].benchmark(found)
    with pytest.raises(InputTypeError, match="name must be text"):
        direct("income", design, target=ind.Gini(name=3))
    with pytest.raises(InputError, match="ratio of totals"):
        direct("income", design, target=ind.Quantile(0.5, name="mean"), denominator="members")
