"""An outcome with a constant added before its transform, against that sum stored as a column."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeglm
from saeglm import SAEGLMM, AreaMoments, AreaSizes, Census, sae_glmm
from saeglm.errors import InputError
from tests.prediction import reference as ref

SHIFT = 350.0
PEOPLE = ref.census().eval(f"net = income - {SHIFT}").assign(members=lambda p: p["games"])
SURVEY = PEOPLE.query("flag").drop(columns="flag")
SIZES = PEOPLE.groupby("ward").agg(
    N=("age", "size"), homes=("household", "nunique"), age=("age", "mean")
)
POPULATIONS = {
    "none": None,
    "census": Census(PEOPLE, sampled="flag"),
    "members": Census(PEOPLE, sampled="flag", size="members"),
    "rest": Census(PEOPLE[~PEOPLE["flag"]].drop(columns="household"), includes_sample=False),
    "moments": AreaMoments(SIZES[["N", "age"]], PEOPLE.groupby("ward")[["age"]].cov()),
    "units": AreaSizes(SIZES[["N"]], units="N"),
    "groups": AreaSizes(SIZES[["homes"]], groups="homes"),
}


@cache
def fitted(response, method="inna"):
    options = {"draws": 208} if method == "inna" else {}
    formula = f"{response} ~ age | ward/household"
    return sae_glmm(formula, SURVEY, family="gaussian", method=method, seed=1, **options)


def assert_shifted(found, plain, target):
    found, plain = found.to_frame(), plain.to_frame()
    shift = SHIFT * (plain["N"] if target == "total" else 1)
    assert (found["lower"] < 0).any()
    for name in ("estimate", "direct"):
        assert_allclose(found[name] + shift, plain[name], rtol=1e-6)
    assert_allclose(found["direct_se"], plain["direct_se"], rtol=1e-6)
    if target == "mean" or (plain["N"] % 1 == 0).all():  # Otherwise N differs between the draws.
        assert_allclose(found["se"], plain["se"], rtol=1e-5)
        for name in ("lower", "upper", "median"):
            assert_allclose(found[name] + shift, plain[name], rtol=1e-5)


@pytest.mark.parametrize("target", ["mean", "total"])
@pytest.mark.parametrize("population", POPULATIONS)
def test_every_population_gives_the_outcomes_own_scale(population, target):
    found, plain = (
        fitted(response).estimate(POPULATIONS[population], target=target)
        for response in ("np.log(net + 350)", "np.log(income)")
    )
    assert_shifted(found, plain, target)


@pytest.mark.parametrize("function", ["np.log", "np.sqrt"])
def test_a_likelihood_fit_and_a_saved_one_do_too(function, tmp_path):
    fitted(f"{function}(350 + net)", "reml").save(tmp_path / "fit")
    found, plain = (
        fit.estimate(POPULATIONS["census"], target="total", interval="naive")
        for fit in (saeglm.load(tmp_path / "fit"), fitted(f"{function}(income)", "reml"))
    )
    assert_shifted(found, plain, "total")
    assert found._bounds == (-SHIFT, np.inf)


@pytest.mark.parametrize(
    ("response", "shift"),
    [
        ("np.log1p(visits)", 1),
        ("log(visits + 0.001)", 0.001),
        ("np.log(1e6 + visits)", 1e6),
        ("np.log(income - 5)", -5),
        ("np.log1p(I(visits + 1/2))", 1.5),
        ("np.log(net + SHIFT)", SHIFT),
    ],
)
def test_every_spelling_of_the_constant(response, shift):
    model = SAEGLMM.from_formula(f"{response} ~ age | ward", SURVEY, family="gaussian")
    assert model._design.response.transform.shift == pytest.approx(shift, rel=1e-12)


@pytest.mark.parametrize(
    "response", ["np.log(2 * income + 1)", "np.log(income + years)", "np.log(400 - net / 99)"]
)
def test_what_is_not_a_constant_shift_is_still_refused(response):
    with pytest.raises(InputError, match="cannot be transformed back"):
        fitted(response, "reml").estimate()


def test_the_direct_estimate_is_the_sample_mean():
    direct = fitted("np.log1p(visits)").estimate().to_frame()["direct"]
    pd.testing.assert_series_equal(
        direct, SURVEY.groupby("ward")["visits"].mean(), check_names=False
    )
