"""The vector arithmetic, link functions and random numbers, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from saeglm.core.families import find_family
from saeglm.kernels import elementary, lanes, links, random
from saeglm.kernels.lanes import WIDTH, load, store

FAMILIES = [
    find_family("binomial", "logit"),
    find_family("binomial", "probit"),
    find_family("binomial", "cloglog"),
    find_family("poisson", "log"),
    find_family("gaussian", "identity"),
]


@numba.njit(error_model="numpy")
def _elementary(x):
    out = np.empty((6, x.size))
    for i in range(0, x.size, WIDTH):
        value = load(x, i)
        store(out, (0, i), elementary.exp(-value))
        store(out, (1, i), elementary.log(value))
        store(out, (2, i), elementary.log1p(value))
        store(out, (3, i), elementary.expm1(value))
        store(out, (4, i), elementary.erfcx(value))
        store(out, (5, i), lanes.total(value))
    return out


@numba.njit(error_model="numpy")
def _links(family, y, trials, eta):
    out = np.empty((6, eta.size))
    for i in range(0, eta.size, WIDTH):
        value, score, information = links.derivatives(family, y, trials, load(eta, i))
        store(out, (0, i), value)
        store(out, (1, i), score)
        store(out, (2, i), information)
        store(out, (3, i), links.log_density(family, y, trials, load(eta, i)))
        store(out, (4, i), links.inverse_link(family, load(eta, i)))
    for i in range(eta.size):
        out[5, i] = links.log_density(family, y, trials, eta[i])
    return out


@numba.njit(error_model="numpy")
def _random(seed, count):
    out = np.empty((4, count))
    first, second = random.mix(seed, 0), random.mix(seed, 1)
    for i in range(0, count, WIDTH):
        store(out, (0, i), random.uniforms(first, i))
        store(out, (1, i), random.normals(second, i))
    for i in range(count):
        out[2, i], out[3, i] = random.uniform(first, i), random.normal(second, i)
    return out


def test_elementary_functions_hold_thirteen_digits():
    x = np.geomspace(1e-12, 690, 200 * WIDTH)
    sums = x.reshape(-1, WIDTH).sum(axis=1).repeat(WIDTH)
    expected = [np.exp(-x), np.log(x), np.log1p(x), np.expm1(x), special.erfcx(x), sums]
    assert_allclose(_elementary(x), expected, rtol=2e-13)


def test_nan_is_carried_through():
    assert np.isnan(_elementary(np.full(WIDTH, np.nan))).all()


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.link)
def test_links_match_scipy_and_finite_differences(family):
    eta, step = np.linspace(-5, 2.5, 4 * WIDTH), 1e-5
    y, trials = 2.0, 5.0 if family.name == "binomial" else 1.0
    mean = family.mean(eta)
    law = {"binomial": lambda: stats.binom(5, mean), "poisson": lambda: stats.poisson(mean)}
    expected = law[family.name]().logpmf(y) if family.name in law else stats.norm(mean).logpdf(y)
    expected -= family.log_constant(np.array(y), np.array(trials))
    out, up, down = (_links(family.kernel, y, trials, eta + h) for h in (0, step, -step))
    assert_allclose(out[[0, 3, 5]], [expected] * 3, rtol=1e-9, atol=1e-12)
    assert_allclose(out[4], mean, rtol=1e-12)
    assert_allclose(out[1], (up[0] - down[0]) / (2 * step), atol=1e-7)
    assert_allclose(out[2], (down[1] - up[1]) / (2 * step), atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.link)
def test_links_stay_finite_far_out(family):
    out = _links(family.kernel, 1.0, 2.0, np.linspace(-2000, 2000, 8 * WIDTH))
    assert np.isfinite(out).all()
    assert (out[2] >= 0).all()


def test_random_numbers_have_their_laws_in_lanes_and_alone():
    count = 2**18
    out = _random(1, count)
    assert_allclose(out[:2], out[2:], rtol=1e-12)
    assert stats.kstest(out[0], "uniform").pvalue > 1e-3
    assert stats.kstest(out[1], "norm").pvalue > 1e-3
    streams = [out[0, 1:], out[1, 1:], out[1, :-1], _random(2, count)[1, 1:]]
    assert np.abs(np.corrcoef(streams) - np.eye(4)).max() < 4 / np.sqrt(count)
