"""From a formula and a frame to arrays, against arrays made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from saeglm import sae_glmm
from saeglm.errors import InputError, InputTypeError, ModelError
from saeglm.formula.build import build_design
from tests.results.surveys import estimates, survey

DATA = survey().assign(
    home=lambda d: d.ward + "-" + d.household.astype(str),
    district=lambda d: d.ward.astype(int) // 3,
    n=lambda d: d.visits + 2,
    other=2,
    people=lambda d: d.years * 5000,
)


def in_users_order(design, values):
    return values[np.argsort(design.order)]


def matrix(design):
    return in_users_order(design, design.problem.x @ np.linalg.inv(design.problem.basis))


def assert_same_arrays(first, second):
    for name in ("y", "trials", "offset", "x"):
        assert_allclose(getattr(first.problem, name), getattr(second.problem, name), atol=1e-12)
    assert_array_equal(first.problem.tree.row_groups, second.problem.tree.row_groups)


@pytest.mark.parametrize(
    "right",
    [
        "age + (1 | ward/household)",
        "(1|ward) + age + (1|ward:household)",
        "1 + age + (1 | household:ward) + (1 | ward)",
        "age + (1 | ward) + (1 | home)",
        "age + (1 | home) + (1 | ward)",
    ],
)
def test_lme4s_spellings_give_the_same_model(right):
    assert_same_arrays(
        build_design(f"y ~ {right}", DATA), build_design("y ~ age | ward/household", DATA)
    )


def test_the_matrix_is_the_one_made_by_hand_and_its_basis_orthonormal():
    design = build_design("y ~ sex * age + I(age**2) + np.log(years) | ward", DATA)
    male = DATA.sex == "m"
    by_hand = {
        "Intercept": 1.0,
        "sex[T.m]": male,
        "age": DATA.age,
        "I(age ** 2)": DATA.age**2,
        "np.log(years)": np.log(DATA.years),
        "sex[T.m]:age": male * DATA.age,
    }
    assert design.coef_names == tuple(by_hand)
    assert_allclose(matrix(design), pd.DataFrame(by_hand).astype(float), atol=1e-9)
    assert_allclose(design.problem.x.T @ design.problem.x / len(DATA), np.eye(6), atol=1e-12)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(1 | ward)", ["Intercept"]),
        ("| ward", ["Intercept"]),
        ("sex + (1 | ward) - 1", ["sex[f]", "sex[m]"]),
        ("0 + sex + (1 | ward)", ["sex[f]", "sex[m]"]),
        ("-1 + age | ward", ["age"]),
        ("as.factor(sex) | ward", ["Intercept", "factor(sex)[T.m]"]),
        ("(age + w)**2 | ward", ["Intercept", "age", "w", "age:w"]),
        ("factor(w) | ward", ["Intercept", "factor(w)[T.2]", "factor(w)[T.3]"]),
        ("I((age > 60) | (age < 20)) | ward", ["Intercept", "I((age > 60) | (age < 20))"]),
    ],
)
def test_intercepts_and_names(right, names):
    assert list(build_design(f"y ~ {right}", DATA).coef_names) == names


@pytest.mark.parametrize("depth", [1, 2, 3, 6])
def test_groups_are_the_combinations_of_codes_at_any_depth(depth):
    rng = np.random.default_rng(depth)
    names = list("abcdef")[:depth]
    data = pd.DataFrame(rng.integers(0, 3, (2000, depth)), columns=names)
    data["y"] = rng.normal(size=2000)
    design = build_design(f"y ~ 1 | {'/'.join(names)}", data, family="gaussian")
    tree = design.problem.tree
    for level in range(depth):
        expected = data.groupby(names[: level + 1]).ngroup()
        groups = tree.row_groups[level]
        assert_array_equal(in_users_order(design, groups - groups.min()), expected)
        assert design.index(level).equals(data.groupby(names[: level + 1]).size().index)


@pytest.mark.parametrize("method", ["inna", "ml"])
def test_three_groupings_fit_and_estimate(method):
    fit = sae_glmm("y ~ age | district/ward/household", DATA, method=method, seed=1)
    assert dict(fit.ngroups) == {"district": 4, "ward": 12, "household": 72}
    wards = estimates(fit, by="ward")
    assert wards.index.names == ["district", "ward"]
    assert ((wards.estimate - wards.direct).abs() < 2 * wards.se).all()


def test_the_order_of_rows_leaves_no_trace_even_in_the_rounding():
    first, second = (
        build_design("y ~ age * sex + years | ward/household", data).problem
        for data in (DATA, DATA.sample(frac=1, random_state=0))
    )
    assert_array_equal(first.x, second.x)
    assert_array_equal(first.y, second.y)


def test_offsets_and_exposure_add_up():
    formula = "visits ~ sex + offset(age / 100) + offset(w) | ward"
    design = build_design(formula, DATA, family="poisson", offset="other", exposure="years")
    expected = DATA.age / 100 + DATA.w + 2 + np.log(DATA.years)
    assert_allclose(in_users_order(design, design.problem.offset), expected)
    assert_allclose(design.encode(DATA[:5]).offset, expected[:5])


@pytest.mark.parametrize("left", ["cbind(visits, other)", "cbind(visits, n - visits)"])
def test_cbind_is_trials(left):
    design = build_design("visits ~ age | ward", DATA, trials="n")
    assert_array_equal(in_users_order(design, design.problem.trials), DATA.n)
    assert_same_arrays(build_design(f"{left} ~ age | ward", DATA), design)


@pytest.mark.parametrize("options", [{"trials": "n"}, {"exposure": "n", "family": "poisson"}])
def test_rows_of_no_size_are_left_out_unless_they_have_cases(options):
    data = DATA.assign(n=DATA.visits * 2)
    assert len(build_design("visits ~ age | ward", data, **options).data) == (data.n > 0).sum()
    with pytest.raises(InputError, match=r"not zero in \d+ rows with zero"):
        build_design("other ~ age | ward", data, **options)


@pytest.mark.parametrize(
    ("left", "options", "error", "message"),
    [
        ("cbind(visits, other)", {"trials": "n"}, InputError, "trials once"),
        ("visits", {"trials": "n", "family": "poisson"}, InputError, "use exposure="),
        ("y", {"exposure": "years"}, InputError, "belongs to the Poisson"),
        ("y", {"trials": "years"}, InputError, "must hold counts.*survey_weights="),
        ("visits", {"offset": "people", "family": "poisson"}, InputError, "log scale.*exposure="),
        ("y", {"offset": DATA.age}, InputTypeError, "name of a column"),
        ("visits", {"exposure": "income", "family": "poisson"}, InputError, "not its logarithm"),
        ("age", {"family": "gaussian"}, ModelError, "reproduce the outcome exactly"),
    ],
)
def test_options_that_do_not_suit_the_model(left, options, error, message):
    with pytest.raises(error, match=message):
        build_design(f"{left} ~ age | ward", DATA, **options)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age | home/ward", "written from the top down"),
        ("C(ward) | ward", "each of the 12 groups of 'ward' its own mean"),
    ],
)
def test_a_variance_that_the_data_cannot_show(right, message):
    with pytest.raises(ModelError, match=message):
        build_design(f"y ~ {right}", DATA)


def test_a_term_that_depends_on_the_other_rows_cannot_be_replayed():
    design = build_design("y ~ I(age - age.mean()) | ward", DATA)
    with pytest.raises(InputError, match=r"depends on the other rows.*center\(\)"):
        design.encode(DATA[:10])
