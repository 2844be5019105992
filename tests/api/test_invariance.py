"""Changes to the data that must leave a fit as it is, or change it in a known way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from saeglm import sae_glmm
from tests.results.surveys import QUICK, estimates, fit_by, fitted, quietly, survey

quick = settings(max_examples=4, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)
powers = st.floats(-6, 6).map(lambda power: 10.0**power)
POINT = ["ml", "eb", "reml"]
# The optimisers stop within about 1e-4 standard errors of the optimum.
SETTLED = 1e-3


def assert_close(first, second, coef_unit=1.0, variance_unit=1.0):
    assert ((first.params * coef_unit - second.params).abs() <= SETTLED * second.bse).all()
    np.testing.assert_allclose(first.bse * coef_unit, second.bse, rtol=SETTLED)
    np.testing.assert_allclose(first.vcomp, second.vcomp / variance_unit, atol=SETTLED)


@pytest.mark.parametrize("kind", QUICK)
@settings(quick, max_examples=2)
@given(seed=seeds)
def test_row_order_changes_no_number(kind, seed):
    fit = fit_by(kind, survey().sample(frac=1, random_state=seed))
    assert_close(fit, fitted(kind))
    pd.testing.assert_frame_equal(estimates(fit), estimates(fitted(kind)), rtol=1e-4)


@pytest.mark.parametrize("kind", POINT)
@quick
@given(codes=st.lists(st.integers(0, 2**62), min_size=12, max_size=12, unique=True))
def test_relabelled_areas_keep_their_effects(kind, codes):
    renamed = dict(zip(sorted(set(survey().ward)), codes, strict=True))
    fit = fit_by(kind, survey().assign(ward=lambda d: d.ward.map(renamed)))
    assert_close(fit, fitted(kind))
    effects = fit.random_effects["ward"].loc[codes]
    np.testing.assert_allclose(effects, fitted(kind).random_effects["ward"], atol=SETTLED)


@pytest.mark.parametrize("kind", [*POINT, "inna"])
@quick
@given(unit=powers)
def test_a_covariates_unit_changes_only_its_coefficient(kind, unit):
    fit = fit_by(kind, survey().assign(age=lambda d: d.age * unit))
    assert_close(fit, fitted(kind), coef_unit=np.array([1, unit, 1]))


@pytest.mark.parametrize("kind", POINT)
@quick
@given(unit=powers)
def test_a_gaussian_outcomes_unit_scales_everything(kind, unit):
    scaled = fit_by(kind, survey().assign(income=lambda d: d.income * unit), family="gaussian")
    assert_close(scaled, fit_by(kind, family="gaussian"), 1 / unit, unit**-2)


@quick
@given(unit=powers)
def test_the_scale_of_the_weights_does_not_matter(unit):
    data = survey().assign(scaled=lambda d: d.w * unit, equal=unit)
    assert_close(*(fit_by("ml", data, survey_weights=name) for name in ("w", "scaled")))
    assert_close(fit_by("ml", data, survey_weights="equal"), fitted("ml"))


@pytest.mark.parametrize("method", ["ml", "eb"])
@quick
@given(seed=seeds)
def test_counts_are_the_same_as_their_rows(method, seed):
    rows = survey(seed=seed)
    cells = rows.groupby(["ward", "household", "sex"], as_index=False).y.agg(y="sum", n="size")
    by_row = fit_by(method, rows, "sex | ward/household")
    by_cell = fit_by(method, cells, "sex | ward/household", trials="n")
    assert_close(by_cell, by_row)
    if method == "ml":
        orderings = np.log(special.comb(cells.n, cells.y)).sum()
        assert by_cell.llf - orderings == pytest.approx(by_row.llf, abs=0.01)


@pytest.mark.parametrize("method", ["ml", "eb"])
def test_swapping_success_and_failure_flips_the_signs(method):
    flipped = fit_by(method, survey().assign(y=lambda d: 1 - d.y))
    np.testing.assert_allclose(-flipped.params, fitted(method).params, rtol=SETTLED)
    np.testing.assert_allclose(flipped.vcomp, fitted(method).vcomp, rtol=SETTLED)


@quick
@given(shift=st.floats(-20, 20))
def test_an_offset_is_a_shift_and_an_exposure_is_its_logarithm(shift):
    data = survey().assign(known=lambda d: np.log(d.years) + shift)
    first, second = (
        quietly(sae_glmm, "visits ~ age | ward", data, family="poisson", method="ml", **option)
        for option in ({"exposure": "years"}, {"offset": "known"})
    )
    assert (np.abs(first.params - second.params - [shift, 0]) <= SETTLED * first.bse).all()
    assert first.llf == pytest.approx(second.llf, abs=1e-4)
