"""Draws from the normal approximation, against its dense mean and covariance."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from saeglm.engines.nested import eb, normal_draws
from tests.engines.nested import dense


def fitted(family="logit", **options):
    problem = dense.simulate(family, (1.5, 1.0, 1.0), top=4, **options)
    return problem, eb.fit(problem, None, 0, False)


def own_effects(tree, draws):
    total = draws.effects(0, np.arange(len(tree.parent)))
    return total - np.where(tree.parent[:, None] < 0, 0, total[tree.parent])


@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_draws_have_the_dense_mean_and_covariance(family):
    (problem, record), pairs = fitted(family), 10_000
    point, cov = dense.mode(problem, np.maximum(record.theta, 1e-7))
    draws = normal_draws.normal_draws(problem, record, 2 * pairs, seed=1)
    joint = np.vstack([draws.coef.T, own_effects(problem.tree, draws)])
    error = np.sqrt((np.outer(cov.diagonal(), cov.diagonal()) + cov**2) / pairs)
    assert_allclose(joint.mean(axis=1), point, atol=1e-6)
    assert (np.abs(np.cov(joint) - cov) < 5 * error + 1e-9).all()


def test_weighted_draws_centre_on_the_weighted_mode():
    problem, record = fitted(weighted=True)
    draws = normal_draws.normal_draws(problem, record, 10, seed=1)
    assert_allclose(own_effects(problem.tree, draws).mean(axis=1), record.effect, atol=1e-6)


def test_a_groups_draws_do_not_depend_on_what_else_is_asked(monkeypatch):
    problem, record = fitted()
    draws, count = normal_draws.normal_draws(problem, record, 101, 1), len(problem.tree.parent)
    everything = draws.effects(0, np.arange(count))
    monkeypatch.setattr(normal_draws, "_ENTRIES_PER_TASK", 1)
    draws = pickle.loads(pickle.dumps(draws))
    for groups in ([2], [count - 1, 0, 7], [5, 4], []):
        assert_allclose(
            draws.effects(0, np.array(groups, dtype=int)), everything[groups], atol=1e-12
        )


def test_each_draw_of_a_mixture_follows_its_own_variances():
    problem, record = fitted("gaussian")
    first, groups = normal_draws.normal_draws(problem, record, 40, 1), np.arange(12)
    second = replace(first, theta=first.theta * [2, 0, 0.5, 3])
    chosen = np.arange(40) % 3 == 0
    mixture = replace(first, theta=np.where(chosen[:, None], second.theta, first.theta))
    expected = np.where(chosen, second.effects(0, groups), first.effects(0, groups))
    assert_allclose(mixture.effects(0, groups), expected, atol=1e-12)
