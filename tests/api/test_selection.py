"""The stepwise search of a formula's terms."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from saeglm import SurveyDesign, fay_herriot, load, priors, sae_glmm, select_terms
from saeglm.errors import DataWarning, InputError, InputTypeError


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=["a", "b", "c", "odd name"])
    frame = frame.assign(area=np.arange(400) // 10, kind=rng.choice([*"pqr"], 400))
    noise = rng.normal(size=40)[frame.area] + rng.normal(size=400)
    return frame.assign(noise=noise, y=frame.a + noise, w=rng.uniform(1, 3, 400))


def fit(formula, data, method="ml", **options):
    return sae_glmm(formula, data, family="gaussian", method=method, seed=0, **options)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_it_finds_the_best_of_all_subsets(data, criterion):
    terms = ["a", "`odd name`", "C(kind)"]
    subsets = [" + ".join(s) or "1" for count in range(4) for s in combinations(terms, count)]
    values = {s: getattr(fit(f"y ~ {s} | area", data), criterion) for s in subsets}
    chosen, steps = select_terms(fit(f"y ~ {subsets[-1]} + (1 | area)", data, "reml"), criterion)
    assert chosen.model.formula == f"y ~ {min(values, key=values.get)} | area"
    assert chosen.method == "reml"
    assert steps[criterion].iloc[[0, -1]].tolist() == pytest.approx(
        [values[subsets[-1]], min(values.values())]
    )


@pytest.mark.parametrize(
    ("truth", "formula", "kept"),
    [
        ("a * b", "a * b + c | area", "a + b + a:b | area"),
        ("a * a", "a + I(a**2) + c | area", "a + I(a**2) | area"),
        ("b", "a + c + offset(b) + (1 + a || area)", "a + offset(b) | (1 + a || area)"),
        ("0", "0 + a | area", "0 + a | area"),
        ("0", "a * b | area", "1 | area"),
    ],
)
def test_a_term_stays_while_another_contains_it(data, truth, formula, kept):
    data["y"] = data.eval(f"noise + {truth}")
    assert select_terms(fit(f"y ~ {formula}", data)).fit.model.formula == f"y ~ {kept}"


def test_the_rows_the_design_and_the_priors_stay(data, tmp_path):
    data.loc[::7, "b"] = np.nan
    prior = {"a": priors.Normal(0, 1), "b": priors.Normal(0, 1)}
    with pytest.warns(DataWarning, match="Dropped 58"):
        full = fit("y ~ a + b | area", SurveyDesign(data, weights="w"), "auto", coef_prior=prior)
    select_terms(full).fit.save(tmp_path / "fit")
    chosen, own = load(tmp_path / "fit"), {"coef_prior": {"a": prior["a"]}}
    data["a"] = data.a.where(data.b.notna())
    with pytest.warns(DataWarning, match="Dropped 58"):
        direct = fit("y ~ a | area", SurveyDesign(data, weights="w"), "auto", **own)
    assert chosen.nobs == full.nobs
    pd.testing.assert_frame_equal(chosen.estimate().to_frame(), direct.estimate().to_frame())


@pytest.mark.parametrize("transform", ["ordered", "box-cox"])
def test_transformed_outcomes(data, transform):
    full = fit("y ~ a + b | area", data.assign(y=np.exp(data.y)), transform=transform)
    assert select_terms(full).steps.change.tolist() == ["start", "- b"]


def test_fay_herriot(data):
    areas = data.head(80).rename_axis("place").assign(v=0.5, y=lambda d: d.y.where(d.index > 2))
    chosen, steps = select_terms(fay_herriot("y ~ a + b + c", areas, vardir="v"))
    assert chosen.model.formula == "y ~ a"
    assert steps.bic.iloc[-1] == pytest.approx(
        fay_herriot("y ~ a", areas, vardir="v", method="ml").bic
    )
    assert len(chosen.estimate().to_frame()) == 80


def test_bad_arguments(data):
    with pytest.raises(InputTypeError, match="takes a fit"):
        select_terms("y ~ a | area")
    with pytest.raises(InputError, match="criterion"):
        select_terms(fit("y ~ a | area", data), "dic")
