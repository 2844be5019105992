"""What the terms tell prediction and the results. Their precisions are in engines/sparse/."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.spatial import Bym2
from saeglm.core.terms.temporal import Autoregression, RandomWalk
from tests.engines.sparse import models

X = np.random.default_rng(1).normal(size=(8, 2))
CODES = {"g": np.arange(8) // 4, "h": np.arange(8) // 2}


def test_names_and_counts():
    area = models.term(Bym2(models.MAP), 12, **CODES)
    assert area.label == "bym2(g)/h"
    assert [p.name for p in area.parameters] == ["sd(g)", "spatial_share(g)", "sd(h)"]
    assert area.structure.facts == {"areas": 12, "components": 4, "islands": 1}
    series = models.term(Autoregression(4, 2), **{"g:t": np.arange(8)})
    assert series.label == "g:ar1(t)"
    assert [p.name for p in series.parameters] == ["sd(g:t)", "rho(g:t)"]


def test_slopes_are_further_groups():
    term = models.term(Slopes(X[:, :1], ("x",)), **CODES)
    assert [p.name for p in term.parameters] == ["sd(g)", "sd(x|g)", "cor(Intercept,x|g)", "sd(h)"]
    assert [(g.name, g.covariate) for g in term.groupings] == [
        ("g", None),
        ("h", None),
        ("x|g", "x"),
    ]
    assert_array_equal(term.ancestors(np.arange(8), 0), [0, 1, 0, 0, 1, 1, -1, -1])
    assert_array_equal(term.unseen(np.array([[1, 2, 0.5, 3]])), [[1, 3, 2]])
    effect = np.arange(8.0)
    expected = effect[CODES["g"]] + effect[2 + CODES["h"]] + X[:, 0] * effect[6 + CODES["g"]]
    assert_allclose(term.at_rows(effect), expected)


@pytest.mark.parametrize("has_intercept", [True, False])
def test_a_new_groups_slopes_have_the_covariance(has_intercept):
    slopes = Slopes(X, ("a", "b"), has_intercept)
    theta = np.array([1, 2, 3, 0.5, -0.3, 0.2] if has_intercept else [2, 3, -0.4])
    root = slopes.root(theta[None])[0]
    assert_allclose(root @ root.T, models.top_covariance(slopes, 1, theta))
    assert_allclose(slopes.unseen(theta[None])[0] ** 2, (root**2).sum(axis=1))


def test_the_prior_of_correlations_is_the_jacobian_of_partial_ones():
    slopes = Slopes(np.ones((8, 3)), ("a", "b", "c"))
    point = np.r_[np.ones(4), np.linspace(-0.7, 0.8, 6)]
    jacobian = (slopes.reported(point + 1e-7 * np.eye(10)) - slopes.reported(point)) / 1e-7
    density = np.prod([(1 - point[at] ** 2) ** power for at, _, power, _ in slopes.working_prior])
    assert np.linalg.det(jacobian) == pytest.approx(density, rel=1e-5)


@pytest.mark.parametrize("series", [RandomWalk(6), Autoregression(6)])
def test_a_new_series_has_the_priors_covariance(series):
    theta = np.array([1.5, -0.6])
    root = series.new_series(np.tile(theta, (6, 1)), np.eye(6)[None])[0]
    assert_allclose(root @ root.T, models.top_covariance(series, 6, theta), atol=1e-12)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_a_forecast_goes_on_with_the_walks_own_differences(order, backwards):
    walk, (known, noise) = RandomWalk(8, order=order), X.T[:, None, :, None]
    ahead = walk.extend(np.array([[2.0]]), known, noise, backwards)
    whole = np.append(known[:, ::-1] if backwards else known, ahead)
    differences = np.diff(np.eye(8), order, axis=0)
    step = np.sqrt((differences @ models.top_covariance(walk, 8, [2.0]) @ differences.T)[0, 0])
    assert_allclose(np.diff(whole, order)[-8:], step * noise.ravel())
