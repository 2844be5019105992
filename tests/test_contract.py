"""Every family, term and method, from the registries, through all that a user does with a fit.

Each combination gives an answer, or a refusal that names it. What is added to a registry joins in.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, fay_herriot, indicators, load, sae_glmm
from saeglm.core.families import FAMILIES, find_family
from saeglm.engines.registry import methods
from saeglm.errors import InputError
from saeglm.formula.parser import SPATIAL, TEMPORAL
from tests.results.surveys import quietly

# Short runs, for the options that a method happens to have.
SHORT = {"draws": 40, "warmup": 20, "chains": 1}
LINKS = [(name, link) for name, kind in FAMILIES.items() for link in kind.curves]
TERMS = [
    "ward/household",
    "ward + year",
    "(1 + x | ward)",
    "ward + ward:ar1(year)",
    "student(ward)",
    *(f"{structure}(ward)" for structure in SPATIAL),
    *(f"ward + {structure}(year)" for structure in TEMPORAL),
]
RING = {ward: [(ward + 1) % 12] for ward in range(12)}


def names(is_area_level):
    return list(dict.fromkeys(method.name for method in methods(is_area_level)))


def short(name, is_area_level=False):
    options = methods(is_area_level, name)[0].options
    return {option: value for option, value in SHORT.items() if option in options}


@cache
def people(name, link):
    """Ten wards of eight households, with an outcome that the family itself simulates."""
    rng, family = np.random.default_rng(0), find_family(name, link)
    frame = pd.DataFrame({"ward": np.arange(320) // 32, "household": np.arange(320) // 4 % 8})
    frame["year"] = frame.index % 4
    frame["x"] = rng.normal(size=len(frame))
    eta = 0.3 * frame.x + rng.normal(0, 0.5, 10)[frame.ward] + rng.normal(0, 0.5, 80).repeat(4)
    if name == "ordinal":
        return frame.assign(y=np.digitize(rng.logistic(eta), [-1, 0, 1]))
    if name == "multinomial":
        utility = np.array([0 * eta, eta, -eta]) + rng.gumbel(size=(3, len(frame)))
        return frame.assign(y=np.array(list("abc"))[utility.argmax(axis=0)])
    theta, trials = np.ones(len(family.parameters)), np.ones(len(frame))
    if name == "beta-binomial":
        theta, trials = theta / 5, trials * 6
    return frame.assign(y=family.simulate(rng, eta.to_numpy(), trials, theta), trials=trials)


def with_map(term):
    return {"neighbours": RING} if term.startswith(tuple(SPATIAL)) else {}


def check_refusal(error, method, *parts):
    """It names the method, and what the method cannot take."""
    assert f"method={method!r}" in str(error)
    assert any(part in str(error) for part in parts)


def check_fit(fit, path, wards, *population, **options):
    """Summary, estimates, and the same from a saved copy."""
    assert np.isfinite(fit.params).all()
    assert (fit.bse > 0).all()
    text = str(quietly(fit.summary))
    assert all(name in text for name in [fit.method, *fit.params.index, *fit.vcomp.index])
    table = quietly(fit.estimate, *population, **options).to_frame()
    assert len(table.index.unique("ward")) == wards
    assert (table["se"] > 0).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()

    fit.save(path)
    copy = load(path)
    assert str(quietly(copy.summary)) == text
    pd.testing.assert_frame_equal(quietly(copy.estimate, *population, **options).to_frame(), table)


def cases():
    """Every combination. For speed, a link's structured terms are slow unless it is a default."""
    for (name, link), term, method in product(LINKS, TERMS, names(False)):
        is_quick = term in TERMS[:2] or link == find_family(name).link
        yield pytest.param(name, link, term, method, marks=[] if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "link", "term", "method"), list(cases()))
