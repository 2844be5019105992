"""Fay-Herriot models with terms right of the bar, against dense algebra."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeglm
from saeglm import fay_herriot, priors
from saeglm.area_level.inputs import read_areas
from saeglm.area_level.tables import Columns
from saeglm.engines.area import second_order
from saeglm.engines.sparse.latent import LatentModel
from saeglm.errors import MisfitWarning, SaeglmError
from tests.area_level.maps import Dense, lattice, panel, sar_areas, sar_covariance

PAIRS, W = lattice(7)
AREAS = sar_areas(7, np.random.default_rng(1))
FEW_PAIRS, FEW_W = lattice(5)
PANEL = panel(5, 5, np.random.default_rng(1))


def spatial(frame=AREAS, terms="sar(area)", **options):
    options = {"vardir": "v", "neighbours": PAIRS, "seed": 1} | options
    return fay_herriot(f"y ~ x | {terms}", frame, **options)


@cache
def fitted(method):
    return spatial(method=method, population_size="N")


def dense(fit):
    parameters = fit.vcomp["area"], fit.hyperparams["rho(area)"]
    return Dense(AREAS, lambda at: sar_covariance(W, *at), parameters)


def with_future(frame):
    future = frame[frame["year"] >= 2003].assign(year=lambda rows: rows["year"] + 2, y=np.nan)
    return pd.concat([frame, future], ignore_index=True)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_sar_has_the_mse_of_singh_shukla_and_kundu(method):
    fit = fitted(method)
    expected, found = dense(fit), fit.estimate().to_frame()
    assert_allclose(found["estimate"], expected.eblup, rtol=1e-9)
    assert_allclose(found["se"] ** 2, expected.mse(method).diagonal(), rtol=1e-5)
    sums = pd.get_dummies(AREAS["region"]).T.to_numpy() * AREAS["N"].to_numpy()
    sums = sums / sums.sum(axis=1, keepdims=True)
    found = fit.estimate(by="region").to_frame()
    assert_allclose(found["estimate"], sums @ expected.eblup, rtol=1e-9)
    assert_allclose(found["se"] ** 2, np.diag(sums @ expected.mse(method) @ sums.T), rtol=1e-5)


def test_the_random_probes_of_a_large_map_come_near_the_exact_sums(monkeypatch):
    exact = fitted("reml").estimate().to_frame()["se"]
    monkeypatch.setattr(second_order, "_PROBE_VALUES", 1)
    found = spatial().estimate().to_frame()["se"]
    # 64 probes know g3 to 18%, and it is a few hundredths of the MSE.
    assert 1e-6 < np.abs(found / exact - 1).max() < 0.03


def test_the_factor_of_a_map_is_sparse_however_its_areas_are_numbered():
    at = np.random.default_rng(0).permutation(900)
    pairs = lattice(30)[0].map(at.__getitem__)
    frame = pd.DataFrame({"area": at, "x": np.cos(at), "y": np.sin(at), "v": 1.0})
    columns = Columns("y", ("area",), "v", None, None, None, None)
    areas = read_areas("y ~ x | sar(area)", frame, columns, None, False, {}, pairs)
    # In the areas' own order, the factor of the determinant's part fills in.
    assert len(LatentModel(areas.problem).pattern.row) < 100 * len(frame)


def test_draws_residuals_and_shrinkage():
    fit = fitted("reml")
    expected, estimates = dense(fit), fit.estimate()
    draws, se = estimates.draws.to_numpy(), estimates.to_frame()["se"].to_numpy()
    gap = (np.cov(draws.T) - expected.mse("reml")) / np.outer(se, se)
    assert np.abs(gap).max() < 5 / np.sqrt(len(draws))
    assert_allclose(fit.resid_standardised, expected.p @ expected.y / np.sqrt(np.diag(expected.p)))
    assert_allclose(fit.resid, expected.y - expected.eblup[expected.seen], atol=1e-9)
    assert_allclose(fit.shrinkage[expected.seen], 1 - np.diag(expected.gain[expected.seen]))
    assert (fit.shrinkage[~expected.seen] == 1).all()
    effects = fit.random_effects["area"]["estimate"]
    assert_allclose(effects, expected.eblup - expected.x @ expected.coef, atol=1e-9)


def test_a_panel_and_its_forecasts():
    frame = with_future(PANEL).sample(frac=1, random_state=0)
    fit = spatial(frame, "sar(area) + area:ar1(year)", neighbours=FEW_PAIRS)
    area, year = frame["area"].to_numpy(), frame["year"].to_numpy()

    def covariance(at):
        series = at[2] * at[3] ** np.abs(year[:, None] - year) * (area[:, None] == area)
        return sar_covariance(FEW_W, *at[:2])[np.ix_(area, area)] + series

    expected = Dense(frame, covariance, fit.hyperparams.to_numpy() ** [2, 1, 2, 1])
    found = fit.estimate().to_frame()
    assert found.index.tolist() == list(zip(area, year, strict=True))
    assert_allclose(found["estimate"], expected.eblup, rtol=1e-9)
    assert_allclose(found["se"] ** 2, expected.mse("reml").diagonal(), rtol=1e-4)
    assert_allclose(fit.predict(frame), expected.eblup, rtol=1e-9)
    with pytest.raises(SaeglmError, match=r"2010.*add their rows"):
        fit.predict(frame.assign(year=2010))


@pytest.mark.parametrize(
    "terms",
    ["area + area:rw1(year)", pytest.param("rw2(year) + area + area:year", marks=pytest.mark.slow)],
)
def test_asking_for_forecasts_changes_nothing_else(terms):
    before, after = (spatial(f, terms, neighbours=None) for f in (PANEL, with_future(PANEL)))
    assert_allclose(after.hyperparams, before.hyperparams, atol=1e-5)
    first, second = (fit.estimate().to_frame()[["estimate", "se"]] for fit in (before, after))
    assert_allclose(second.loc[first.index], first, rtol=1e-4)
    assert (np.diff(second["se"].unstack().loc[:, 2004:]) > 0).all()


@pytest.mark.slow
def test_the_posterior_is_that_of_a_grid():
    fit, means, squares, heights = fitted("hb"), [], [], []
    for sd in np.linspace(0.05, 2.5, 15):
        for rho in np.linspace(-1, 1, 41)[1::2]:
            at = Dense(AREAS, lambda at: sar_covariance(W, *at), (sd**2, rho))
            size = np.linalg.slogdet(at.v)[1] - np.linalg.slogdet(at.q)[1]
            heights.append(np.exp(-(size + at.y @ at.p @ at.y) / 2))
            means.append(at.eblup)
            squares.append(at.eblup**2 + np.diag(at.g1 + at.g2))
    mean, square = (np.average(each, axis=0, weights=heights) for each in (means, squares))
    found, sd = fit.estimate().to_frame(), np.sqrt(square - mean**2)
    # Four Monte Carlo errors, for 1,000 effective draws.
    assert np.abs((found["estimate"] - mean) / sd).max() < 0.13
    assert_allclose(found["se"], sd, rtol=0.09)
    assert_allclose(fit.estimate().draws.mean(), found["estimate"], rtol=1e-6)


@pytest.mark.slow
def test_the_checks_of_a_posterior():
    fit = fitted("hb")
    assert not fit.posterior_predictive_check(by="region")["flagged"].any()
    table = fit.prior_sensitivity(priors=[priors.HalfStudentT(30, 0.05)])
    assert table["mean_shift"].iloc[2] > 2 * table["mean_shift"].iloc[1]
    assert "rho(area)" in str(fit.summary())


def test_an_area_unlike_its_neighbours_is_named():
    assert not fitted("reml").outlying_areas()["flagged"].any()
    fit = spatial(AREAS.assign(y=AREAS["y"] + 9 * (AREAS["area"] == 25)))
    with pytest.warns(MisfitWarning, match=r"1 area\(s\) lie far.*\(25\)"):
        fit.estimate()


def test_a_model_with_no_effect_for_each_row_says_when_it_needs_one():
    frame = PANEL.assign(v=PANEL["v"] / 4)
    fit = spatial(frame, "area + rw1(year)", neighbours=None)
    with pytest.warns(MisfitWarning, match=r"add '\+ area:year'"):
        fit.estimate()


def test_a_variance_of_zero_and_an_enumerated_area_have_their_errors():
    calm = AREAS.assign(y=AREAS["x"] + (AREAS["y"] - AREAS["mean"]) / 2)
    fit, plain = spatial(calm), fay_herriot("y ~ x", calm, vardir="v", area="area")
    assert fit.is_singular
    ratio = fit.estimate().to_frame()["se"] / plain.estimate().to_frame()["se"]
    assert ratio.between(0.8, 1.5).all()
    fit = spatial(AREAS.assign(v=AREAS["v"].mask(AREAS["area"] == 0, 1e-9)))
    found = fit.estimate().to_frame().loc[0]
    assert_allclose([found["estimate"], found["se"] ** 2], [AREAS["y"][0], 1e-9], rtol=0.01)


def test_an_independent_effect_written_out_is_the_plain_model():
    written = spatial(terms="area", neighbours=None, method="moments")
    plain = fay_herriot("y ~ x", AREAS, vardir="v", area="area", method="moments", seed=1)
    pd.testing.assert_frame_equal(written.estimate().to_frame(), plain.estimate().to_frame())


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        pytest.param("bym2(area)", {"method": "hb", "transform": "log"}, marks=pytest.mark.slow),
        ("icar(area) + (0 + x | region)", {"method": "ml", "area": "area"}),
        ("region/area", {"neighbours": None, "smooth": True, "sample_size": "N"}),
    ],
)
def test_saving(tmp_path, terms, options):
    fit = spatial(terms=terms, **options)
    expected = fit.estimate().to_frame()
    fit.save(tmp_path / "fit.saeglm")
    for copy in saeglm.load(tmp_path / "fit.saeglm"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(copy.estimate().to_frame(), expected)
    assert_allclose(fit.predict(AREAS), fit.predict())


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (AREAS, {"method": "moments"}, r"'moments'.*not sar\(area\).*'reml'"),
        (AREAS, {"method": "prasad-rao"}, r"'prasad-rao'.*not sar\(area\).*'reml'"),
        (AREAS, {"method": "gibbs"}, r"'gibbs'.*not sar\(area\).*'hb'"),
        (AREAS, {"terms": "area"}, "no spatial term"),
        (PANEL, {"neighbours": FEW_PAIRS}, "one row for each area"),
        (
            PANEL.assign(y=PANEL["y"].where(PANEL["year"] == 2000)),
            {"terms": "area + rw1(year)", "neighbours": None},
            "data at several times",
        ),
        (
            AREAS.assign(y=AREAS["y"].where(AREAS["area"] % 13 == 0)),
            {"terms": "region", "area": "area", "neighbours": None},
            "No 'region' has two direct estimates",
        ),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(SaeglmError, match=message):
        spatial(frame, **options)
