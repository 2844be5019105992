"""What terms mean: R's spellings, and terms that would silently mean something else."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from saeglm.errors import InputError, MissingDependencyError
from saeglm.formula import formulaic_adapter
from saeglm.formula.encoding import Encoder

RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "age": RNG.integers(0, 40, 90),
        "x": RNG.normal(size=90),
        "k k": RNG.normal(size=90),
        "male": RNG.integers(0, 2, 90),
        "g": RNG.choice(["a", "b)", "d'e"], 90),
    }
)
AGE, X, MALE, G = (DATA[name].to_numpy() for name in ["age", "x", "male", "g"])


def encode(terms, data=DATA):
    encoder = Encoder(terms, [], list(data), {})
    return encoder, encoder.learn(data)[0]


def assert_same_span(first, second):
    assert first.shape == second.shape
    ranks = map(np.linalg.matrix_rank, (first, second, np.hstack([first, second])))
    assert set(ranks) == {first.shape[1]}


@pytest.mark.parametrize(
    "terms",
    [
        "x:age + g*x - age:x", "0 + g + g:x", "g:C(male) - 1", "(x + age + g)**2 - x:age",
        "(age + x + male)^3", "g/(x + age)", "(x + age)/g", "x %in% g", "-1 + g + 1", "2:x",
        'np.log( age+1 ):`k k` + {x+age} + I(`k k`*2)', 'C(g, Treatment("a")) * poly(x,2)',
        "C(male, contr.sum):bs(x, df=4) + x.clip(0, 1)", "0 + cr(x, df=4)", "cr(x, 3):age",
    ],
)  # fmt: skip
def test_columns_and_names_are_formulaics(terms):
    expected = formulaic.model_matrix(terms, DATA)
    encoder, x = encode(terms)
    assert list(encoder.names) == list(expected.columns)
    assert encoder.term_columns == {str(t): i for t, i in expected.model_spec.term_indices.items()}
    np.testing.assert_allclose(x, expected.to_numpy(float))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x > 0) + (age > 20) + (male == 1))", np.sum([X > 0, AGE > 20, MALE == 1], axis=0)),
        ("I((x > 0) * (age > 9) + g.isin(['a']))", 1 * ((X > 0) & (AGE > 9)) + (G == "a")),
        ("np.add(x > 0, age > 20)", 1 * (X > 0) + (AGE > 20)),
        ("I((x > 0) - (age > 20))", 1 * (X > 0) - (AGE > 20)),
        ("I(-(x > 0))", -1 * (X > 0)),
        ("I(~((x > 0) * (age > 9)))", (X <= 0) | (AGE <= 9)),
        ("(age > 20)", AGE > 20),
        ("x:(g == 'a')", X * (G == "a")),
        ("I(age > 5 & age < 20)", (AGE > 5) & (AGE < 20)),
        ("I(g == 'a' | age > 5 & x < 0)", (G == "a") | ((AGE > 5) & (X < 0))),
        ("I(5 < age <= 20)", (AGE > 5) & (AGE <= 20)),
        ("I(age > 5 && male)", (AGE > 5) & (MALE == 1)),
        ("I(!g %in% c('a', 'b)') | x > 1)", (G == "d'e") | (X > 1)),
        ("(age %in% c(1, 2, 30))", np.isin(AGE, [1, 2, 30])),
        ("I(age.astype(int) & 4 > 0)", AGE % 8 >= 4),
        ("I((x > 0) ^ (age > 9))", (X > 0) != (AGE > 9)),
        ("ifelse(male == TRUE, pmin(age, 9), 0)", MALE * np.minimum(AGE, 9)),
        ("poly(age, 1, raw=T)", AGE),
        ("exp10(x)", 10**X),
        ("""center(g == "d'e")""", (G == "d'e") - np.mean(G == "d'e")),
        ("I(center(x) - center(age))", X - X.mean() - AGE + AGE.mean()),
    ],
)
def test_a_term_means_what_it_says_in_the_survey_and_elsewhere(term, expected):
    encoder, x = encode(f"0 + {term}")
    np.testing.assert_allclose(x[:, 0], expected)
    np.testing.assert_allclose(encoder.matrix(DATA[:9]), x[:9])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(age + 1)^2", r"write I\(log\(age \+ 1\)\*\*2\)"),
        ("male:age^2", r"write I\(age\*\*2\)"),
        ("g * (x + center(age)**2)", r"write I\(center\(age\)\*\*2\)"),
        ("(x:age)^2", "crossed with itself"),
        ("`k k` ** 3", "crossed with itself"),
        ("age * age", r"write I\(age\*\*2\)"),
        ("age^0.5", r"write I\(age\*\*"),
        ("age^-1", r"write I\(age\*\*"),
        ("(age - 20)^2", r"I\(age - 40\)"),
        ("age / 10", r"I\(income / 1000\)"),
        ("age - x", r"I\(a - b\)"),
        ("I(age / (10^3))", r"write \*\* in place of \^"),
        ("C(g, levels=['a', 'b)'])", r"levels= omits \"d'e\", found in \d+ rows"),
        ("x + age > 20", r"I\(age > 20\)"),
        ("I(age > 20 & male)", r"as in I\(\(age > 20\) & male\)"),
        ("age %in% c(1, 2)", r"write I\(age %in% c\(1, 2\)\)"),
        ("I(x + age %in% c(1))", "isin"),
        ("I(age %in% 1:5)", "isin"),
        ("relevel(factor(male), ref=1)", r"position.*Treatment\(1\)"),
        ("as.numeric(g)", r"astype\(float\)"),
        ("cut(age, c(0, 9, 99))", r"pd\.cut"),
        ("log(age + 1, base=2)", r"log2\(x\)"),
        ("factor(male, labels=c('f', 'm'))", r"x\.map"),
        ("I(x * T)", "no column 'T'"),
    ],
)
def test_a_term_that_would_mislead_is_refused_with_the_right_spelling(terms, message):
    with pytest.raises(InputError, match=message):
        encode(terms)


@pytest.mark.parametrize(("term", "base"), [("g, ref='b)'", "b)"), ("factor(male), '1'", 1)])
def test_relevel_sets_the_reference(term, base):
    encoder, x = encode(f"relevel({term})")
    ((column, levels),) = encoder.levels.items()
    others = [level for level in levels if level != base]
    np.testing.assert_array_equal(x[:, 1:], DATA[column].to_numpy()[:, None] == others)
    is_other = (DATA[column] != base).to_numpy()
    np.testing.assert_array_equal(encoder.matrix(DATA[is_other]), x[is_other])


@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ("ns(age, 3)", np.quantile(AGE, [0, 1 / 3, 2 / 3, 1])),
        ("ns(age, knots=c(10, 25))", [AGE.min(), 10, 25, AGE.max()]),
        ("ns(age, df=1)", [AGE.min(), AGE.max()]),
        ("cr(age, df=4)", np.quantile(np.unique(AGE), [0, 1 / 3, 2 / 3, 1])),
        ("cr(age, knots=[9], constraints='center')", [AGE.min(), 9, AGE.max()]),
    ],
)
def test_a_natural_spline_fits_beside_an_intercept(term, knots):
    encoder, x = encode(term)
    assert_same_span(x, CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(AGE))
    np.testing.assert_allclose(encoder.matrix(DATA[:9]), x[:9])


@pytest.mark.parametrize("terms", ["cc(age, df=4)", "g * cr(age, df=3)", "cr(x, 3) + cr(age, 3)"])
def test_so_do_splines_in_company(terms):
    x = encode(terms)[1]
    assert np.linalg.matrix_rank(x) == x.shape[1]


def test_a_formulaic_that_forgets_a_transforms_constants_is_refused(monkeypatch):
    monkeypatch.setitem(formulaic_adapter.TRANSFORMS, "center", lambda x: x - x.mean())
    formulaic_adapter.check_formulaic.cache_clear()
    with pytest.raises(MissingDependencyError, match=r"formulaic .* pip install 'formulaic==1\.2"):
        encode("x")
