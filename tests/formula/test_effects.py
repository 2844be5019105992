"""From the terms right of the bar to a problem's terms and their keys."""

import numpy as np
import pandas as pd
import pytest

from saeglm import SAEGLMM, SurveyDesign, priors
from saeglm.errors import DataWarning, InputError, ModelError
from saeglm.formula.build import build_design
from saeglm.formula.prior_setup import resolve_priors
from saeglm.formula.rules import reading_stored
from saeglm.formula.stored import check_stored_formula
from tests.results.surveys import survey

RNG = np.random.default_rng(0)
DATA = survey().assign(
    year=RNG.choice([2010, 2011, 2013, 2014], 360),
    agent=RNG.integers(0, 100, 360),
    house=np.arange(360) // 5,
    row=np.arange(360),
)
DATA["of_ward"] = RNG.gamma(4, size=12)[DATA.ward.astype(int)]
DATA["final"] = DATA.of_ward * DATA.w
RING = pd.DataFrame({"a": range(14), "b": np.roll(range(14), 1)})  # Two more than the survey has.


def build(terms, data=DATA, left="y ~ age", **options):
    if any(name in terms for name in ("bym2(", "icar(", "sar(")):
        options.setdefault("neighbours", RING)
    return build_design(f"{left} | {terms}", data, **options)


def arrays(design):
    problem = design.problem
    of_groups = [(each.rows, each.weight, each.values) for each in problem.groupings]
    return problem.y, problem.x, problem.weight, of_groups


@pytest.mark.parametrize(
    ("terms", "labels", "sizes"),
    [
        ("ward + year + ward:year", "ward + year + ward:year", [12, 4, 48]),
        ("ward:sex/household", "ward:sex/household", [24, 141]),
        ("bym2(ward)/household + rw2(year)", "bym2(ward)/household + rw2(year)", [14, 72, 5]),
        ("sar(ward) + ar1(year):sex", "sar(ward) + sex:ar1(year)", [14, 10]),
        ("(1 | icar(ward) + ward:rw1(year))", "icar(ward) + ward:rw1(year)", [14, 60]),
        ("(age | ward)/household", "(1 + age | ward)/household", [12, 72, 12]),
        (
            "(sex | ward/year)",
            "(1 + sex[T.m] | ward) + (1 + sex[T.m] | ward:year)",
            [12, 12, 48, 48],
        ),
        ("(0 + age | ward) + year + ward", "(1 + age || ward) + year", [12, 12, 4]),
        ("bym2(ward) + (0 + age | ward)", "bym2(ward) + (0 + age | ward)", [14, 12, 12]),
    ],
)
def test_each_row_finds_its_own_codes_in_any_order(terms, labels, sizes):
    design = build(terms, survey_weights="final" if "/" in terms else None)
    assert " + ".join(term.label for term in design.problem.terms) == labels
    assert [len(keys) for keys in design.keys] == sizes
    rows = DATA.iloc[design.order]
    for grouping, keys in zip(design.problem.groupings, design.keys, strict=True):
        assert grouping.size == len(keys.drop_duplicates())
        assert (keys.iloc[grouping.rows].to_numpy() == rows[list(keys)].to_numpy()).all()
    shuffled = DATA.sample(frac=1, random_state=1)
    again = build(terms, shuffled, survey_weights=design.options["survey_weights"])
    np.testing.assert_equal(arrays(again), arrays(design))


@pytest.mark.parametrize("terms", ["house + ward", "(1 | ward) + ward:house", "(1 || ward/house)"])
def test_one_chain_is_one_term_however_it_is_written(terms):
    design = build(terms)
    assert design.problem.is_nested
    np.testing.assert_equal(arrays(design), arrays(build("ward/house")))


def test_both_spellings_mix():
    design = build("rw1(year)", left="y ~ age + (1 + age || ward)")
    assert [term.label for term in design.problem.terms] == ["(1 + age || ward)", "rw1(year)"]


def test_another_table_gets_the_surveys_slope_covariates():
    design = build("(center(years) + sex | ward)")
    assert design.population_columns == ("age", "years", "sex")
    slopes = design.encode(pd.DataFrame({"age": [1, 2], "years": [0, 3], "sex": "m"})).slopes
    assert list(slopes) == [each.name for each in design.problem.groupings[1:]]
    np.testing.assert_allclose(slopes["center(years)|ward"], [0, 3] - DATA.years.mean())
    np.testing.assert_equal(slopes["sex[T.m]|ward"], [1, 1])


def test_a_saved_file_runs_no_code_in_a_slope_and_opens_no_other_file(tmp_path):
    formula = "y ~ age + (1 + eval('age') | ward)"
    with pytest.raises(InputError, match="loading runs no other code"):
        check_stored_formula(formula, DATA)
    RING.to_csv(path := tmp_path / "map.csv", index=False)
    with reading_stored():
        with pytest.raises(InputError, match="loading runs no other code"):
            build_design(formula, DATA)
        with pytest.raises(ValueError, match="not a table"):
            build("bym2(ward)", neighbours=str(path))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ward + ward", "is repeated"),
        ("ward:year + sex + year:ward", "Write it once"),
        ("icar(ward) + ward", r"write bym2\(ward\)"),
        ("ward + (age | ward)", r"write \(0 \+ x \| ward\)"),
        ("ward/year + rw1(year)", r"as ward \+ ward:year"),
        ("ward:rw2(year)", r"Use ward:rw1\(year\)"),
        ("year:bym2(ward)", r"year \+ bym2\(ward\)"),
        ("ward/ar1(year)", r"ward:ar1\(year\)"),
        ("student(ward, df=0.5)", "df is a number of at least 1"),
        ("student(ward, 4)", "Cannot read student"),
        ("year:student(ward)", "Cannot read year:student"),
        ("ward/student(household)", "student.ward:household."),
        ("bym(ward)", "no kind of effect.*'bym2'"),
        ("ward * year", r"ward \+ year \+ ward:year"),
        ("(age | bym2(ward))", "a term of their own"),
        ("bym2(ward) + icar(house)", "one spatial term"),
        ("ward +", "lacks a grouping"),
    ],
)
def test_terms_that_cannot_work_are_refused_with_the_nearest_that_can(terms, message):
    with pytest.raises(InputError, match=message):
        build(terms)


