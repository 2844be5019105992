"""Columns in every dtype, with gaps, stray text, odd names and odd units."""

import numpy as np
import pandas as pd
import pytest

from saeglm import SurveyDesign, direct, priors
from saeglm.errors import ConvergenceWarning, DataWarning, InputError, ModelError, SaeglmError
from tests.api.cases import (
    AREAS,
    CENSUS,
    GENERAL_METHODS,
    SURVEY,
    area_fit,
    assert_same_numbers,
    direct_table,
    fit,
    fit_with,
    recorded,
    wards,
    with_cells,
)
from tests.results.surveys import AREA_METHODS, QUICK, estimates

BINARY = "y ~ age + sex | ward"
CHAINS = ("gibbs", "griddy", "metropolis")  # Short ones, which say that they are short.


@pytest.mark.parametrize(
    "dtypes",
    [
        {"sex": object, "ward": object, "age": object},
        {"sex": str, "ward": str},
        {"sex": "string", "ward": "Int8", "age": "Float64"},
        {"sex": "string[pyarrow]", "ward": "int64[pyarrow]", "age": "double[pyarrow]"},
        {"sex": "large_string[pyarrow]", "ward": "UInt64"},
        {"sex": "category", "ward": "category"},
    ],
)
def test_every_dtype_gives_the_same_numbers(dtypes):
    data = SURVEY.astype(dtypes)
    assert fit(data).params.index.tolist() == ["Intercept", "age", "sex[T.m]"]
    assert_same_numbers(wards(fit(data), CENSUS.astype(dtypes)), wards(fit()))
    assert_same_numbers(direct_table(data, strata="sex"), direct_table(strata="sex"))
    assert_same_numbers(area_fit(AREAS.astype(dtypes)).params, area_fit().params)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", "Int8", "uint8", object])
def test_booleans_and_small_integers_are_numbers(dtype):
    data = SURVEY.assign(sex=SURVEY.sex == "m").astype({"sex": dtype, "y": dtype})
    assert_same_numbers(fit(data, BINARY).params, fit(SURVEY, BINARY).params)


def test_a_level_that_the_survey_lacks_is_named_with_its_count():
    census = with_cells(with_cells(CENSUS, "sex", "x"), "sex", "?", slice(5, 6))
    with pytest.raises(InputError, match=r"'sex'.*'x' \(3 rows\), '\?' \(1 row\).*'f', 'm'"):
        wards(fit(), census)
    with pytest.raises(InputError, match=r"'sex'.*'x' \(3 rows\)"):
        area_fit().predict(with_cells(AREAS, "sex", "x"))


def test_levels_that_look_alike_are_pointed_out():
    with pytest.warns(DataWarning, match="'sex' has levels that differ only in case.*'M ', 'm'"):
        fit(with_cells(SURVEY, "sex", "M "))


@pytest.mark.parametrize(
    "terms", ["center(age) + sex", "bs(age, df=4) + C(sex)", "poly(age, 2) * sex", "scale(age)"]
)
def test_part_of_a_census_keeps_the_surveys_encoding(terms):
    unused = SURVEY.assign(sex=pd.Categorical(SURVEY.sex, ["unknown", "f", "m"]))
    fitted = fit(unused, f"income ~ {terms} | ward")
    part = SURVEY[(SURVEY.sex == "m") & (SURVEY.age > 45)]
    assert_same_numbers(fitted.predict(part), fitted.fittedvalues[part.index])
    assert_same_numbers(fitted.params, fit(SURVEY, f"income ~ {terms} | ward").params)


def test_missing_values_leave_every_array_with_one_warning():
    data = with_cells(with_cells(SURVEY, "age", np.nan), "sex", " ", slice(2, 4))
    data = with_cells(with_cells(data, "ward", None, slice(30, 31)), "years", None, slice(50, 51))
    data = with_cells(data, "income", None, slice(60, 70))  # Not in the model.
    options = {"family": "poisson", "exposure": "years", "survey_weights": "w"}
    counts = r"6 of 160 rows.*\(age: 3, sex: 2, years: 1, ward: 1\)"
    with pytest.warns(DataWarning, match=counts) as caught:
        found = fit(data.set_axis([0] * 160), "visits ~ age + sex | ward", **options)
    assert len(caught) == 1
    expected = fit(SURVEY.drop([0, 1, 2, 3, 30, 50]), "visits ~ age + sex | ward", **options)
    assert_same_numbers(found.fittedvalues, expected.fittedvalues)
    assert_same_numbers(found.resid, expected.resid)
    with pytest.raises(InputError, match=counts):
        fit(data, "visits ~ age + sex | ward", missing="raise", **options)


def test_direct_estimates_drop_missing_values_under_a_duplicated_index():
    with pytest.warns(DataWarning, match="3 rows of 160") as caught:
        table = direct_table(with_cells(SURVEY, "income", None).set_axis([0] * 160))
    assert len(caught) == 1
    assert_same_numbers(table.estimate, SURVEY[3:].groupby("ward").income.mean())


