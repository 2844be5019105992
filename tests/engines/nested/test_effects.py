"""Draws of the effects, given the parameters, against their brute-force distributions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from saeglm.engines.nested import quick_effects
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.engines.records import PosteriorRecord
from tests.engines.nested import dense, lattice
from tests.engines.nested.test_likelihood import COEF, binary


def draws_at(problem, sd, count, seed=0):
    coef, sd = np.tile(COEF, (1, count, 1)), np.tile(np.array(sd, float), (1, count, 1))
    return posterior_draws(problem, PosteriorRecord("inna", coef, sd), seed)


def worst_distance(problem, sd, count):
    """The largest Kolmogorov distance over the groups, and what chance exceeds once in 1,000."""
    groups = np.arange(len(problem.tree.parent))
    effects = np.sort(draws_at(problem, sd, count).effects(0, groups))
    mass = lattice.effect_masses(problem, COEF, sd)
    # The trapezoid rule up to each point, with its first Euler-Maclaurin correction.
    below = mass.cumsum(axis=1) - mass / 2 - np.gradient(mass, axis=1) / 12
    found = np.array([row.searchsorted(lattice.LATTICE) for row in effects]) / count
    return np.abs(found - below).max(), stats.kstwo.isf(0.001 / len(groups), count)


CASES = [
    ("binary", (0.6, 1.0)),
    ("binary", (1.0, 2.5)),
    ("binary", (5.0,)),
    ("binary", (0.5, 0.9, 0.7)),
    ("logit", (0.8, 0.6)),
    ("probit", (0.8, 1.2)),
    ("cloglog", (0.8, 1.2)),
    ("poisson", (0.8, 1.2)),
]


@pytest.fixture(params=["interpolated where that is close", "never interpolated"])
def either_way(request, monkeypatch):
    least = np.inf if request.param == "never interpolated" else 0
    monkeypatch.setattr(quick_effects, "_LITTLE_WORK", least)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("count", [20_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("family", "sd"), CASES)
def test_every_groups_effect_has_its_exact_distribution(family, sd, count):
    problem = dense.simulate(family.replace("binary", "logit"), sd, top=3, rows=2, seed=1)
    distance, limit = worst_distance(binary(problem) if family == "binary" else problem, sd, count)
    print(f"{family} {sd}: Kolmogorov distance {distance:.4f}, limit {limit:.4f}")
    assert distance < limit


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("count", [4000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_an_area_of_many_small_households_with_wide_effects(count):
    problem = dense.simulate("logit", (1.2, 2.7), top=2, rows=2, seed=3)
    weight = np.repeat([1.0, 40.0], problem.tree.sizes)
    problem = binary(
        dense.replicate(replace(problem, terms=(problem.terms[0].reweighted(weight),)))[0]
    )
    distance, limit = worst_distance(problem, (1.2, 2.7), count)
    print(f"many households: Kolmogorov distance {distance:.4f}, limit {limit:.4f}")
    assert distance < limit


@pytest.mark.usefixtures("either_way")
def test_gaussian_effects_have_the_dense_joint_distribution():
    sd, count = np.array([0.8, 0.6, 1.3]), 20_000
    problem = dense.simulate("gaussian", sd[:-1], top=2, rows=2)
    tree, z = problem.tree, dense.indicators(problem.tree)
    cov = np.linalg.inv(z.T @ z / sd[-1] ** 2 + np.diag(np.repeat(sd[:-1], tree.sizes) ** -2.0))
    mean = cov @ z.T @ (problem.y - problem.offset - problem.x @ COEF) / sd[-1] ** 2
    summed = draws_at(problem, sd, count).effects(0, np.arange(len(mean)))
    own = summed - np.where(tree.parent[:, None] >= 0, summed[tree.parent], 0)
    white = np.linalg.solve(np.linalg.cholesky(cov), own - mean[:, None])
    # Four standard errors of a mean, and of a variance.
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 4 * np.sqrt(2 / count)


def test_a_groups_draws_do_not_depend_on_what_else_is_asked_for():
    problem = binary(dense.simulate("logit", (0.5, 0.9, 0.7), top=5, rows=2))
    draws, groups = draws_at(problem, (0.5, 0.9, 0.7), 50), np.arange(len(problem.tree.parent))
    some = np.random.default_rng(0).permutation(groups)[:9]
    np.testing.assert_array_equal(draws.effects(0, some), draws.effects(0, groups)[some])
    assert draws.effects(0, groups[:0]).shape == (0, 50)
    assert not np.any(
        draws_at(problem, (0.5, 0.9, 0.7), 50, 1).effects(0, some) == draws.effects(0, some)
    )