def test_a_unit_level_model(name, link, term, method, tmp_path):
    survey = people(name, link)
    options = {"family": find_family(name, link), "method": method, "seed": 1, **short(method)}
    options |= {"trials": "trials"} if name == "beta-binomial" else {}
    try:
        fit = quietly(sae_glmm, f"y ~ x | {term}", survey, **options, **with_map(term))
    except InputError as error:
        return check_refusal(error, method, name, *term.split(" + ")[-1:])
    census = pd.concat([survey, survey.assign(ward=survey.ward + 2)])
    options = {} if hasattr(fit, "posterior") else {"interval": "naive"}
    options |= {"linked": "ward"} if "/" in term else {}
    check_fit(fit, tmp_path / "fit", 12, census, **options)


# What each public indicator is made with. A new one must be listed here.
ARGUMENTS = dict.fromkeys(["Mean", "Total", "Gini", "QuintileShare", "Theil"], ()) | {
    "HeadCount": (1.0,),
    "PovertyGap": (indicators.Relative(0.9),),
    "PovertySeverity": ("line",),
    "Quantile": (0.25,),
    "Custom": (lambda y, w: y.max(), "largest"),
}


@pytest.mark.parametrize(
    ("term", "method"),
    [
        pytest.param(
            term, method, marks=[pytest.mark.slow] * (term not in (TERMS[0], "bym2(ward)"))
        )
        for term in TERMS
        for method in ["auto", "reml"]
        if method == "auto" or "student" not in term  # Which refuses the point methods
    ],
)
def test_every_indicator(term, method, tmp_path):
    kinds = [name for name in indicators.__all__ if name not in ("Relative", "standard")]
    targets = [getattr(indicators, name)(*ARGUMENTS[name]) for name in kinds]
    survey = people("gaussian", "identity").assign(y=lambda frame: np.exp(frame.y / 2), line=1.0)
    options = {"family": "gaussian", "transform": "log", "method": method, "seed": 1}
    options |= {"draws": 40} if method == "auto" else {}
    fit = quietly(sae_glmm, f"y ~ x | {term}", survey, **options, **with_map(term))
    census = Census(pd.concat([survey, survey.assign(ward=survey.ward + 2)]), includes_sample=None)
    options = {"target": targets, "draws": 40} | ({"linked": "ward"} if "/" in term else {})
    options |= {"replicates": 20} if method == "reml" and "/" in term else {}
    table = quietly(fit.estimate, census, **options).to_frame()
    assert list(table.index.unique(0)) == [target.key for target in targets]
    assert len(table.index.unique("ward")) == 12
    assert (table["se"] > 0).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()

    fit.save(tmp_path / "fit", keep=["line"])
    again = quietly(load(tmp_path / "fit").estimate, census, **options).to_frame()
    pd.testing.assert_frame_equal(again, table)


@pytest.mark.parametrize("name", [name for name in FAMILIES if not FAMILIES[name].is_continuous])
def test_an_indicator_of_another_family_is_refused_by_name(name):
    survey = people(name, find_family(name).link)
    options = {"trials": "trials"} if name == "beta-binomial" else {}
    fit = quietly(sae_glmm, "y ~ x | ward", survey, family=name, draws=40, seed=1, **options)
    with pytest.raises(InputError, match=f"'gini'.*{name}"):
        fit.estimate(survey, target=indicators.Gini())


@pytest.mark.parametrize("method", names(True))
@pytest.mark.parametrize("term", ["", *(term for term in TERMS if "/" not in term)])
def test_an_area_level_model(term, method, tmp_path):
    areas = people("gaussian", "identity").groupby(["ward", "year"], as_index=False).mean()
    areas = areas.assign(y=(areas.y + 10).mask(areas.index == 0), v=0.1)
    formula = f"y ~ x | {term}" if term else "y ~ x"
    options = {"area": ["ward", "year"], "method": method, "seed": 1, **short(method, True)}
    try:
        fit = quietly(fay_herriot, formula, areas, vardir="v", **options, **with_map(term))
    except InputError as error:
        return check_refusal(error, method, *term.split(" + ")[-1:])
    check_fit(fit, tmp_path / "fit", 10)
