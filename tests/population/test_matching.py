"""Censuses as they really come: other spellings, gaps, flags that do not tally."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from saeglm import Census, sae_glmm
from saeglm.errors import DataWarning, InputError, InputTypeError, MisfitWarning
from tests.prediction import reference as ref
from tests.prediction.reference import fitted

pytestmark = pytest.mark.filterwarnings("ignore:The survey holds over")


@pytest.fixture
def people():
    return ref.census()


def table(people, fit=None, **options):
    return (fit or fitted()).estimate(Census(people, sampled="flag"), **options).to_frame()


def quick_fit(people, formula=f"y ~ {ref.TERMS}", **options):
    return sae_glmm(formula, people[people["flag"]], seed=1, draws=400, **options)


@pytest.mark.parametrize(
    "spell",
    [float, str, "{:03}".format, " {}".format, "{}.0".format],
    ids=["float", "text", "zeros", "space", "decimal text"],
)
def test_a_code_matches_however_it_is_spelt_and_is_kept_as_typed(spell, people):
    people = people.query("ward <= 20")
    found = table(people.assign(ward=people["ward"].map(spell)))
    assert found.index.tolist() == [spell(ward) for ward in range(1, 21)]
    assert_frame_equal(found.reset_index(drop=True), table(people).reset_index(drop=True))


def test_two_spellings_in_one_table_stay_distinct(people):
    people["ward"] = people["ward"].astype(str).replace({"24": "007"})
    assert table(people).loc[["7", "007"], "sampled"].tolist() == [True, False]


def test_names_match_across_case_spaces_and_unicode_forms(people):
    people = people.query("ward <= 20").assign(ward=lambda t: t["ward"].map("São {:02}".format))
    fit = quick_fit(people)
    other = people["ward"].map(lambda name: unicodedata.normalize("NFD", name.upper()) + " ")
    assert_allclose(table(people.assign(ward=other), fit)["se"], table(people, fit)["se"])


@pytest.mark.parametrize("spell", [lambda k: 10**17 + k, "{:020}".format], ids=["long", "zeros"])
def test_long_codes_are_kept_exactly_in_and_out(spell, people):
    people["ward"] = people["ward"].map(spell)
    wards = quick_fit(people).estimate(Census(people, sampled="flag"))
    codes = [spell(ward) for ward in range(1, 25)]
    assert wards.to_frame().index.tolist() == codes
    assert [line.split(",")[0] for line in wards.to_csv().splitlines()[1:]] == list(map(str, codes))


def test_row_order_and_category_order_change_nothing(people):
    shuffled = people.sample(frac=1, random_state=0).set_axis(np.zeros(len(people), int))
    for name in "ward", "sex", "district":
        levels = [*sorted(set(people[name]), reverse=True), 99 if name == "ward" else "unused"]
        shuffled[name] = pd.Categorical(shuffled[name], levels)
    by = ["district", "sex", "ward"]
    found, expected = table(shuffled, by=by), table(people, by=by)
    assert found.index.tolist() == expected.index.tolist()
    assert_frame_equal(found.reset_index(drop=True), expected.reset_index(drop=True))


def test_ordered_categories_keep_their_order(people):
    people["band"] = pd.cut(30 + 10 * people["age"], [-20, 5, 15, 40, 100])
    bands = fitted().estimate(people, by="band", linked="ward").to_frame()
    assert bands.index.tolist() == people["band"].cat.categories.tolist()
    assert bands["N"].tolist() == people.groupby("band").size().tolist()


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_column_types_change_nothing(dtype, people):
    types = {"sex": dtype, "ward": "Int64", "household": "UInt8", "age": "Float64"}
    found = table(people.astype(types | {"flag": "boolean"}))
    assert_frame_equal(found.reset_index(drop=True), table(people).reset_index(drop=True))


def test_a_census_with_only_some_levels_keeps_the_surveys_encoding(people):
    fit = quick_fit(people, "y ~ center(age) + bs(years, df=4) + sex | ward")
    people["years"] = people["years"].clip(0.6, 2.9)
    people["old"] = people["age"] > 0
    whole = fit.estimate(people, by=["sex", "old"]).to_frame()
    old_men = people.query("sex == 'm' and old and ward != 1")
    with pytest.warns(DataWarning, match="not in the population"):
        part = fit.estimate(Census(old_men, includes_sample=None), by="ward")
    every = fit.estimate(people, by=["sex", "old", "ward"]).to_frame().loc["m", True].drop(1)
    assert_allclose(part.to_frame()["estimate"], every["estimate"])
    assert whole["n"].isna().all()  # The survey has no column "old".


def test_no_surveyed_area_in_the_census(people):
    with pytest.raises(InputError, match=r"No 'ward' code.*has 1, 2, 3.*has 'W1', 'W2'"):
        fitted().estimate(people.assign(ward="W" + people["ward"].astype(str)), linked="ward")


def test_absent_areas_are_listed_with_near_matches(people):
    people["ward"] = people["ward"].map("Ward {}".format).replace({"Ward 3": "Kathmandu"})
    fit = quick_fit(people)
    with pytest.warns(DataWarning, match=r"'Kathmandu' \(near 'Katmandu'\)"):
        wards = fit.estimate(people.replace({"Kathmandu": "Katmandu"}), linked="ward").to_frame()
    assert "Kathmandu" not in wards.index
    assert not wards.loc["Katmandu", "sampled"]


def test_odd_areas_get_sensible_estimates(people):
    people.loc[people["ward"] == 1, "y"] = 0
    people.loc[people["ward"] == 2, "y"] = 1
    people.loc[people["ward"] == 3, "flag"] = True
    people.loc[people["ward"] == 4, "flag"] = ~people["ward"].duplicated()
    people = people[(people["ward"] != 24) | ~people["ward"].duplicated()]
    with pytest.warns(MisfitWarning, match="far from"):
        wards = table(people, quick_fit(people))
    assert wards["estimate"].between(wards["lower"], wards["upper"]).all()
    assert 0 < wards.loc[1, "estimate"] < 0.3 < 0.7 < wards.loc[2, "estimate"] < 1
    assert (wards.loc[[1, 2, 4], "se"] > 0.02).all()
    assert wards.loc[[1, 2, 4], "direct"].notna().all()
    assert wards.loc[[1, 2, 4], "direct_se"].isna().all()
    observed = people.query("ward == 3")["y"].mean()
    assert wards.loc[3, ["estimate", "lower", "upper", "se"]].tolist() == [observed] * 3 + [0]
    assert wards.loc[24, ["N", "lower", "upper"]].tolist() == [1, 0, 1]


def test_respondents_with_missing_values_still_count(people):
    gaps = people.astype({"y": float})
    first, second = people.query("flag and ward == 1").index[:2]
    gaps.loc[first, "y"] = gaps.loc[second, "age"] = np.nan
    with pytest.warns(DataWarning, match="missing"):
        fit = quick_fit(gaps)
    flagged = table(people, fit)
    rest = Census(people[~people["flag"]], includes_sample=False)
    assert_frame_equal(fit.estimate(rest, linked="household").to_frame(), flagged)
    assert flagged["N"].tolist() == people.groupby("ward").size().tolist()
    # The one whose age is missing has a known outcome, and the other is predicted.
    unflagged = people.assign(flag=people["flag"] & ~people.index.isin([first, second]))
    gain = table(people, fit, target="total")
    gain = gain["estimate"] - table(unflagged, fit, target="total")["estimate"]
    predicted = fit.predict(people.loc[[second]], linked="household").item()
    assert gain[1] == pytest.approx(people.loc[second, "y"] - predicted, abs=0.02)
    assert_allclose(gain[1:], 0, atol=1e-9)


def test_a_census_that_numbers_households_its_own_way(people):
    people["household"] += 100
    with pytest.raises(InputError, match="linked='ward'"):
        table(people)
    with pytest.raises(InputError, match="No 'household' code"):
        fitted().estimate(people, linked="household")
    assert table(people, linked="ward")["n"].sum() == people["flag"].sum()
    homes = fitted().estimate(people, linked="ward", by="household").to_frame()
    assert not homes["sampled"].any()
    with pytest.raises(InputError, match="linked='household'"):
        table(people, linked="ward", by="household")


def test_a_region_that_only_the_census_names(people):
    people["province"] = people["ward"] % 2
    expected = people.groupby("province")["flag"].sum()
    assert table(people, by="province")["n"].tolist() == expected.tolist()
    people["old"] = people["age"] > 0
    with pytest.raises(InputError, match=r"'old' is not known.*Give the survey that column"):
        table(people, by="old")


def test_columns_may_have_awkward_names(people):
    names = {"ward": "N", "age": "âge en années", "sex": "C", "district": "estimate"}
    people = people.rename(columns=names)
    fit = quick_fit(people, "y ~ `âge en années` + C | N/household")
    wards = fit.estimate(Census(people, sampled="flag"), by=["estimate", "N"])
    assert wards.to_frame().index.names == ["estimate", "N"]
    assert wards.to_csv().startswith("estimate_key,N_key,estimate,se,")


def test_a_large_sampled_share_points_to_the_flag(people):
    with pytest.warns(DataWarning, match="over 5% of the people in 20 of the areas.*sampled="):
        fitted().estimate(people, linked="ward")


def test_an_area_with_nobody_in_it_is_reported(people):
    with pytest.warns(DataWarning, match="nobody in ward 23"):
        wards = fitted().estimate(
            Census(people.assign(k=(people["ward"] != 23) * 50), count="k"), linked="ward"
        )
    assert 23 not in wards.to_frame().index


def test_the_census_is_not_changed(people):
    table(people, by=["district", "sex"])
    assert_frame_equal(people, ref.census())


def spoilt(people, column, value, rows=3):
    return people.assign(**{column: people[column].astype(object).mask(people.index < rows, value)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="age"), "'age'"),
        (lambda t: t.rename(columns={"ward": "Ward"}), "Did you mean 'Ward'"),
        (lambda t: t.drop(columns="flag"), "'flag'"),
        (lambda t: t[:0], "no rows"),
        (lambda t: pd.concat([t, t["age"]], axis=1), "'age'"),
        (lambda t: spoilt(t[::-1].reset_index(), "sex", "x"), r"'sex'.*'x' \(3 rows\)"),
        (lambda t: spoilt(t[::-1].reset_index(), "age", np.nan), "'age'.* 3 "),
        (lambda t: spoilt(t[::-1].reset_index(), "age", np.inf), "'age'.* 3 "),
        (lambda t: spoilt(t[::-1].reset_index(), "age", "n/a"), "'age'.*'n/a'"),
        (lambda t: spoilt(t, "ward", None), "'ward'.* 3 "),
        (lambda t: spoilt(t, "flag", None), "'flag'.* 3 "),
        (lambda t: spoilt(t, "flag", 2), "'flag' must flag the surveyed"),
        (lambda t: t.assign(flag=t["flag"] & (t["ward"] != 6)), "do not tally.* ward 6"),
        (lambda t: t.assign(flag=t["flag"] | (t["ward"] == 6)), "do not tally.* ward 6"),
        (lambda t: t.assign(flag=t["flag"] | (t["ward"] == 24)), "survey does not have"),
        (lambda t: t[(t["ward"] != 6) | ~t["ward"].duplicated()], "do not tally.* ward 6"),
        (lambda t: t.assign(ward=t["ward"] + 1e17), "lost their last digits"),
    ],
)
def test_a_bad_census_is_named(spoil, message, people):
    with pytest.raises(InputError, match=message):
        table(spoil(people))


@pytest.mark.parametrize(
    ("census", "options", "message"),
    [
        ({}, {"linked": None}, "(?s)linked='ward': .*linked='household': "),
        ({}, {"linked": "wards"}, "Did you mean 'ward'"),
        ({}, {"by": "distrct"}, "Did you mean 'district'"),
        ({}, {"by": ["sex", "sex"]}, "twice"),
        ({}, {"target": "totals"}, "Did you mean 'total'"),
        ({}, {"alpha": 95}, "between 0 and 1"),
        ({}, {"seed": -1}, "seed=-1"),
        ({}, {"interval": "naive"}, "not Bayesian"),
        ({"count": "age"}, {}, "'age' is negative in .* at ward"),
        ({"size": "age"}, {}, "'age' is negative in .* at ward"),
        ({"count": "zero"}, {}, "all its counts are zero"),
        ({"sampled": "flag", "size": "one"}, {}, "survey has no column 'one'"),
        ({"sampled": "flag", "includes_sample": False}, {}, "Give one of the two"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*codes of the survey are not in")
def test_a_bad_request_is_named(census, options, message, people):
    with pytest.raises(InputError, match=message):
        fitted().estimate(
            Census(people.assign(zero=0, one=1), **census), **{"linked": "ward"} | options
        )


def test_flagged_people_must_be_in_the_surveys_domains(people):
    people["district"] = people["district"].replace({"east": "west", "west": "east"})
    with pytest.raises(InputError, match=r"do not tally.*district"):
        table(people, by="district")


def test_a_link_needs_its_column(people):
    with pytest.raises(InputError, match=r"no column 'household'.*linked='ward'"):
        fitted().estimate(people.drop(columns="household"), linked="household")


@pytest.mark.parametrize("population", [3, {"ward": [1]}, np.zeros((2, 2)), pd.Series([1])])
def test_what_is_no_table_is_refused(population):
    with pytest.raises(InputTypeError, match="must be a data frame"):
        fitted().estimate(population)


def test_a_response_that_cannot_be_inverted_is_refused(people):
    fit = quick_fit(people, "np.cbrt(income) ~ age | ward", family="gaussian")
    with pytest.raises(InputError, match="cannot be transformed back"):
        fit.estimate(people)


def test_a_table_too_large_for_memory_is_refused_with_the_remedy(people):
    many = people.sample(260_000, replace=True, random_state=0).assign(person=range(260_000))
    with pytest.raises(InputError, match=r"260,000 domains by 800 draws.*GB.*coarser by="):
        fitted().estimate(many, by="person", linked="ward")
