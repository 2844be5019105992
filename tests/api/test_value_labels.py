"""A labelled column is both its labels and its codes. The reference is the frame of plain codes."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from saeglm import Census, SurveyDesign, direct, fay_herriot, load, read_table, sae_glmm
from saeglm.errors import DataWarning, InputError
from saeglm.formula.build import build_design
from saeglm.io import iter_chunks
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.value_labels import codebooks
from tests.io.rds import labelled, save_rds, vector

pytestmark = pytest.mark.filterwarnings("ignore::saeglm.errors.ApproximationWarning")

LABELS = {
    "ward": {code: f"Ward {chr(91 - code)}" for code in range(1, 11)},
    "water": {1: "piped", 2: "well", 5: "river"},
    "y": {0: "above the line", 1: "below the line"},
    "rooms": {0: "none", 6: "6 or more"},
}


def people(each=24, wards=8):
    rng = np.random.default_rng(3)
    ward = np.repeat(np.arange(1, wards + 1), each)
    table = pd.DataFrame({"ward": ward, "water": rng.choice([1, 2, 5], ward.size)})
    table = table.assign(rooms=rng.integers(0, 7, ward.size), x=rng.normal(size=ward.size))
    return table.assign(y=(table["x"] + ward / 4 - 1 + rng.logistic(size=ward.size) > 0) * 1)


def as_text(table, labels=LABELS):
    spelt = {k: [v.get(c, str(c)) for c in table[k]] for k, v in labels.items() if k in table}
    return table.assign(**spelt)


@pytest.fixture
def read(tmp_path):
    def through_a_file(table, books=LABELS, kind="dta", **options):
        path, labels = tmp_path / f"a.{kind}", {k: v for k, v in books.items() if k in table}
        if kind == "rds":
            columns = {
                name: labelled(values, labels[name]) if name in labels else vector(values.tolist())
                for name, values in table.items()
            }
            save_rds(path, len(table), **columns)
        else:
            getattr(pyreadstat, f"write_{kind}")(table, str(path), variable_value_labels=labels)
        return read_table(path, **options)

    return through_a_file


def fit(formula, data, **options):
    return sae_glmm(formula, data, method="ml", nagq=1, **options)


def encoder(terms, data):
    return build_design(f"y ~ {terms} | ward", data).encoder


def matrix(terms, data, other=None):
    return encoder(terms, data).matrix(data if other is None else other)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("water", "C(water)"),
        ("I(water == 1)", None),
        ("I(2 != water)", None),
        ('I(water == "well")', "I(water == 2)"),
        ('I(water.isin([1, "river"]))', "I(water != 2)"),
        ('np.isin(water, ["piped", 5])', "I(water != 2)"),
        ("I((water == 1) | (x > 1))", None),
        ('I(water >= "well")', "I(water >= 2)"),
        ("I(water.between(2, 4))", None),
        ("I(water == rooms)", None),
        ("I(x * water + 2 ** water)", None),
        ("np.log(water) + center(water)", None),
        ("np.where(water == 5, 0, water)", None),
        ("I(water.astype(float))", None),
        ("I(water.map({1: 0.5, 2: 3, 5: 4}).astype(float))", None),
        ('I(water.str.startswith("w"))', "I(water == 2)"),
        ('I(water.astype(str) == "well")', "I(water == 2)"),
        ("C(water, Treatment(5))", None),
        ('C(water, Treatment("well"))', "C(water, Treatment(2))"),
        ("C(water, Sum)", None),
        ('relevel(water, ref="river")', "C(water, Treatment(5))"),
        ('I((water == 1) + (water != "well"))', "I((water == 1) + (water != 2))"),
        ('C(water, levels=[5, "piped", 2])', "C(water, levels=[5, 1, 2])"),
        ("rooms", None),
        ('I(rooms == "none")', "I(rooms == 0)"),
        ('C(rooms, Treatment("6 or more"))', "C(rooms, Treatment(6))"),
    ],
)
def test_a_term_takes_codes_and_labels_in_both_tables(read, term, plain):
    codes = people()
    survey, reference = read(codes), encoder(plain or term, codes)
    learnt, expected = encoder(term, survey), reference.matrix(codes)
    for census in (survey, codes, as_text(codes)):
        assert_allclose(learnt.matrix(census), expected, atol=1e-12)
    assert_allclose(reference.matrix(survey), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["dta", "sav", "rds"])
def test_codes_and_labels_survive_ordinary_work(read, kind):
    def work(table):
        regions = pd.DataFrame({"rooms": range(7), "large": np.arange(7) > 3})
        table = table[table["x"] > -1].assign(source=lambda t: t["water"]).copy()
        table = pd.concat([table[:50], table[50:]]).merge(regions).sort_values("x").dropna()
        return pickle.loads(pickle.dumps(table.query("x < 2").reset_index()))

    survey = work(read(people(), kind=kind))
    assert survey["water"].cat.categories.tolist() == ["piped", "well", "river"]
    assert_array_equal(
        matrix('I(source == 5) + I(water == "well") + I(rooms == "none")', survey),
        matrix("I(source == 5) + I(water == 2) + I(rooms == 0)", work(people())),
    )


def test_files_with_different_levels_can_be_stacked(read):
    codes = people().sort_values("water", ignore_index=True)
    stacked = pd.concat([read(codes[:60]), read(codes[60:])])
    assert_array_equal(matrix("I(water == 5)", stacked), matrix("I(water == 5)", codes))


def test_a_column_that_has_lost_its_other_side_says_so(read):
    with pytest.warns(DataWarning, match="'water' holds text.*never equals 1"):
        matrix("I((water == 1) | (x > 0))", read(people()).astype({"water": str}))
    with pytest.warns(DataWarning, match="'water' holds numbers.*never equals 'well'"):
        matrix('I(water.isin(["well", 1]))', people())


def estimates(survey, census):
    model = fit("y ~ C(water) + x | ward", survey)
    assert not model.check_population(census).problems
    return model.estimate(census, interval="naive", seed=1).to_frame()


@pytest.fixture(scope="module")
def from_codes():
    return estimates(people(), people(500, wards=10))


@pytest.mark.parametrize(
    ("survey", "census"),
    [("file", "codes"), ("file", "text"), ("file", "file"), ("codes", "file"), ("text", "file")],
)
def test_areas_and_covariates_match_a_census_on_either_side(read, from_codes, survey, census):
    forms = {"file": read, "codes": lambda table: table, "text": as_text}
    sample, population = people(), people(500, wards=10).drop(columns="y")

    found = estimates(forms[survey](sample).assign(y=sample["y"]), forms[census](population))
    expected = from_codes
    if census != "codes":
        expected = expected.rename(LABELS["ward"])
    found = found.loc[expected.index]
    assert_array_equal(found[["n", "N"]], expected[["n", "N"]])
    assert_allclose(found["estimate"], expected["estimate"], atol=1e-4)


def test_a_census_file_is_read_in_chunks_with_both_sides(read, tmp_path):
    read(people())
    chunks = list(iter_chunks(tmp_path / "a.dta", ["water", "rooms"], rows=100))
    found = [matrix('I(water == 5) + I(rooms == "none")', read(people()), c) for c in chunks]
    assert_array_equal(np.vstack(found), matrix("I(water == 5) + I(rooms == 0)", people()))
    assert codebooks(chunks[1]) == {"rooms": LABELS["rooms"]}


def test_a_fit_keeps_both_sides_when_saved(read, tmp_path):
    formula = 'y ~ C(water, Treatment(2)) + I(rooms == "none") | ward'
    model = fit(formula, read(people()))
    model.save(tmp_path / "fit.saeglm")
    again = load(tmp_path / "fit.saeglm")
    assert again.params.index[1] == "C(water, Treatment(2))[T.piped]"
    for census in (people(500), as_text(people(500))):
        found, expected = (
            m.estimate(Census(census), interval="naive", seed=1) for m in (again, model)
        )
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def matches(known, other):
    return CodeMatcher(known).match(other)[-1].tolist()


def test_two_files_that_number_or_word_their_areas_differently(read):
    codes = pd.DataFrame({"ward": [1, 2, 3]})
    survey = read(codes, {"ward": {1: "Hill", 2: "Port", 3: "Vale"}})
    assert matches(survey, read(codes, {"ward": {1: "Bay", 2: "HILL", 3: "Port"}})) == [-1, 0, 1]
    assert matches(survey, read(codes, {"ward": {1: "Hill", 2: "Port"}})) == [0, 1, 2]
    with pytest.warns(DataWarning, match="by its codes.*3 is 'Vale' and 'Val'"):
        assert matches(survey, read(codes, {"ward": {1: "Hill", 2: "Port", 3: "Val"}})) == [0, 1, 2]


def test_a_labelled_dummy_matches_booleans(read):
    dummy = read(pd.DataFrame({"urban": [0, 1]}), {"urban": {1: "town"}})
    assert matches(dummy, pd.DataFrame({"urban": [True, False]})) == [1, 0]


def test_a_name_that_two_provinces_use(read):
    codes = pd.DataFrame({"province": [1, 2, 2], "ward": [11, 21, 22]})
    labels = {"ward": {11: "Central", 21: "Central", 22: "East"}}
    survey = read(codes, labels)
    assert survey["ward"].tolist() == ["Central (11)", "Central (21)", "East"]
    for census in (codes, as_text(codes, labels), survey.astype(str)):
        assert matches(survey, census[::-1]) == matches(census, survey[::-1]) == [2, 1, 0]


def test_labels_that_are_numbers_come_before_codes(read):
    survey = read(pd.DataFrame({"ward": [1, 2, 3]}), {"ward": {1: "2", 2: "3", 3: "10"}})
    assert matches(survey, pd.DataFrame({"ward": [10, 2, 3]})) == [2, 0, 1]
    with pytest.warns(DataWarning, match="labels that are numbers.*labels=False"):
        matches(survey, pd.DataFrame({"ward": [1, 2, 3]}))


def test_one_is_the_success_of_a_labelled_outcome(read):
    codes = people()
    design = build_design("y ~ x | ward", read(codes))
    assert design.response.success == "1 (below the line)"
    assert_array_equal(design.problem.y, codes["y"].to_numpy()[design.order])
    with pytest.warns(DataWarning, match="1 is the success, but its label is 'No'"):
        design = build_design("y ~ x | ward", read(codes, {"y": {0: "Yes", 1: "No"}}))
    assert design.problem.y.sum() == codes["y"].sum()
    yes_no = read(codes.assign(y=2 - codes["y"]), {"y": {1: "Yes", 2: "No"}})
    assert build_design("y ~ x | ward", yes_no).problem.y.sum() == codes["y"].sum()


def test_direct_estimates_join_covariates_that_have_codes(read):
    codes = people()
    shares = direct("y", SurveyDesign(read(codes)), by="ward")
    expected = codes.groupby("ward")["y"].mean()
    assert_allclose(shares.to_frame()["estimate"][list(LABELS["ward"].values())[:8]], expected)
    areas = pd.DataFrame({"ward": range(1, 9), "z": np.arange(8.0) ** 2})
    found, plain = (
        fay_herriot("y ~ z", given, covariates=areas).params
        for given in (shares, direct("y", SurveyDesign(codes), by="ward"))
    )
    assert_allclose(found, plain, rtol=1e-6)
    with pytest.raises(InputError, match=r"has the categories.*labels=False"):
        direct("water", SurveyDesign(read(codes)))


@pytest.mark.parametrize(
    ("values", "labels", "levels"),
    [
        (range(1, 5), {1: "a", 2: "b", 3: "c", 4: "c"}, ["a", "b", "c (3)", "c (4)"]),
        (range(1, 5), {1: "a", 2: "b", 4: "d"}, ["a", "b", "3", "d"]),
        ([1, 2, 3, 96], {1: "a", 2: "b", 96: "other"}, ["a", "b", "3", "other"]),
        ([1, 2, 9], {1: "1. Tap", 2: "2. Well", 9: "9. DK"}, ["1. Tap", "2. Well", "9. DK"]),
        ([1, 2], {1: "Region 1", 2: "Region 2"}, ["Region 1", "Region 2"]),
        (range(4), {0: "none", 1: "1", 2: "2", 3: "3+"}, None),
        (range(1, 4), {1: "1 year", 2: "2 years", 3: "3 years"}, None),
        (range(1, 6), {1: "disagree", 5: "agree"}, None),
        ([0, 1, 2, 3, 8, 9], {0: "none", 8: "Don't know", 9: "Refused"}, None),
        ([0.5, 1, 2], {1: "one", 2: "two"}, None),
    ],
)
def test_categories_are_told_from_measurements(read, values, labels, levels):
    column = read(pd.DataFrame({"v": values}), {"v": labels})["v"]
    assert column.tolist() == (levels or list(values))
    assert isinstance(column.dtype, pd.CategoricalDtype) == bool(levels)


def test_a_label_can_be_named_as_missing(read):
    table = read(people(), na_values=["river", "none"])
    assert table["water"].cat.categories.tolist() == ["piped", "well"]
    assert_array_equal(table["rooms"].isna(), people()["rooms"] == 0)


@pytest.mark.parametrize(("flag", "label"), [(9998, "écarté"), (-9, "sem resposta"), (7, "DK")])
def test_a_flag_among_measurements_draws_a_warning_where_it_would_count(read, flag, label):
    codes = people()
    codes.loc[::16, "rooms"] = flag
    labels = {"rooms": {**LABELS["rooms"], flag: label}}
    table = read(codes, labels).merge(pd.DataFrame({"ward": range(9), "z": range(9)}))
    calls = [
        lambda: direct("rooms", SurveyDesign(table)),
        lambda: build_design("y ~ rooms | ward", table),
        lambda: build_design("np.abs(rooms) ~ x | ward", table, family="gaussian"),
        lambda: matrix("I(rooms > 3)", people(), table),
    ]
    for call in calls:
        with pytest.warns(DataWarning, match=f"'rooms'.* 12 rows.*{flag} \\('{label}'\\)"):
            call()
    matrix(f"x + np.where(rooms == {flag}, 0, rooms)", table)
    matrix("C(rooms)", table)
    matrix("rooms", table[table["rooms"] != flag])
    matrix("rooms", read(codes, labels, labels=False))


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["Not poor", "Poor"], 'with I(y == "Poor") ~ ...'),
        (["Non-poor", "Poor"], 'with I(y == "Poor") ~ ...'),
        (["Above", "Below"], 'with I(y == "Above") ~ ... or I(y == "Below") ~ ...'),
        ([1, 2], "with I(y == 1) ~ ... or I(y == 2) ~ ..."),
    ],
)
def test_advice_does_not_guess_the_success(values, advice):
    table = people().assign(y=lambda t: np.array(values)[t["y"]])
    with pytest.raises(InputError) as caught:
        build_design("y ~ x | ward", table)
    assert advice in str(caught.value)
    assert '== "No' not in str(caught.value)