@pytest.mark.parametrize("column", ["age", "sex", "ward"])
def test_a_census_may_not_have_gaps(column):
    with pytest.raises(InputError, match=f"'{column}' is missing in 3 rows"):
        wards(fit(), with_cells(CENSUS, column, None))


@pytest.mark.parametrize(
    ("column", "table", "call"),
    [
        ("age", SURVEY, fit),
        ("income", SURVEY, fit),
        ("ward", SURVEY, fit),
        ("years", SURVEY, lambda data: fit(data, offset="years")),
        ("w", SURVEY, lambda data: fit(data, survey_weights="w")),
        ("age", CENSUS, lambda data: wards(fit(), data)),
        ("income", SURVEY, direct_table),
        ("age", AREAS, area_fit),
        ("income", AREAS, area_fit),
    ],
)
def test_infinities_are_named_with_their_count(column, table, call):
    with pytest.raises(InputError, match=f"'{column}' is infinite in 3 rows"):
        call(with_cells(table, column, -np.inf))


@pytest.mark.parametrize(
    "labels", [(0, 1), (False, True), ("no", "Yes"), ("N", "Y"), ("FALSE", "TRUE"), ("0", "1")]
)
def test_a_binary_outcome_in_any_spelling(labels):
    data = SURVEY.assign(y=SURVEY.y.map(dict(enumerate(labels))))
    fitted = fit(data, BINARY)
    assert_same_numbers(fitted.params, fit(SURVEY, BINARY).params)
    assert f"y is {labels[1]}" in str(fitted.summary())
    assert_same_numbers(direct_table(data, "y").estimate, SURVEY.groupby("ward").y.mean())


def test_two_other_categories_need_a_choice_and_the_advice_works():
    data = SURVEY.assign(health=np.where(SURVEY.y, "good", "poor"))
    with pytest.raises(InputError, match=r"""'good', 'poor'.*I\(health == "good"\) ~"""):
        fit(data, "health ~ age + sex | ward")
    chosen = fit(data, 'I(health == "good") ~ age + sex | ward')
    assert_same_numbers(chosen.params, fit(SURVEY, BINARY).params)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SURVEY.assign(y=SURVEY.y + 1), {}, r"has 1, 2\..*I\(y == 1\)"),
        (with_cells(SURVEY, "y", 9), {}, "has 0, 1, 9.*'no answer' to missing"),
        (SURVEY.assign(y=SURVEY.age), {}, "trials=.*'gaussian'"),
        (with_cells(SURVEY, "y", -1), {"family": "poisson"}, r"3 rows: -1.*to missing"),
        (with_cells(SURVEY, "y", 0.5), {"family": "poisson"}, r"3 rows: 0\.5.*Multiply"),
        (with_cells(SURVEY, "y", 0.5), {"trials": "w"}, r"3 rows: 0\.5.*by their trials"),
        (with_cells(SURVEY.assign(w=2), "y", 5), {"trials": "w"}, "than trials in 3 rows: 5 of 2"),
    ],
)
def test_an_outcome_outside_its_family_shows_the_values_and_the_remedy(data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, BINARY, **options)


@pytest.mark.parametrize("mark", [".", "n/a", "refused"])
def test_text_among_numbers_is_named(mark):
    def typed(frame, column):
        return with_cells(frame.astype({column: str}), column, mark)

    many_areas = SURVEY.assign(ward=SURVEY.index, v=1.0)
    for call in (
        lambda: fit(typed(SURVEY, "age")),
        lambda: fit(typed(SURVEY, "age"), "income ~ np.log(age) | ward"),
        lambda: fit(typed(SURVEY, "income")),
        lambda: wards(fit(), typed(CENSUS, "age")),
        lambda: direct_table(typed(SURVEY, "income")),
        lambda: area_fit(typed(many_areas, "age")),
    ):
        with pytest.raises(InputError, match=f"has the text '{mark}' in 3 rows.*na_values"):
            call()


@pytest.mark.parametrize("form", ["{:.0f}", "${:.0f}", "{:.0f} %", "{:.0f},5"])
def test_numbers_stored_as_text_do_not_become_a_factor(form):
    with pytest.raises(InputError, match=r"'age' holds.* as text.*pd\.to_numeric.*C\(age\)"):
        fit(SURVEY.assign(age=SURVEY.age.map(form.format)))


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_the_units_of_covariates_change_only_their_coefficients(method):
    plain = SURVEY.assign(pay=SURVEY.years, year=SURVEY.w)
    raw = plain.assign(pay=plain.pay * 1e7, year=plain.year + 2020)
    terms = "age + pay + year + I(year**2) | ward"
    (first, before), (second, after) = (
        recorded(fit_with, method, data, terms) for data in (plain, raw)
    )
    assert after == before
    assert second.converged == first.converged
    assert_same_numbers(second.params["age":"pay"] * [1, 1e7], first.params["age":"pay"], rtol=1e-3)
    assert_same_numbers(second.fittedvalues, first.fittedvalues, rtol=1e-3)


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_the_unit_of_an_outcome_scales_the_estimates(method):
    def table(unit):
        data = SURVEY.assign(y=SURVEY.income * unit, income=SURVEY.income * unit)
        fitted, warned = recorded(fit_with, method, data, "age | ward", family="gaussian")
        assert set(warned) <= ({ConvergenceWarning} if method in CHAINS else set())
        return estimates(fitted)[["estimate", "se"]] / unit

    expected, *scaled = map(table, (1, 1e6, 1e-6))
    # Rounding can send a sampler down another path: four Monte Carlo errors of a difference.
    draws = QUICK[method].get("draws", 0) * QUICK[method].get("chains", 1)
    allowed = 4 * np.sqrt(2 / draws) if draws else 1e-3
    for found in scaled:
        assert (abs(found - expected).max(axis=1) < allowed * expected.se).all()


