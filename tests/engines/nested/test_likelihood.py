"""The integrated likelihood against brute force and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from saeglm.engines.nested.likelihood import Likelihood, tables
from tests.engines.nested import dense, lattice

DISCRETE = ["logit", "probit", "cloglog", "poisson"]
COEF = np.array([-0.1, 0.4, -0.2])


def binary(problem, seed=0):
    """One trial a row, which takes the logit kernel's fast path."""
    chance = problem.y / problem.trials
    y = 1.0 * (np.random.default_rng(seed).random(len(chance)) < chance)
    return replace(problem, y=y, trials=np.ones(len(y)))


def refined(problem, coef, sd, allowed):
    """The log-likelihood by the rule that the error control chooses."""
    likelihood, sd = Likelihood(problem), np.array(sd, float)
    likelihood.anchor(coef, sd)
    assert likelihood.refine(coef[None], sd[None], lambda error: abs(error[0]) / allowed)
    return likelihood(coef[None], sd[None])[0]


@pytest.mark.parametrize("family", DISCRETE)
@pytest.mark.parametrize("sd", [(0.9,), (0.8, 0.6), (0.5, 0.7, 0.4)])
def test_the_error_control_holds_its_tolerance(family, sd):
    problem = dense.simulate(family, sd, top=4, rows=3)
    # The control estimates its error from a finer rule, which has a little of its own.
    exact = lattice.log_likelihood(problem, COEF, sd)
    assert refined(problem, COEF, sd, 1e-7) == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize("rows", [2, 40])
@pytest.mark.parametrize("sd", [(1.0, 2.3), (5.0, 6.0)])
def test_binary_rows_in_small_and_large_groups_with_wide_effects(rows, sd):
    problem = binary(dense.simulate("logit", sd, top=5, rows=rows))
    assert Likelihood(problem).model.is_bernoulli
    exact = lattice.log_likelihood(problem, COEF, sd)
    assert refined(problem, COEF, sd, 1e-4) == pytest.approx(exact, abs=2e-4)


def test_products_of_odds_that_overflow_fall_back_on_logarithms():
    problem = binary(dense.simulate("logit", (0.8, 0.6), top=3, rows=10))
    problem = replace(problem, offset=np.where(problem.y == 1, 400.0, problem.offset))
    exact = lattice.log_likelihood(problem, COEF, (0.8, 0.6))
    assert refined(problem, COEF, (0.8, 0.6), 1e-7) == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize("sd", [(0.8,), (0.8, 0.6)])
def test_the_fast_path_is_the_plain_one_however_far_out(sd):
    problem, rng = binary(dense.simulate("logit", sd, top=20)), np.random.default_rng(0)
    fast, plain = Likelihood(problem), Likelihood(problem)
    plain.model = plain.model._replace(is_bernoulli=False)
    for size in np.geomspace(1, 1e8, 60):
        coef = np.array([size, 1, 1]) * rng.normal(size=3) * rng.choice([1, size**0.5])
        far = np.array([sd]) * size
        found, expected = fast(coef[None], far), plain(coef[None], far)
        assert found <= 0
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("sd", [(0.9, 1.3), (0.8, 0.0, 0.7), (0.5, 0.7, 0.4, 2.0)])
def test_the_gaussian_likelihood_is_the_multivariate_normal(sd):
    problem = dense.simulate("gaussian", sd[:-1], top=4, rows=3)
    z = dense.indicators(problem.tree) * np.repeat(sd[:-1], problem.tree.sizes)
    cov = z @ z.T + sd[-1] ** 2 * np.eye(len(z))
    exact = stats.multivariate_normal(problem.x @ COEF + problem.offset, cov).logpdf(problem.y)
    assert Likelihood(problem)(COEF[None], np.array([sd]))[0] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("family", DISCRETE)
def test_one_node_is_the_laplace_approximation(family):
    sd = np.array([0.8, 0.6, 0.5])
    problem = dense.simulate(family, sd, top=4, rows=3)
    # With the coefficients in the offset, the dense mode is over the effects alone.
    fixed = replace(problem, offset=problem.offset + problem.x @ COEF, x=problem.x[:, :0])
    effect, cov = dense.mode(fixed, sd)
    eta = fixed.offset + dense.indicators(problem.tree) @ effect
    laplace = (
        lattice.row_log_density(problem, eta[:, None]).sum()
        + stats.norm.logpdf(effect, 0, np.repeat(sd, problem.tree.sizes)).sum()
        + np.linalg.slogdet(2 * np.pi * cov)[1] / 2
    )
    likelihood = Likelihood(problem, (1, 1, 1))
    assert likelihood(COEF[None], sd[None])[0] == pytest.approx(laplace, abs=1e-7)
    modes, sds = likelihood.conditional_modes(COEF, sd)
    np.testing.assert_allclose(modes, effect, atol=1e-8)
    np.testing.assert_allclose(sds, np.sqrt(cov.diagonal()), atol=1e-8)


