"""The formula reader, which evaluates nothing."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from saeglm.errors import InputError, InputTypeError, SaeglmError
from saeglm.formula.build import build_design
from saeglm.formula.parser import parse_formula
from saeglm.formula.stored import check_stored_formula
from tests.results.surveys import survey

QUICK = settings(max_examples=150, derandomize=True, database=None, deadline=None)
NAMES = st.text("ab é~|+/():'\"1.-", min_size=1, max_size=6)
TOKENS = [*"~|+-*/:()`',.01 ", "**", "y", "age", "sex", "ward", "C(", "I(", "offset(", "(1|"]
SURVEY = survey(wards=5, households=3, people=3)


@QUICK
@given(names=st.lists(NAMES, min_size=4, max_size=7, unique=True), gap=st.sampled_from(["", " \n"]))
def test_both_spellings_give_the_parts_whatever_the_names(names, gap):
    y, x, shift, *groups = (f"`{name}`" for name in names)
    nested = tuple(tuple(names[3 : 4 + i]) for i in range(len(groups)))
    expected = (y,), x, (f"log({shift})",), nested
    start = [y, "~", x, "+", f"offset(log({shift}))"]
    one_by_one = [f"+ (1 | {':'.join(groups[: i + 1])})" for i in range(len(groups))]
    for end in (["|", "/".join(groups)], ["+(", "1", "|", "/".join(groups), ")"], one_by_one):
        parsed = parse_formula(gap.join([*start, *end]))
        assert (parsed.response, parsed.fixed, parsed.offsets, parsed.groups) == expected


@QUICK
@given(st.lists(st.sampled_from(TOKENS), max_size=7).map(" ".join))
def test_any_terms_give_a_design_or_an_error_of_our_own(terms):
    try:
        design = build_design(f"income ~ {terms} | ward", SURVEY, family="gaussian")
    except SaeglmError as error:
        assert len(str(error)) > 30  # noqa: PT017
    else:
        assert design.problem.x.shape == (len(SURVEY), len(design.coef_names))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y age | ward", "needs one '~'"),
        ("y ~ age", "names no areas"),
        ("y ~ age | ward | household", "more than one bar"),
        ("y ~ age | C(ward)", "must be a column name"),
        ("y ~ age | ward/ward", "appears twice"),
        ("y ~ age + | ward", r"'\+' with no term"),
        ("y ~ C(sex | ward", r"lacks a closing '\)'"),
        ("y ~ `age | ward", "unclosed `"),
        ("y ~ . | ward", "Name the covariates"),
        ("y ~ 0 | ward", "no coefficients"),
        ("y + visits ~ age | ward", "one outcome"),
        ("cbind(y, visits, w) ~ age | ward", "cbind takes two"),
        ("y ~ age:offset(w) | ward", "a term of its own"),
        ("y ~ I(age^2) | ward", r"write \*\* in place of \^"),
        ("y ~ age + age^2 | ward", r"only age\. For a power, write I\(age\*\*2\)"),
        ("y ~ centre(age) | ward", "Did you mean 'center'"),
        ("y ~ np.log(age - 40) | ward", "not a number in"),
        ("y ~ I(age.mean()) | ward", "one value for each"),
    ],
)
def test_a_formula_that_cannot_serve_is_refused_by_name(formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, SURVEY)


@pytest.mark.parametrize(
    ("formula", "groupings"),
    [
        ("y ~ age + (1 | ward) | household", ["ward", "household"]),
        ("y ~ age + (age | ward)", ["ward", "age|ward"]),
        ("y ~ age + (1 + age || ward)", ["ward", "age|ward"]),
        ("y ~ age | ward + sex", ["ward", "sex"]),
        ("y ~ age + (1 | ward) + (1 | household)", ["ward", "household"]),
        ("y ~ age + (1 | ward:household)", ["ward:household"]),
        ("y ~ age + (1 | ward) + (1 | ward/household)", ["ward", "household"]),
    ],
)
def test_groupings_may_cross_and_have_slopes(formula, groupings):
    assert [each.name for each in build_design(formula, SURVEY).problem.groupings] == groupings


def test_swapped_arguments():
    with pytest.raises(InputTypeError, match="formula comes first"):
        build_design(pd.DataFrame(), "y ~ 1 | ward")


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(age) + C(sex, contr.sum) + bs(age, df=4)",
        "I(age**2) + I(sex == 'm'):center(age) + offset(log(years))",
        "pd.cut(age, [0, 18, 99]) + age.clip(0, 80) + own(age)",
    ],
)
def test_a_stored_formula_may_use_the_standard_transforms_and_the_context(terms):
    assert check_stored_formula(f"y ~ {terms} | ward", SURVEY, {"own": abs}) is None


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ print(age) | ward",
        "y ~ age.to_csv('written.csv') | ward",
        "y ~ np.load('a.npy') | ward",
        "y ~ I(age.__class__) | ward",
        "y ~ I([a for a in age]) | ward",
        "y ~ age + offset(eval('age')) | ward",
        "cbind(y, eval('y')) ~ age | ward",
        "y ~ own(age) | ward",
    ],
)
def test_a_stored_formula_may_use_nothing_else(formula):
    with pytest.raises(InputError, match=r"loading runs no other code.*context="):
        check_stored_formula(formula, SURVEY)
