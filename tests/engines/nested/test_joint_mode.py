"""The tree elimination and the joint mode, against dense algebra."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from saeglm.core.priors import Priors
from saeglm.engines.nested import elimination
from saeglm.engines.nested.joint_mode import joint_mode
from saeglm.errors import ModelError
from tests.engines.nested import dense

# The last Newton step is below 1e-8, and the information is taken just before it.
CLOSE = {"rtol": 1e-6, "atol": 1e-8}


@pytest.mark.parametrize("family", dense.FAMILIES)
@pytest.mark.parametrize("depth", [1, 2, 4])
def test_mode_and_covariance_equal_dense_algebra(family, depth):
    problem = dense.simulate(family, (0.6, 0.5, 0.4, 0.3)[:depth], top=5, rows=3)
    sd = np.array([0.9, 0.4, 0.7, 0.2][:depth] + [1.7] * (family == "gaussian"))
    point, cov = dense.mode(problem, sd)
    found = joint_mode(problem, sd)
    given_coef = np.linalg.inv(cov)[3:, 3:]
    prior_log_det = 2 * np.log(sd[:depth]) @ problem.tree.sizes
    assert_allclose(np.r_[found.coef, found.effect], point, **CLOSE)
    assert_allclose(found.coef_cov, cov[:3, :3], **CLOSE)
    assert_allclose(found.effect_sd**2, cov.diagonal()[3:], **CLOSE)
    assert_allclose(found.effect_sd_given_coef**2, np.linalg.inv(given_coef).diagonal(), **CLOSE)
    assert_allclose(found.log_det, np.linalg.slogdet(given_coef)[1] + prior_log_det, **CLOSE)
    assert_allclose(found.coef_log_det, -np.linalg.slogdet(cov[:3, :3])[1], **CLOSE)


def test_a_prior_on_the_coefficients_is_honoured():
    problem, sd = dense.simulate(), np.array([0.9, 0.4])
    priors = Priors((), np.diag([30.0, 0, 80]), np.array([20.0, 0, -10]))
    point, cov = dense.mode(problem, sd, priors=priors)
    found = joint_mode(problem, sd, priors)
    assert_allclose(np.r_[found.coef, found.effect], point, **CLOSE)
    assert_allclose(found.coef_cov, cov[:3, :3], **CLOSE)


@pytest.mark.parametrize("sd", [(0.0, 0.7), (0.7, 0.0), (0.0, 0.0)])
def test_a_zero_variance_is_the_limit_of_small_ones(sd):
    problem, sd = dense.simulate(), np.array(sd)
    point, cov = dense.mode(problem, np.maximum(sd, 1e-6))
    found = joint_mode(problem, sd, start=joint_mode(problem, np.ones(2)))
    assert_allclose(np.r_[found.coef, found.effect], point, **CLOSE)
    assert_allclose(found.effect_sd**2, cov.diagonal()[3:], **CLOSE)
    assert not found.effect[(sd == 0).repeat(problem.tree.sizes)].any()


def test_whole_number_weights_equal_repeated_groups_and_rows():
    problem, sd = (
        dense.simulate(sd=(0.5, 0.5, 0.5), top=4, weighted=True),
        np.array([0.9, 0.4, 0.6]),
    )
    repeated, source = dense.replicate(problem)
    found, expected = joint_mode(problem, sd), joint_mode(repeated, sd)
    assert_allclose(found.coef, expected.coef, **CLOSE)
    assert_allclose(found.coef_cov, expected.coef_cov, **CLOSE)
    assert_allclose(found.effect[source], expected.effect, **CLOSE)
    assert_allclose(found.effect_sd[source], expected.effect_sd, **CLOSE)
    assert_allclose(found.log_det, expected.log_det, **CLOSE)


def test_blocks_of_rows_do_not_change_the_answer(monkeypatch):
    problem, sd = dense.simulate(weighted=True), np.array([0.9, 0.4])
    whole = joint_mode(problem, sd)
    monkeypatch.setattr(elimination, "_BLOCK_ENTRIES", 20)
    blocked = joint_mode(problem, sd)
    assert_allclose(blocked.effect, whole.effect, **CLOSE)
    assert_allclose(blocked.coef_cov, whole.coef_cov, **CLOSE)


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog", "poisson"])
@pytest.mark.parametrize("start", [None, 40.0, -40.0, 1e4])
def test_huge_variances_and_wild_starts_reach_a_stationary_point(family, start):
    problem, sd = dense.simulate(family, sd=(4.0, 3.0), top=30), np.array([20.0, 10.0])
    if start is not None:
        start = SimpleNamespace(coef=np.full(3, start), effect=np.zeros(len(problem.tree.parent)))
    found = joint_mode(problem, sd, start=start)
    again = elimination.expand(problem, found.coef, found.effect).solve(sd**2)
    assert_allclose(again.step, 0, atol=1e-7)
    assert_allclose(again.effect, found.effect, atol=1e-7)


def test_precision_survives_groups_that_are_known_almost_exactly():
    problem = dense.simulate("gaussian", sd=(1.0,))
    problem = replace(problem, x=np.ones((len(problem.y), 1)))
    found = joint_mode(problem, np.array([1.0, 1e-9]))
    assert_allclose(found.coef_cov, 1 / problem.tree.sizes[0], rtol=1e-10)


def test_separation_is_an_error():
    problem = dense.simulate()
    separated = replace(problem, y=problem.trials * (problem.x[:, 1] > 0))
    with pytest.raises(ModelError, match="no finite estimate"):
        joint_mode(separated, np.ones(2))
