"""Area codes as surveys and censuses spell them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, fay_herriot
from saeglm.errors import DataWarning, InputError
from tests.api.cases import (
    AREAS,
    CENSUS,
    METHODS,
    SURVEY,
    area_fit,
    assert_same_numbers,
    direct_table,
    fit,
    wards,
)
from tests.results.surveys import fit_by, quietly

NAMES = dict(
    enumerate(["Abé", "Bay", "Côte", "Dale", "Éze", "Fen", "Glen", "Hill", "Ise", "Jura"], 1)
)


def recoded(frame, spell):
    return frame.assign(ward=frame.ward.map(spell))


@pytest.fixture(scope="module")
def expected():
    """The estimates of the surveyed wards, which involve no simulation."""
    return wards(fit())[["estimate", "n", "N"]][:8]


@pytest.mark.parametrize("spell", [float, str, "{:03d}".format, " {}".format, "{}.0".format])
def test_a_number_is_one_ward_in_any_spelling(spell, expected):
    table = wards(fit(), recoded(CENSUS, spell))
    assert table.index.tolist() == [spell(code) for code in range(1, 11)]
    assert_same_numbers(table[list(expected)][:8], expected)
    joined = area_fit(
        AREAS[["ward", "income", "v"]], covariates=recoded(AREAS, spell)[["ward", "age", "sex"]]
    )
    assert_same_numbers(joined.params, area_fit().params)


@pytest.mark.parametrize(
    "spell", [str.upper, " {} ".format, lambda name: unicodedata.normalize("NFD", name)]
)
def test_a_name_is_one_ward_in_any_case_spacing_or_normal_form(spell, expected):
    table = wards(fit(recoded(SURVEY, NAMES)), recoded(recoded(CENSUS, NAMES), spell))
    surveyed = [spell(NAMES[code]) for code in range(1, 9)]
    assert_same_numbers(table.loc[surveyed, list(expected)], expected)


@pytest.mark.parametrize("twins", [("7", "007"), ("Hill", "HILL")])
def test_spellings_that_one_table_tells_apart_stay_distinct(twins, expected):
    codes = {code: str(code) for code in range(1, 11)} | dict(zip((7, 8), twins, strict=True))
    table = wards(fit(recoded(SURVEY, codes)), recoded(CENSUS, codes))
    assert_same_numbers(table.loc[list(twins), list(expected)], expected.loc[[7, 8]])
    assert_same_numbers(
        direct_table(recoded(SURVEY, codes)).loc[list(twins)], direct_table().loc[[7, 8]]
    )


def test_no_surveyed_area_in_the_census_is_an_error_that_shows_both():
    with pytest.raises(InputError, match=r"No 'ward' code.*1, 2, 3.*'Abé', 'Bay'"):
        wards(fit(), recoded(CENSUS, NAMES))
    with pytest.raises(InputError, match=r"No 'ward' code.*1, 2, 3.*'Abé', 'Bay'"):
        area_fit(
            AREAS[["ward", "income", "v"]], covariates=recoded(AREAS, NAMES)[["ward", "age", "sex"]]
        )


def test_a_surveyed_area_absent_from_the_census_informs_the_fit_and_is_listed(expected):
    with pytest.warns(DataWarning, match=r"1 of the 8.*'Glen' \(near 'Glenn'\)"):
        table = wards(fit(recoded(SURVEY, NAMES)), recoded(CENSUS, NAMES | {7: "Glenn"}))
    assert not table.sampled["Glenn"]
    assert table.estimate["Hill"] == pytest.approx(expected.estimate[8])


def test_a_code_means_something_only_within_its_parent():
    formula = "income ~ age | ward/household"
    restarting = fit(SURVEY, formula)
    unique = fit(SURVEY.assign(household=SURVEY.ward * 100 + SURVEY.household), formula)
    assert dict(restarting.ngroups) == {"ward": 8, "household": 32}
    assert_same_numbers(restarting.random_effects["household"], unique.random_effects["household"])


def test_cost_follows_the_pairs_that_occur():
    """A table of every ward by every household would have 800 million cells."""
    rng = np.random.default_rng(0)
    home = np.arange(80_000) // 2
    data = pd.DataFrame({"ward": home // 2, "household": home, "income": rng.normal(size=80_000)})
    assert fit(data, "income ~ 1 | ward/household").ngroups.tolist() == [20_000, 40_000]


@pytest.mark.parametrize("spell", [lambda code: 10**18 + code, lambda code: f"00{10**18 + code}"])
def test_long_codes_are_kept_exactly_in_and_out(spell, expected, tmp_path):
    recoded(CENSUS, spell).to_csv(tmp_path / "census.csv", index=False)
    codes, fitted = [spell(code) for code in range(1, 11)], fit(recoded(SURVEY, spell))
    assert fitted.random_effects["ward"].index.tolist() == codes[:8]
    assert wards(fitted, recoded(CENSUS, spell)).index.tolist() == codes
    assert direct_table(recoded(SURVEY, spell)).index.tolist() == codes[:8]
    by_area = fay_herriot("income ~ 1", recoded(AREAS, spell), vardir="v", area="ward")
    assert by_area.estimate().to_frame().index.tolist() == codes[:8]
    fitted.estimate(tmp_path / "census.csv", interval="naive").to_csv(tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype={"ward": str})
    assert written.ward.tolist() == list(map(str, codes))
    assert_same_numbers(written.estimate[:8], expected.estimate)


def test_long_codes_that_became_floats_are_refused():
    with pytest.raises(InputError, match=r"'ward'.*lost their last digits"):
        fit(recoded(SURVEY, lambda code: 1e17 + 64 * code))


def test_the_order_of_rows_and_of_levels_changes_no_number():
    def shuffled(frame):
        frame = frame.sample(frac=1, random_state=0)
        return frame.assign(ward=pd.Categorical(frame.ward, range(12, 0, -1)))

    census = shuffled(CENSUS).assign(sex=lambda d: pd.Categorical(d.sex, ["m", "f"]))
    for found, expected in [
        (wards(fit(shuffled(SURVEY)), census), wards(fit())),
        (direct_table(shuffled(SURVEY)), direct_table()),
        (area_fit(shuffled(AREAS)).estimate().to_frame(), area_fit().estimate().to_frame()),
    ]:
        assert_same_numbers(found.loc[expected.index.tolist()], expected)
    other_reference = fit(SURVEY.assign(sex=pd.Categorical(SURVEY.sex, ["m", "f"])))
    assert other_reference.params["sex[T.f]"] == pytest.approx(-fit().params["sex[T.m]"], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_areas_of_one_person_all_zeros_all_ones_or_fully_enumerated(method):
    data = SURVEY.drop(SURVEY.index[SURVEY.ward == 1][1:])
    data = data.assign(y=np.select([data.ward == 2, data.ward == 3], [0, 1], data.y))
    data = data.assign(income=data.y.astype(float), seen=True)
    census = pd.concat([data, CENSUS[CENSUS.ward != 4][::10].assign(seen=False)])
    fitted = fit_by(method, data, "age | ward")
    options = {} if hasattr(fitted, "posterior") else {"replicates": 20}
    table = quietly(fitted.estimate, Census(census, sampled="seen"), **options).to_frame()

    whole, rest = table.loc[4], table.drop(4)
    observed = data.y[data.ward == 4].mean()
    assert whole[["estimate", "lower", "upper", "se"]].tolist() == pytest.approx(
        [observed] * 3 + [0]
    )
    assert ((rest.lower <= rest.estimate) & (rest.estimate <= rest.upper) & (rest.se > 0)).all()
    assert (rest.lower < rest.upper).all()
    assert 0 < rest.estimate[2] < 0.3 < 0.7 < rest.estimate[3] < 1
    assert rest.se[1] > rest.se[[5, 6, 7, 8]].max()


def test_a_census_count_below_the_sample_size_names_the_area():
    short = pd.concat([SURVEY[SURVEY.ward != 5], SURVEY[SURVEY.ward == 5][:12]])
    with pytest.raises(InputError, match=r"ward 5\b.*12.*20"):
        wards(fit(), Census(short.assign(seen=True).drop(columns="household"), sampled="seen"))
