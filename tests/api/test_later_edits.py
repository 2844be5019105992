"""Nothing follows later edits of a table that it was given, or that it gave out.

pandas 2 shares values where pandas 3 does not, so `make test-lowest` matters here.
"""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from saeglm import (
    AreaEstimates,
    AreaMoments,
    AreaSizes,
    Census,
    SurveyDesign,
    datasets,
    direct,
    fay_herriot,
    sae_glmm,
)


def people():
    rng = np.random.default_rng(0)
    ward, age = np.arange(240) // 20, rng.normal(size=240)
    y = (age + rng.normal(size=12)[ward] / 2 + rng.logistic(size=240) > 0).astype(float)
    return pd.DataFrame({"ward": ward, "age": age, "y": y, "w": rng.uniform(1, 2, 240)})


def overwrite(table):
    """Reverses the rows and doubles the floats, in the table's own memory."""
    if isinstance(table, pd.Series):
        table.iloc[:] = table.to_numpy()[::-1] * 2
        return
    for position, kind in enumerate(table.dtypes):
        if kind in (float, int):
            values = table.iloc[::-1, position].to_numpy(copy=True)
            table.iloc[:, position] = values * (2 if kind == "float64" else 1)


def assert_unmoved(result, *tables):
    before = result().to_frame().copy()
    for table in tables:
        overwrite(table)
    pd.testing.assert_frame_equal(result().to_frame(), before)


@pytest.fixture(scope="module")
def fit():
    return sae_glmm("y ~ age | ward", people(), seed=1)


def test_a_design():
    design = SurveyDesign(frame := people(), weights="w")
    assert_unmoved(lambda: direct("y", design, by="ward"), frame)


@pytest.mark.parametrize("through_design", [False, True])
def test_a_fit(through_design):
    frame = people()
    fit = sae_glmm("y ~ age | ward", SurveyDesign(frame) if through_design else frame, seed=1)
    assert_unmoved(fit.estimate, frame)


def test_what_a_fit_gives_out():
    fit = sae_glmm("y ~ age | ward", people(), seed=1)
    assert_unmoved(fit.estimate, fit.params, fit.posterior, fit.vcomp, fit.random_effects["ward"])


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_a_fay_herriot_fit(method):
    milk = datasets.load_milk()
    options = {"se": "std_error", "area": "small_area", "method": method, "seed": 1}
    fit = fay_herriot("direct_est ~ samp_size", milk, **options)
    assert_unmoved(fit.estimate, milk, fit.params, fit.sampling_variance, fit.shrinkage)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: [frame]])
def test_a_census(fit, wrap):
    census = Census(wrap(frame := pd.concat([people()] * 25, ignore_index=True)))
    assert_unmoved(lambda: fit.estimate(census), frame)


def test_a_polars_census(fit):
    census = Census(frame := pl.from_pandas(pd.concat([people()] * 25)))
    before = fit.estimate(census).to_frame()
    frame[0, "age"] = 50.0
    pd.testing.assert_frame_equal(fit.estimate(census).to_frame(), before)


def test_area_sizes_and_moments(fit):
    frame = pd.DataFrame({"ward": range(12), "N": np.arange(100.0, 112), "age": 0.1})
    spread = {ward: pd.DataFrame({"age": [0.1]}, ["age"]) for ward in range(12)}
    sizes, moments = AreaSizes(table := frame.copy(), units="N"), AreaMoments(frame, spread)
    assert_unmoved(lambda: fit.estimate(sizes), table)
    assert_unmoved(lambda: fit.estimate(moments), frame, spread[0])


def test_estimates(fit):
    estimates = AreaEstimates(table := fit.estimate().to_frame())
    assert_unmoved(lambda: estimates, table, estimates.to_frame())
