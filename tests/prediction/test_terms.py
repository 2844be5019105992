"""Estimates under spatial, time, crossed and slope terms, against the fits' stored draws."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from saeglm import AreaMoments, AreaSizes, Census
from saeglm.core.indicators import Sum
from saeglm.errors import DataWarning, InputError
from saeglm.population import sources
from saeglm.prediction import simulator
from tests.prediction.terms import (
    DRAWS,
    MODELS,
    UNSAMPLED,
    area_years,
    by_domain,
    disease_map,
    effects,
    fit_to,
    fitted,
    lenient,
    mean_chance,
    parameter,
    people,
    predictor,
    survey,
)

pytestmark = lenient
THERE = ["ward", "educ", "sex:educ"]


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def others(rows, **options):
    return Census(rows, includes_sample=None, **options)


def table(name, population, **options):
    return fitted(name).estimate(population, **options).to_frame()


def underlying(name, rows, **options):
    """(domains, draws): with so many people in each row that their noise is negligible."""
    result = fitted(name).estimate(others(rows.assign(n=1e14), count="n"), **options)
    return result.draws.to_numpy().T


def assert_standard_normal(scores):
    """Draws come in opposite pairs, so half of them are independent."""
    assert abs(scores.mean()) < 4 * np.sqrt(2 / scores.size)
    assert abs((scores**2).mean() - 1) < 4 * np.sqrt(4 / scores.size)


def test_unsampled_areas_of_the_map_use_their_own_effects():
    fit, rows = fitted("map"), people().drop(columns="household")
    found = table("map", Census(rows, sampled="flag"))
    eta = predictor(fit, rows, ["ward", "zone"])
    chance = mean_chance(eta, parameter(fit, "sd(household)") ** 2)
    chance[rows.flag] = rows.loc[rows.flag, ["y"]]
    assert_allclose(found.estimate, by_domain(chance, rows, "ward"), atol=1e-5)
    assert list(found.index[~found.sampled]) == list(found.index[found.n == 0]) == UNSAMPLED
    rest = Census(rows[~rows.flag], includes_sample=False)
    assert_allclose(table("map", rest).estimate, found.estimate)
    report = fit.check_population(rows)
    assert (list(report.unsampled), len(report.absent), report.problems) == (UNSAMPLED, 0, [])


def test_only_surveyed_areas_are_missed():
    rows = people()
    found = table("map", Census(rows.query("ward not in @UNSAMPLED"), sampled="flag"))
    assert len(found) == 10
    with pytest.warns(DataWarning, match="10 of the 12 'ward' codes") as caught:
        assert (
            len(
                table(
                    "map",
                    rows.assign(zone=rows.household % 4).query("ward in @UNSAMPLED"),
                    linked="household",
                )
            )
            == 2
        )
    assert len(caught) == 1


def test_an_area_off_the_map_is_an_island():
    rows = people().drop(columns="household")
    rows = pd.concat([rows, rows.query("ward == 3").assign(ward=99)])
    with pytest.warns(DataWarning, match="not on the map: 99"):
        assert not table("map", others(rows)).sampled[99]
    assert "not on the map: 99" in fitted("map").check_population(rows).problems[0]
    with pytest.raises(InputError, match="wrong column"):
        table("map", others(rows.assign(ward=rows.ward + 8)))
    with pytest.raises(InputError, match="No 'ward' code"):
        table("map", others(rows.assign(ward=rows.ward + 200)))


@pytest.mark.slow
def test_area_tables_serve_a_map_and_a_grouping_of_areas():
    fit, rows = fitted("map"), people().drop(columns="household")
    census = table("map", Census(rows, sampled="flag"))
    moments = table("map", AreaMoments.from_census(fit, rows))
    assert_allclose(moments.estimate, census.estimate, atol=2e-3)
    sizes = rows.groupby(["ward", "zone"]).size().reset_index(name="N").assign(homes=10)
    for population in AreaSizes(sizes, units="N"), AreaSizes(sizes, groups="homes", group_size=16):
        found = table("map", population)
        assert list(found.n) == list(census.n)
        assert (abs(found.estimate - census.estimate) < 0.4 * census.se).all()


def test_an_absent_grouping_is_integrated_over():
    fit, rows = (
        fitted("crossed"),
        people().query("ward not in @UNSAMPLED").drop(columns="interviewer"),
    )
    with pytest.raises(InputError, match=r"linked=\['ward', 'educ', 'sex:educ'\]"):
        fit.estimate(rows)
    with pytest.raises(InputError, match=r"linked=\['ward', 'educ', 'sex:educ'\]"):
        fit.estimate(rows, linked="ward")
    assert fit.check_population(rows).missing_columns == ["interviewer"]
    assert fit.check_population(rows, linked=THERE).problems == []
    chance = mean_chance(predictor(fit, rows, THERE), parameter(fit, "sd(interviewer)") ** 2)
    found = table("crossed", others(rows), linked=THERE, by="sex:educ")
    assert_allclose(found.estimate, by_domain(chance, rows, ["sex", "educ"]), atol=1e-5)
    assert list(found.n) == list(survey().groupby(["sex", "educ"]).size())
    assert_allclose(fit.predict(rows, linked=THERE), chance.mean(axis=1), atol=1e-5)
    own = expit(predictor(fit, survey(), [*THERE, "interviewer"]))
    assert_allclose(fit.fittedvalues, own.mean(axis=1), atol=1e-6)


@pytest.mark.slow
def test_the_first_term_may_be_the_absent_one():
    fit, rows = fitted("interviewer first"), people().drop(columns="interviewer")
    found = table("interviewer first", Census(rows, sampled="flag"), linked=["ward"])
    means = predictor(fit, rows, ["ward"])
    means[rows.flag] = rows.loc[rows.flag, ["score"]]
    known = ~found.index.isin(UNSAMPLED)
    assert_allclose(found.estimate[known], by_domain(means, rows, "ward")[known], atol=1e-6)
    assert list(found.sampled) == list(known)


@pytest.mark.slow
def test_crossed_codes_match_as_areas_do():
    rows = people()
    expected = table("combined", others(rows))
    assert expected.index.names == ["ward", "sex"]
    loose = table("combined", others(rows.assign(educ=rows.educ.str.upper())))
    assert_allclose(loose.estimate, expected.estimate)
    with pytest.raises(InputError, match="No 'educ' code"):
        table("combined", others(rows.assign(educ=rows.educ + "x")))
    with pytest.warns(DataWarning, match="1 of the 4 'educ' codes"):
        fewer = table("combined", others(rows.query("educ != 'a'")))
    assert fewer.n.sum() == (survey().educ != "a").sum()
    with pytest.warns(DataWarning, match="'sex' codes .* 3/'f'"):
        table("combined", others(rows.query("ward != 3 or sex != 'f'")))
    parts = pd.concat([rows.assign(educ=rows.educ.str.upper()), rows.assign(educ=" " + rows.educ)])
    with pytest.raises(InputError, match="more than one way"):
        table("combined", others(dd.from_pandas(parts.reset_index(), npartitions=2)))


@pytest.mark.slow
def test_a_new_level_has_one_effect_wherever_it_occurs():
    fit, rows = fitted("combined"), people().query("ward not in @UNSAMPLED")
    rows = rows.drop_duplicates(["ward", "sex"])
    rows = pd.concat([rows.assign(educ=level) for level in "abcdxy"]).sort_values(
        ["educ", "ward", "sex"]
    )
    draws = underlying("combined", rows, by=["educ", "ward", "sex"])
    scores = (draws - predictor(fit, rows, ["ward:sex", "educ"])) / parameter(fit, "sd(educ)")
    *known, x, y = scores.reshape(6, -1, DRAWS)
    assert abs(np.array(known)).max() < 1e-3
    assert np.ptp(x, axis=0).max() < 1e-3
    assert_standard_normal(np.array([x[0], y[0]]))
    assert abs(np.corrcoef(x[0], y[0])[0, 1]) < 0.28


def test_a_series_is_continued_jointly_both_ways():
    fit = fitted("series")
    rows = people().drop_duplicates(["ward", "year"])
    own = (underlying("series", rows) - predictor(fit, rows, [])).reshape(12, 8, DRAWS)
    stored = effects(fit, "ward:year", rows).reshape(own.shape)
    is_new = np.isnan(stored[:, 1, 0])
    assert_allclose(own[~is_new, 1:6], stored[~is_new, 1:6], atol=1e-5)
    sd, rho = parameter(fit, "sd(ward:year)"), parameter(fit, "rho(ward:year)")
    steps = [
        (own[:, t] - rho * own[:, s]) / sd / np.sqrt(1 - rho**2)
        for t, s in [(6, 5), (7, 6), (0, 1), (3, 2)]
    ]
    for scores in *steps[:3], steps[3][is_new], own[is_new, 2] / sd:
        assert_standard_normal(scores)
    assert abs(np.mean(steps[0] * steps[1])) < 4 / np.sqrt(steps[0].size / 2)
    last = rows.query("year == 2021")
    assert_allclose(underlying("series", last) - predictor(fit, last, []), own[:, 7], atol=1e-5)


@pytest.mark.slow
def test_a_second_order_walk_keeps_its_slope():
    fit, rows = (
        fitted("rw2"),
        people().query("ward not in @UNSAMPLED").drop_duplicates(["ward", "year"]),
    )
    path = (underlying("rw2", rows) - predictor(fit, rows, ["ward"]))[:8]
    step = fit._design.problem.terms[1].structure.step_sd * parameter(fit, "sd(year)")
    assert_standard_normal((np.diff(path, 2, axis=0) / step)[[0, 4, 5]])


@pytest.mark.slow
def test_predict_integrates_over_a_forecast():
    fit, rows = disease_map(), area_years().eval("year = year + 1")
    step = fit._design.problem.terms[1].structure.step_sd * parameter(fit, "sd(year)")
    nearest = rows.assign(year=rows.year.clip(upper=2020))
    eta = predictor(fit, rows, ["ward", "ward:year"]) + effects(fit, "year", nearest)
    variance = abs(rows.year - nearest.year).to_numpy()[:, None] * step**2
    variance += np.isnan(effects(fit, "ward:year", rows)) * parameter(fit, "sd(ward:year)") ** 2
    assert_allclose(fit.predict(rows), rows.births * np.exp(eta + variance / 2).mean(axis=1), 1e-5)
    with pytest.raises(InputError, match=r"rw1\(year\) cannot be integrated"):
        fit.predict(rows.drop(columns="year"), linked=["ward"])


@pytest.mark.parametrize("name", ["series", *slow("rw1")])
def test_the_survey_is_placed_by_area_and_time(name):
    rows, outcome = people(), MODELS[name].split()[0]
    whole = table(name, Census(rows, sampled="flag"))
    assert whole.index.names == ["ward", "year"]
    assert list(whole.n) == list(rows.groupby(["ward", "year"]).flag.sum())
    for year in 2019, 2017, 2021:
        here = rows[rows.year == year]
        for census in Census(here, sampled="flag"), Census(here[~here.flag], includes_sample=False):
            found = table(name, census, by="ward")[["estimate", "N", "n"]]
            assert_allclose(found, whole.xs(year, level="year")[found.columns])
        # It has fewer rows than the survey of all years, which is no fault.
        small = here.query("household <= 5").drop(columns=outcome)
        assert not fitted(name).check_population(small).impossible_counts
    with pytest.warns(DataWarning, match="holds over 5%"):
        table(name, rows.query("year == 2019 and household <= 5"))
    with pytest.raises(InputError, match="below the survey's own count at ward/year 2/2019"):
        table(name, rows.query("year == 2019 and household <= 3"))


@pytest.mark.slow
def test_a_table_of_area_years_gives_their_rates():
    fit, rows = disease_map(), area_years()
    past = rows.query("year < 2021")
    rate = np.exp(predictor(fit, past, ["ward", "year", "ward:year"]))
    found = fit.estimate(rows).to_frame()
    assert_allclose(found.estimate[found.sampled], rate.mean(axis=1), 1e-5)
    assert list(found.N) == list(rows.births)
    for population in None, past.assign(births=past.births * 1e9):
        assert_allclose(fit.estimate(population).to_frame().se, rate.std(axis=1, ddof=1), 1e-3)
    assert (found.se[found.sampled] > rate.std(axis=1)).all()


@pytest.mark.slow
def test_times_match_however_they_are_written():
    def dated(rows):
        return rows.assign(year=pd.to_datetime(rows.year.astype(str), format="%Y"))

    fit, rows = fit_to(MODELS["rw1"], dated(survey())), dated(people())
    for population in rows, rows.astype({"year": str}):
        found = fit.estimate(Census(population, sampled="flag")).to_frame()
        expected = table("rw1", Census(people(), sampled="flag"))
        assert_allclose(found[["estimate", "n"]], expected[["estimate", "n"]])


def test_slopes_multiply_each_rows_own_covariate():
    fit, rows = fitted("slopes"), people()[::5]
    age, is_new = rows[["age"]].to_numpy(), rows.ward.isin(UNSAMPLED).to_numpy()
    sd, slope = parameter(fit, "sd(ward)"), parameter(fit, "sd(age|ward)") * age
    variance = sd**2 + slope**2 + 2 * sd * slope * parameter(fit, "cor(Intercept,age|ward)")
    eta = predictor(fit, rows, ["ward", "age|ward"])
    chance = mean_chance(eta, variance * is_new[:, None])
    assert_allclose(fit.predict(rows), chance.mean(axis=1), atol=1e-5)
    anywhere = mean_chance(predictor(fit, rows, []), variance).mean(axis=1)
    assert_allclose(fit.predict(rows[["age"]]), anywhere, atol=1e-5)
    found = table("slopes", others(rows))
    assert_allclose(
        found.estimate[found.sampled], by_domain(chance, rows, "ward").drop(UNSAMPLED), atol=1e-6
    )
    own = expit(predictor(fit, survey(), ["ward", "age|ward"]))
    assert_allclose(fit.fittedvalues, own.mean(axis=1), atol=1e-6)


@pytest.mark.slow
def test_a_new_groups_slope_is_drawn_with_its_intercept():
    fit = fitted("linear slopes")
    rows = pd.MultiIndex.from_product([range(2, 40), [0.0, 1.0]], names=["ward", "age"]).to_frame(
        False
    )
    draws = underlying("linear slopes", rows, by=["ward", "age"]) - predictor(fit, rows, [])
    at_zero, at_one = draws.reshape(-1, 2, DRAWS)[11:].transpose(1, 0, 2)
    first, second = (
        at_zero / parameter(fit, "sd(ward)"),
        (at_one - at_zero) / parameter(fit, "sd(age|ward)"),
    )
    cor = parameter(fit, "cor(Intercept,age|ward)")
    assert_standard_normal(first)
    assert_standard_normal((second - cor * first) / np.sqrt(1 - cor**2))


@pytest.mark.parametrize("name", ["linear slopes", "series", "combined"])
@pytest.mark.slow
def test_area_moments_are_exact_for_a_linear_model(name):
    rows = people()
    found = table(name, AreaMoments.from_census(fitted(name), rows))
    expected = table(name, Census(rows, sampled="flag"))
    assert_allclose(found[["estimate", "N", "n"]], expected[["estimate", "N", "n"]], atol=1e-9)


@pytest.mark.slow
def test_what_a_table_of_areas_cannot_serve_is_refused():
    rows = people()
    areas = rows.groupby("ward").agg(N=("y", "size"), age=("age", "mean")).assign(year=2019)
    with pytest.raises(InputError, match="'age' varies within areas"):
        table("slopes", AreaMoments.from_census(fitted("slopes"), rows))
    with pytest.raises(InputError, match="cannot serve the slopes"):
        table("slopes", AreaSizes(areas, units="N"))
    with pytest.raises(InputError, match=r"rw2\(year\), which varies within a 'ward'"):
        table("rw2", AreaSizes(areas, units="N"))
    mixed = areas.assign(educ=list("abcd") * 3, sex=list("ffffmmmmffff"))
    with pytest.raises(InputError, match="a row for each combination"):
        table("crossed", AreaMoments(mixed), linked=THERE)


@pytest.mark.parametrize("name", ["series", "slopes", *slow("map", "crossed", "rw1")])
def test_chunks_row_order_and_dask_change_nothing(name, monkeypatch):
    rows = people().query("household in (4, 5)")
    rows.loc[rows.household == 5, "educ"] += "x"
    options = {"linked": "ward"}
    whole = table(name, others(rows), **options)
    rows = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    monkeypatch.setattr(sources, "CHUNK_ROWS", 150)
    monkeypatch.setattr(simulator, "_EFFECT_CELLS", 40 * DRAWS)
    for data in rows, dd.from_pandas(rows, npartitions=2):
        pd.testing.assert_frame_equal(table(name, others(data), **options), whole, rtol=1e-8)


class ByPeople(Sum):
    """The mean of a normal outcome, by way of `Predictor.people`."""

    def add(self, tables, predictor):
        for block in predictor.people():
            np.add.at(tables[0], block.domain, block.count * block.eta)
            np.add.at(tables[1], block.domain, block.count * block.sd**2)


@pytest.mark.parametrize("name", ["series", *slow("linear slopes")])
def test_an_indicator_is_given_the_same_people(name):
    census = others(people()[::9])
    pd.testing.assert_frame_equal(table(name, census, target=ByPeople("mean")), table(name, census))


@pytest.mark.slow
def test_respondents_with_gaps_count_at_their_own_time():
    rows, sample = people(), survey()
    lost = sample.groupby("year").head(1).index
    sample.loc[lost[:2], "educ"], sample.loc[lost[2], "age"] = None, np.nan
    sample.loc[lost[3], "score"] = np.nan
    with pytest.warns(DataWarning):
        fit = fit_to("score ~ age | (1 + age | ward) + educ + ar1(year)", sample)
    for here in rows, rows.query("year == 2019"), rows.query("year == 2015"):
        flagged = fit.estimate(Census(here, sampled="flag")).to_frame()
        rest = fit.estimate(Census(here[~here.flag], includes_sample=False)).to_frame()
        assert (flagged.N == 20).all()
        assert_allclose(rest[["estimate", "N", "n"]], flagged[["estimate", "N", "n"]])


@pytest.mark.slow
def test_a_point_fit_integrates_over_new_slopes_and_times():
    fit = fit_to("score ~ age | (1 + age | ward) + ar1(year)", survey(), method="reml")
    rows = people().query("household == 5")
    found = fit.estimate(others(rows), interval="naive").to_frame()
    expected = fit.predict(rows).groupby([rows.ward, rows.year]).mean()
    assert_allclose(found.estimate, expected)
    time, new = fit.random_effects["year"].estimate[2019], rows.query("ward == 1 and year == 2021")
    own = fit.params["Intercept"] + fit.params["age"] * new.age.mean()
    assert_allclose(found.estimate[1, 2021], own + fit.hyperparams["rho(year)"] ** 2 * time)


@pytest.mark.slow
def test_groups_within_the_areas_may_have_been_surveyed_in_full():
    rows = people().query("year == 2019").eval("home = 100 * ward + household")
    rows.loc[(rows.household == 4) & (rows.sex == "m"), "flag"] = False
    fit = fit_to("score ~ age + (1 + age | ward) + (1 | home)", rows[rows.flag])
    rest = fit.estimate(Census(rows[~rows.flag], includes_sample=False)).to_frame()
    pd.testing.assert_frame_equal(rest, fit.estimate(Census(rows, sampled="flag")).to_frame())
