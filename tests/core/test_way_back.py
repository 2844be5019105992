"""The transforms and their maps by draw, against their definitions."""

import pickle

import numpy as np
import pytest
from scipy import stats

from saeglm.core.ranks import ordered
from saeglm.core.transforms import TRANSFORMS
from saeglm.core.tunable import Tunable
from saeglm.core.way_back import Ranked, Tuned, WayBack

Y = np.array([0.3, 1.0, 7.0, 40.0])
DEFINITIONS = [
    ("box-cox", 0.4, (Y**0.4 - 1) / 0.4),
    ("box-cox", -0.7, (Y**-0.7 - 1) / -0.7),
    ("box-cox", 0.0, np.log(Y)),
    ("dual", 0.6, (Y**0.6 - Y**-0.6) / 1.2),
    ("dual", 0.0, np.log(Y)),
    ("log-shift", 5.0, np.log(Y + 5)),
]


@pytest.mark.parametrize(("name", "value", "expected"), DEFINITIONS)
def test_a_transform_is_its_definition(name, value, expected):
    transform = Tunable(name, Y.min(), Y.max()).at(value)
    np.testing.assert_allclose(transform.forward(Y), expected, atol=1e-14)
    np.testing.assert_allclose(transform.back(expected), Y, rtol=1e-12)
    slope = (transform.forward(Y + 1e-6) - transform.forward(Y - 1e-6)) / 2e-6
    np.testing.assert_allclose(transform.slope(Y), slope, rtol=1e-6)


def plain(y, weight=None):
    return ordered(y, np.ones(len(y)) if weight is None else weight, np.ones((len(y), 1)))


def heaped():
    y = np.round(np.random.default_rng(0).lognormal(1, 1, 400)).clip(max=12)
    y[:5] = -3.0
    return y


def ways():
    count = 3
    for name in None, "log", "sqrt":
        yield WayBack(TRANSFORMS[name], count)
    for name, value in ("box-cox", [-0.5, 0, 0.5]), ("dual", [0, 0.3, 1]), ("log-shift", [0, 1, 2]):
        tunable, value = Tunable(name, 0.1, 12.0), np.array(value)
        line = np.array([0.1, 0, -0.2]), np.array([0.9, 1, 1.2])
        yield Tuned(tunable.at(value), count, tunable, value, *line)
    scores = np.linspace(-20, 20, 9)
    knots = scores * np.array([[0.8], [1], [1.3]]) + np.sin(scores)
    yield Ranked(plain(heaped())[0], count, scores, knots)


@pytest.mark.parametrize("way", list(ways()), ids=lambda way: str(way.transform.name))
def test_forward_is_the_largest_value_whose_outcome_is_below_the_line(way):
    z = np.linspace(-6, 6, 2000)
    outcomes = pickle.loads(pickle.dumps(way)).back(z[:, None])
    assert np.isfinite(outcomes).all()
    assert (np.diff(outcomes, axis=0) >= 0).all()
    for line in -5, -3, -1, 0, 0.5, 2, 3, 12, 12.5, 500:
        np.testing.assert_array_equal(outcomes < line, z[:, None] <= way.forward(line))
    np.testing.assert_array_equal(way.take(np.array([2, 0])).back(z[:, None]), outcomes[:, [2, 0]])


def test_a_negative_power_stops_short_of_its_pole():
    transform = Tunable("box-cox", 1.0, 40.0).at(-0.5)
    np.testing.assert_allclose(transform.back(np.array([1.0, 1.999, 2.0, 9.0])), [4, 400, 400, 400])


def test_ties_share_the_normal_mean_of_their_weighted_ranks():
    y, weight = np.array([0.0, 0, 5, 5, 9]), np.array([1.0, 2, 3, 1, 3])
    edges = stats.norm.ppf([0, 0.3, 0.7, 1])
    scores = stats.truncnorm.mean(edges[:-1], edges[1:])[[0, 0, 1, 1, 2]]
    np.testing.assert_allclose(plain(y, weight)[1], scores, atol=1e-3)


def test_the_share_below_a_heap_leaves_the_heap_out():
    y = heaped()
    lines = np.unique(y)[1:]
    below = stats.norm.cdf(plain(y)[0].forward(lines))
    np.testing.assert_allclose(below, (y[:, None] < lines).mean(axis=0), atol=0.51 / len(y))


def test_the_tail_goes_on_as_the_data_do_unless_they_are_top_coded():
    z, far = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), np.array([4.0, 5.0])
    for curve in lambda z: np.exp(0.7 * z) - 2, lambda z: 3 * z:
        np.testing.assert_allclose(plain(curve(z))[0].back(far), curve(far), rtol=2e-3)
    assert (plain(np.exp(z).clip(max=8))[0].back(far) == 8).all()


def test_the_scale_is_linear_in_a_skewed_covariate():
    rng = np.random.default_rng(1)
    x = rng.exponential(size=20_000)
    truth = x + rng.normal(0, 0.5, len(x))
    z = ordered(np.exp(truth), np.ones(len(x)), np.column_stack([np.ones(len(x)), x]))[1]
    assert np.corrcoef(z, truth)[0, 1] > 0.9995
    assert np.corrcoef(plain(truth)[1], truth)[0, 1] < 0.98