def test_a_map_and_a_spatial_term_come_together():
    with pytest.raises(InputError, match="needs a map"):
        build("bym2(ward)", neighbours=None)
    with pytest.raises(InputError, match=r"no spatial term.*bym2\(ward\)"):
        build("ward", neighbours=RING)
    with pytest.raises(InputError, match="after the bar"):
        build("ward", left="y ~ rw1(year)")


@pytest.mark.parametrize(
    ("left", "terms", "message"),
    [
        ("y ~ age", "ward:household + house + year", "into the same groups"),
        ("y ~ year", "ward + rw2(year)", "free linear trend"),
        ("y ~ C(year)", "ward + rw1(year)", "each of the 4 groups"),
        ("y ~ age", "(of_ward | ward)", "never varies within a 'ward'"),
        ("y ~ age:C(ward)", "(0 + age | ward)", "its own slope"),
        ("y ~ age", "(age + I(2 * age) | ward)", "In the slopes of"),
        ("y ~ age", "house:rw1(of_house)", "single time"),
        ("I(y * (year == 2014)) ~ age", "rw2(year)", "Separation: the linear trend"),
    ],
)
def test_effects_that_the_data_cannot_tell_are_refused(left, terms, message):
    with pytest.raises(ModelError, match=message):
        resolve_priors(build(terms, DATA.assign(of_house=DATA.house % 3), left))


def test_one_gaussian_row_a_group_will_do_only_if_no_effect_is_independent():
    areas = DATA.groupby("ward").head(1)
    for terms in ("icar(ward)", "rw1(ward)"):
        resolve_priors(build(terms, areas, "income ~ 1", family="gaussian"))
    with pytest.raises(ModelError, match="residual variance"):
        build("bym2(ward)", areas, "income ~ 1", family="gaussian")
    visits = DATA.groupby("house").head(2).assign(visit=[0, 1] * 72)
    with pytest.raises(ModelError, match="as many effects as it has rows"):
        build("(visit | house)", visits, "income ~ 1", family="gaussian")


def test_a_crossed_term_needs_only_groups_enough_of_its_own():
    data = DATA.assign(three=DATA.row % 3)
    resolve_priors(build("ward + year + three", data, "income ~ age", family="gaussian"))
    design = build("(age | ward) + sex", data, "income ~ age", family="gaussian")
    with pytest.raises(ModelError, match="'sex' variance is improper"):
        resolve_priors(design)
    resolve_priors(design, {"sex": priors.HalfStudentT(3, 1)})


def weights_by_row(design, *names):
    """Those of the rows and of their groups, in the order of the table."""
    found = {each.name: each.weight[each.rows] for each in design.problem.groupings}
    return np.array([design.problem.weight, *map(found.get, names)])[:, design.order.argsort()]


@pytest.mark.parametrize("weights", ["final", {"ward": "of_ward", "household": "w"}])
@pytest.mark.parametrize(
    ("terms", "lower"),
    [
        ("rw1(year) + agent + ward/household", "household"),
        ("ward:household + agent + ward", "ward:household"),
    ],
)
def test_weights_go_down_the_sampling_units_wherever_they_stand(terms, lower, weights):
    alone = build("ward/household", survey_weights=weights)
    design = build(terms, survey_weights=weights)
    expected = weights_by_row(alone, "ward", "household")
    np.testing.assert_allclose(weights_by_row(design, "ward", lower), expected, rtol=1e-12)
    assert (weights_by_row(design, "agent")[1] == 1).all()


def test_a_design_says_which_term_was_drawn():
    data = DATA.assign(final=1.0 + DATA.agent % 4)
    assert build("ward + agent", data, survey_weights="final").options["sampled_term"] == 1
    drawn = SurveyDesign(data, weights="final", cluster="ward")
    assert (
        SAEGLMM.from_formula("y ~ age | ward + agent", drawn)._design.options["sampled_term"] == 0
    )
    with pytest.warns(DataWarning, match=r"rw1\(year\) \+ bym2\(ward\)/house'"):
        SAEGLMM.from_formula(
            "y ~ age | rw1(year) + bym2(ward)", SurveyDesign(DATA, cluster="house"), neighbours=RING
        )


def test_the_areas_of_a_map_count_equally():
    design = build("bym2(ward)/household", survey_weights="final")
    expected = weights_by_row(build("ward/household", survey_weights="final"), "household")
    np.testing.assert_allclose(weights_by_row(design, "household"), expected, rtol=1e-12)
    assert (design.problem.groupings[0].weight == 1).all()
    with pytest.warns(DataWarning, match="count equally"):
        build("bym2(ward)", survey_weights={"ward": "of_ward"})
    with pytest.raises(InputError, match="down one chain"):
        build("ward + year", survey_weights={"ward": "of_ward", "year": "year"})