@pytest.mark.parametrize("family", [*DISCRETE, "gaussian"])
def test_whole_weights_are_repeated_groups_and_rows(family):
    problem = dense.simulate(family, (0.8, 0.6), top=4, rows=3, weighted=True)
    sd = np.array([[0.8, 0.6, 1.3][: 2 + problem.family.is_normal]])
    weighted, repeated = (
        Likelihood(each, (7, 7))(COEF[None], sd) for each in (problem, dense.replicate(problem)[0])
    )
    assert weighted == pytest.approx(repeated, rel=1e-10)


def test_a_zero_sd_removes_its_level():
    problem = dense.simulate("poisson", (0.8, 0.6), top=4, rows=3)
    plain = lattice.row_log_density(problem, (problem.x @ COEF + problem.offset)[:, None]).sum()
    assert Likelihood(problem)(COEF[None], np.zeros((1, 2)))[0] == pytest.approx(plain, rel=1e-12)


def test_a_vectors_value_depends_on_neither_its_neighbours_nor_the_threads(monkeypatch):
    problem, rng = binary(dense.simulate("logit", top=300)), np.random.default_rng(0)
    coef, sd = COEF + rng.normal(0, 0.3, (37, 3)), rng.uniform(0.1, 2, (37, 2))
    likelihood = Likelihood(problem)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "1")
    together = likelihood(coef, sd)
    alone = [likelihood(coef[[i]], sd[[i]])[0] for i in (0, 17, 36)]
    np.testing.assert_allclose(together[[0, 17, 36]], alone, rtol=1e-11)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    np.testing.assert_array_equal(likelihood(coef, sd), together)


@pytest.fixture
def _small_lattices(monkeypatch):
    monkeypatch.setattr("saeglm.engines.nested.likelihood._ROWS_FOR_LATTICE", 0)


@pytest.mark.usefixtures("_small_lattices")
@pytest.mark.parametrize("family", DISCRETE)
def test_a_lattice_holds_the_tolerance_in_every_family(family):
    problem = dense.simulate(family, (0.8, 2.0), top=4, rows=3)
    exact = lattice.log_likelihood(problem, COEF, (0.8, 2.0))
    assert refined(problem, COEF, (0.8, 2.0), 1e-6) == pytest.approx(exact, abs=2e-6)


@pytest.mark.usefixtures("_small_lattices")
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize(
    ("sd", "nodes", "made"),
    [
        ((0.5, 0.7, 0.4), (9, 9, 9), (True, False)),
        ((0.0, 0.7, 0.0, 0.6), (7, 7, 7, 9), (True, False)),
        ((1.5, 4.0), (19, 111), (False, True)),
        ((1.5, 0.0), (19, 111), (False, True)),
        ((0.5, 0.7, 3.0), (9, 9, 79), (True, True)),
    ],
)
def test_tables_give_what_the_plain_rule_does(is_binary, sd, nodes, made):
    problem = dense.simulate("logit", sd, top=3, rows=3, weighted=not is_binary)
    problem, sd = binary(problem) if is_binary else problem, np.array(sd)
    tabled, plain = Likelihood(problem), Likelihood(problem, nodes)
    tabled.nodes = nodes
    assert tuple(map(bool, tables(tabled.model, nodes))) == made
    for likelihood in tabled, plain:
        likelihood.anchor(COEF, sd)
    # The tolerance of "ml", which is the strictest that is asked of either.
    assert tabled(COEF[None], sd[None]) == pytest.approx(plain(COEF[None], sd[None]), abs=2e-4)


@pytest.mark.usefixtures("_small_lattices")
def test_a_lattice_whose_odds_overflow_falls_back_on_logarithms():
    problem = binary(dense.simulate("logit", (1.0, 6.0), top=3, rows=40))
    fast, plain = Likelihood(problem), Likelihood(problem)
    fast.nodes = plain.nodes = (5, 55)
    plain.model = plain.model._replace(is_bernoulli=False)
    sd = np.array([[1.0, 6.0], [1.0, 60.0]])
    assert fast(np.array([COEF] * 2), sd) == pytest.approx(
        plain(np.array([COEF] * 2), sd), rel=1e-9
    )
