"""What a population's counts say: impossible ones, absent areas, summed rows, few clusters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from saeglm import AreaMoments, AreaSizes, Census, sae_glmm
from saeglm.errors import ApproximationWarning, DataWarning, InputError, InputTypeError
from saeglm.population import sources
from tests.prediction import reference as ref
from tests.prediction.reference import fitted

pytestmark = pytest.mark.filterwarnings("ignore:The survey holds over")


@pytest.fixture
def people():
    return ref.census()


@pytest.fixture
def cells(people):
    return people.groupby(["ward", "sex"]).agg(age=("age", "mean"), n=("y", "size")).reset_index()


def test_a_census_below_its_sample_is_refused_unless_it_is_of_other_people(cells):
    cells.loc[cells["ward"] == 5, "n"] = 2
    with pytest.raises(InputError, match=r"own count at ward 5: the first has 4.*sample=None"):
        fitted().estimate(Census(cells, count="n"))
    assert "ward 5" in fitted().check_population(Census(cells, count="n")).problems[0]
    other = Census(cells, count="n", includes_sample=None)
    assert fitted().estimate(other).to_frame().loc[5, "N"] == 4
    assert not fitted().check_population(other).problems


@pytest.mark.parametrize("model", ["trials", "exposure"])
def test_so_is_one_with_too_few_trials_or_person_years(model, people):
    with pytest.raises(InputError, match="below the survey's own count"):
        fitted(model).estimate(people.groupby("ward").head(3), linked="ward")


@pytest.mark.parametrize("includes_sample", [True, False, None])
@pytest.mark.parametrize("whole", [1, 100])
@pytest.mark.parametrize("within", ["ward", "nation"])
def test_shares_are_not_counts(includes_sample, whole, within, cells):
    cells["n"] *= whole / cells.assign(nation=0).groupby(within)["n"].transform("sum")
    census = Census(cells.round({"n": 4}), count="n", includes_sample=includes_sample)
    with pytest.raises(InputError, match=f"'n' adds up to {whole}.*shares and not counts"):
        fitted().estimate(census)
    assert "shares and not counts" in fitted().check_population(census).problems[0]


def test_nor_are_they_sizes():
    table = pd.DataFrame({"ward": [1, 2, 3], "N": [30.5, 35, 34.5], "age": 0, "sex[T.m]": 0.5})
    for population in AreaSizes(table, units="N"), AreaMoments(table):
        with pytest.warns(DataWarning), pytest.raises(InputError, match="shares and not counts"):
            fitted().estimate(population)


def test_an_area_absent_from_the_rest_is_left_out_unless_its_count_is_zero(cells):
    cells["n"] *= 100
    whole = fitted().estimate(Census(cells, count="n", includes_sample=False)).to_frame()
    cells.loc[cells["ward"] == 2, "n"] = 0
    rest = Census(cells[cells["ward"] != 1], count="n", includes_sample=False)
    with pytest.warns(DataWarning, match="left out of the estimates: ward 1. .*count of 0"):
        wards, nation = (fitted().estimate(rest, by=by).to_frame() for by in ("ward", []))
    assert_frame_equal(wards.loc[3:], whole.loc[3:])
    assert wards.index[0] == 2
    assert wards.loc[2, ["estimate", "se"]].tolist() == [wards.loc[2, "direct"], 0]
    assert nation[["n", "N"]].sum().tolist() == wards[["n", "N"]].sum().tolist()


def test_it_was_surveyed_in_full_if_the_others_nearly_were(cells):
    rest = Census(cells[cells["ward"] != 1].assign(n=1), count="n", includes_sample=False)
    with pytest.warns(DataWarning, match="surveyed in full: ward 1"):
        assert fitted().estimate(rest).to_frame().loc[1, "se"] == 0


@pytest.mark.parametrize(
    ("model", "column"), [("exposure", "years"), ("offset", "years"), ("trials", "games")]
)
@pytest.mark.filterwarnings("ignore:The population does not say how many")
def test_a_table_of_sums_gives_the_answer_of_its_people(model, column, people):
    rows = pd.concat([people.drop(columns="household").assign(age=0.0)] * 8)
    table = rows.groupby(["ward", "age", "sex"])[column].sum().reset_index()
    table["log_years"] = np.log(table[column])
    expected, found, streamed = (
        fitted(model).estimate(each, target="total") for each in (rows, table, iter([table]))
    )
    assert "sum over many people" in repr(found)
    assert "sum over many people" not in repr(expected)
    assert_frame_equal(streamed.to_frame(), found.to_frame())
    assert_allclose(found.to_frame()["estimate"], expected.to_frame()["estimate"])
    # Both have the same effects, and the noise of 800 draws of the outcomes differs.
    assert_allclose(found.to_frame()["se"], expected.to_frame()["se"], rtol=0.05)


def test_doubtful_sums_are_queried(people):
    rows = pd.concat([people.drop(columns="household")] * 3).eval("years = 10 * years")
    with pytest.warns(DataWarning, match="If each row is one person"):
        fitted("exposure").estimate(rows)
    fitted("exposure").estimate(Census(rows.assign(one=1), count="one"))
    table = people.groupby(["ward", "sex"]).agg(years=("years", "sum"), n=("y", "size"))
    with pytest.warns(DataWarning, match="If it is their sum, leave count= out"):
        fitted("exposure").estimate(Census(table.reset_index().assign(age=0), count="n"))


@cache
def clustered():
    """12 areas of 4 or 30 clusters of 40 people. 10 people are surveyed in 0 to 4 clusters."""
    rng, number = np.random.default_rng(1), np.tile([4, 4, 30], 4)
    cluster = np.arange(number.sum()).repeat(40)
    area = np.arange(12).repeat(number)[cluster]
    people = pd.DataFrame({"ward": area, "household": cluster, "k": number[area]})
    # Every cluster has the same mix of people, which a census without clusters cannot show.
    people = people.assign(age=np.arange(len(area)) % 5 - 2.0, sex=np.resize(["f", "m"], len(area)))
    people["score"] = rng.normal(0.2 * people["age"] + rng.normal(size=number.sum())[cluster])
    rank = cluster - (number.cumsum() - number)[area]
    people["flag"] = (rank < (area + 1) % 5) & (np.arange(len(area)) % 40 < 10)
    options = {"family": "gaussian", "seed": 1, "draws": ref.DRAWS}
    return people, sae_glmm(f"score ~ {ref.TERMS}", people[people["flag"]], **options)


@pytest.mark.parametrize("by", [["ward"], ["ward", "sex"]])
@pytest.mark.parametrize("sampled", ["flag", None])
def test_a_number_of_clusters_gives_the_answer_of_a_census_that_names_them(by, sampled):
    people, fit = clustered()
    outcomes = ref.simulate("gaussian", people, fit=fit)
    if sampled:
        outcomes = ref.with_observed("gaussian", people, outcomes)
    found = fit.estimate(
        Census(people.drop(columns="household"), sampled=sampled, groups="k"), by=by
    )
    ref.assert_same_distribution(found, ref.means("gaussian", people, outcomes, by))


def test_area_moments_and_sizes_take_the_number_too():
    people, fit = clustered()
    outcomes = ref.with_observed("gaussian", people, ref.simulate("gaussian", people, fit=fit))
    expected, numbers = ref.means("gaussian", people, outcomes), people.groupby("ward")["k"].first()
    moments = AreaMoments.from_census(fit, Census(people, groups=numbers))
    ref.assert_same_distribution(fit.estimate(moments), expected)
    sizes = AreaSizes(numbers.to_frame(), groups="k", group_size=40)
    wards, clusters = (fit.estimate(sizes, by=by).to_frame() for by in ("ward", "household"))
    assert wards["N"].tolist() == (40 * numbers).tolist()
    assert (clusters["N"] == 40).all()
    assert (clusters["se"] > 0).all()
    assert_allclose(clusters["estimate"].groupby("ward").mean(), wards["estimate"])
    error = (wards["estimate"] - expected.mean(axis=1)) / wards["se"]
    assert error.abs().max() < 4.5 * np.sqrt(2 / ref.DRAWS)


def test_the_number_works_in_any_order_streamed_and_on_dask(monkeypatch):
    people, fit = clustered()
    people = people.drop(columns="household")
    expected = fit.estimate(Census(people, sampled="flag", groups="k")).to_frame()
    numbers, mixed = people.groupby("ward")["k"].first(), people.sample(frac=1, random_state=0)
    monkeypatch.setattr(sources, "CHUNK_ROWS", 2500)
    dask = pytest.importorskip("dask.dataframe")
    for data in iter([mixed[:900], mixed[900:]]), dask.from_pandas(mixed, 2, sort=False):
        found = fit.estimate(Census(data, sampled="flag", groups=numbers))
        assert_frame_equal(found.to_frame(), expected)


def test_few_clusters_draw_a_warning_where_they_would_matter():
    people, fit = clustered()
    people = people.drop(columns="household")
    sizes = AreaSizes(people.groupby("ward").size().to_frame("N"), units="N")
    for population in people, AreaMoments.from_census(fit, people), sizes:
        with pytest.warns(ApproximationWarning, match="how many 'household' groups.*groups="):
            fit.estimate(population)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (2, "too small at ward 2: it is 2, and the survey has 3"),
        (4.5, "Round them"),
        (0, "positive"),
        ("uneven", "differs between the rows of an area"),
        ({0: 4}, "no value for 1, 2"),
        ([4, 4], "must be a number"),
    ],
)
def test_a_bad_number_of_clusters_is_named(groups, message):
    people, fit = clustered()
    people = people.drop(columns="household").eval("uneven = 10 + age")
    with pytest.raises((InputError, InputTypeError), match=message):
        fit.estimate(Census(people, groups=groups))


def test_a_census_that_names_its_clusters_takes_no_number(people):
    with pytest.raises(InputError, match="Leave groups= out"):
        fitted().estimate(Census(people, sampled="flag", groups=14))