@pytest.mark.parametrize("method", AREA_METHODS)
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_the_units_of_an_area_level_model(method, unit):
    areas = SURVEY[::6].assign(ward=lambda d: d.index, v=0.5)
    scaled = areas.assign(income=areas.income * unit, v=areas.v * unit**2, age=areas.age + 2000)
    options = {"draws": 100} if method == "gibbs" else {}
    (found, after), (expected, before) = (
        recorded(area_fit, data, method=method, **options) for data in (scaled, areas)
    )
    assert after == before
    found, expected = (f.estimate().to_frame()[["estimate", "se"]] for f in (found, expected))
    assert_same_numbers(found / unit, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda d: 12 * d.age + 1, "'extra' is collinear with 'Intercept', 'age'"),
        (lambda d: d.sex == "m", r"'extra' is collinear with 'sex\[T.m\]'"),
        (5, r"'extra' is constant \(always 5\)"),
        (0, r"'extra' is constant \(always 0\)"),
        ("rural", r"'extra' is constant \(always 'rural'\)"),
    ],
)
def test_redundant_columns_are_named(extra, message):
    with pytest.raises(ModelError, match=message):
        fit(SURVEY.assign(extra=extra), "income ~ age + sex + extra | ward")
    with pytest.raises(ModelError, match=message):
        area_fit(AREAS.assign(extra=extra), "income ~ age + sex + extra")


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: fit(formula="incme ~ age | ward"), "income"),
        (lambda: fit(formula="income ~ np.log(Age) | ward"), "age"),
        (lambda: fit(formula="income ~ age | wards"), "ward"),
        (lambda: fit(offset="yeers"), "years"),
        (lambda: fit(family="gausian"), "gaussian"),
        (lambda: fit(missing="rise"), "raise"),
        (lambda: fit(method="remll"), "reml"),
        (lambda: fit(survey_weight="w"), "survey_weights"),
        (lambda: fit(survey_weights={"wart": "w"}), "ward"),
        (lambda: fit(method="inna", prior={"wart": priors.FlatSD()}), "ward"),
        (lambda: fit(method="inna", coef_prior={"agee": priors.Normal()}), "age"),
        (lambda: wards(fit(), by="sx"), "sex"),
        (lambda: wards(fit(), target="totl"), "total"),
        (lambda: wards(fit(), CENSUS.rename(columns={"age": "AGE"})), "AGE"),
        (lambda: direct_table(y="incme"), "income"),
        (lambda: area_fit(formula="income ~ agee"), "age"),
    ],
)
def test_a_misspelt_name_gets_the_nearest(call, meant):
    with pytest.raises(SaeglmError, match=f"Did you mean '{meant}'"):
        call()


@pytest.mark.parametrize(
    "names",
    [
        ("net income", "age (years)", "sex of head", "ward no."),
        ("net.income", "age.years", "hh.sex", "ward.id"),
        ("revenú", "âge", "género", "région"),
        ("N", "I", "C", "estimate"),
        ("estimate", "C", "N", "I"),
        ("log", "np", "class", "n"),
    ],
)
def test_any_column_name_works(names):
    renamed = dict(zip(("income", "age", "sex", "ward"), names, strict=True))
    y, age, sex, ward = (f"`{name}`" if " " in name or name == "class" else name for name in names)
    data, census, areas = (table.rename(columns=renamed) for table in (SURVEY, CENSUS, AREAS))
    expected = wards(fit())
    for terms in (f"{age} + {sex}", f"I({age} * 1) + C({sex})"):
        fitted = fit(data, f"{y} ~ {terms} | {ward}", family="gaussian")
        table = wards(fitted, census)
        assert table.index.name == names[3]
        assert_same_numbers(table, expected)
    by_area = area_fit(areas, f"{y} ~ {age} + {sex}", area=names[3])
    assert_same_numbers(by_area.estimate().to_frame(), area_fit().estimate().to_frame())
    weighted = direct(names[0], SurveyDesign(data), by=names[3])
    assert_same_numbers(weighted.to_frame(), direct_table())
