"""The "eb", "eb-stochastic" and "reml" engines, against plain dense implementations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from saeglm.engines.nested import eb, eb_stochastic, reml
from saeglm.engines.registry import choose_method
from saeglm.errors import InputError, ModelError, SaeglmError
from tests.engines.nested import dense


def fit(engine, problem, seed=0, **options):
    return engine.fit(problem, None, seed, False, **options)


def em_step(problem, sd, point=None):
    """Equation 13, and its counterpart for a residual variance."""
    tree, (point, cov) = problem.tree, dense.mode(problem, sd, point)
    squares = (point**2 + cov.diagonal())[3:]
    variance = [squares[tree.level(level)].mean() for level in range(tree.depth)]
    if problem.family.is_normal:
        design = np.hstack([problem.x, dense.indicators(tree)])
        residual = problem.y - problem.offset - design @ point
        variance.append(np.mean(residual**2 + ((design @ cov) * design).sum(axis=1)))
    return np.sqrt(variance), point, cov


def dense_restricted_likelihood(problem, sd):
    z, x = dense.indicators(problem.tree), problem.x @ np.linalg.inv(problem.basis)
    v = (z * np.repeat(sd[:-1] ** 2, problem.tree.sizes)) @ z.T + sd[-1] ** 2 * np.eye(len(z))
    y, weighted = problem.y - problem.offset, np.linalg.solve(v, x)
    residual = y - x @ np.linalg.solve(x.T @ weighted, y @ weighted)
    size = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ weighted)[1]
    return -(size + residual @ np.linalg.solve(v, residual) + (len(y) - 3) * np.log(2 * np.pi)) / 2


def without_group_differences(problem):
    """Gaussian data whose last groups all lie on one regression line."""
    leaf = problem.tree.leaf - problem.tree.level_start[-2]
    noise = np.random.default_rng(0).normal(size=len(leaf))
    noise -= (np.bincount(leaf, noise) / np.bincount(leaf))[leaf]
    return replace(problem, y=problem.offset + problem.x.sum(axis=1) + noise)


@pytest.mark.parametrize(
    ("family", "sd"),
    [(family, (1.2, 1.2)) for family in dense.FAMILIES]
    + [("logit", (0.8,)), ("poisson", (0.8, 0.7, 0.6))],
)
def test_eb_is_where_plain_em_ends(family, sd):
    problem = dense.simulate(family, sd, top=8)
    record = fit(eb, problem)
    plain, point = np.ones(len(record.theta)), None
    for _ in range(5000):
        last, (plain, point, cov) = plain, em_step(problem, plain, point)
        if np.abs(plain - last).max() < 1e-9:
            break
    assert record.failure is None
    assert record.theta.all()
    assert record.details["Iterations"] < 15
    assert_allclose(record.theta, plain, atol=1e-6)
    assert_allclose(np.r_[record.coef, record.effect], point, atol=1e-6)
    assert_allclose(record.coef_cov, cov[:3, :3], atol=1e-6)
    assert_allclose(record.effect_sd**2, cov.diagonal()[3:], atol=1e-6)


def test_eb_is_zero_exactly_where_plain_em_creeps_towards_zero():
    zeros = 0
    for seed in range(12):
        problem = dense.simulate(sd=(0.2,), seed=seed)
        record, small = fit(eb, problem), np.array([0.01])
        assert record.failure is None
        assert (fit(eb_stochastic, problem).theta[0] == 0) == (record.theta[0] == 0)
        assert (record.theta[0] == 0) == (em_step(problem, small)[0] < small)[0]
        zeros += record.theta[0] == 0
    assert 0 < zeros < 12


@pytest.mark.parametrize("sd", [(1.0,), (1.0, 0.0), (0.0, 1.0), (2.0, 0.5, 1.0), (300.0, 0.5)])
def test_gaussian_eb_agrees_with_reml(sd):
    problem = dense.simulate("gaussian", sd)
    first, second = fit(eb, problem), fit(reml, problem)
    assert first.failure is None
    assert second.failure is None
    assert_allclose(first.theta, second.theta, rtol=1e-5)
    assert_allclose(first.coef, second.coef, rtol=1e-5)
    assert_allclose(first.effect, second.effect, rtol=1e-4, atol=1e-5)


def test_reml_maximises_the_dense_restricted_likelihood():
    problem = dense.simulate("gaussian", top=8, rows=3)
    record = fit(reml, problem)
    best = optimize.minimize(lambda sd: -dense_restricted_likelihood(problem, sd), np.ones(3))
    assert_allclose(record.llf, dense_restricted_likelihood(problem, record.theta), rtol=1e-12)
    assert_allclose(record.theta, np.abs(best.x), atol=1e-4)


def test_the_adjusted_fit_maximises_that_likelihood_times_the_sds():
    problem = without_group_differences(dense.simulate("gaussian", top=8, rows=3))
    end = eb.fixed_point(problem, fit(reml, problem), tol=1e-8, maxiter=50, adjusted=True)
    best = optimize.minimize(
        lambda logs: -dense_restricted_likelihood(problem, np.exp(logs)) - logs[:2].sum(), [0, 0, 0]
    )
    assert_allclose(end.sd, np.exp(best.x), rtol=1e-4)


@pytest.mark.parametrize("engine", [eb, reml])
def test_no_variation_between_groups_gives_least_squares(engine):
    problem = without_group_differences(dense.simulate("gaussian"))
    record = fit(engine, problem)
    coef, squares, *_ = np.linalg.lstsq(problem.x, problem.y - problem.offset)
    assert record.failure is None
    assert record.theta[:2].tolist() == [0, 0]
    assert_allclose(record.coef, coef)
    assert_allclose(record.theta[2] ** 2, squares / (len(problem.y) - 3))


@pytest.mark.parametrize("engine", [eb, reml])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e7)])
def test_the_outcomes_units_do_not_matter(engine, factor, shift):
    problem = dense.simulate("gaussian")
    moved = replace(problem, y=problem.y * factor + shift, offset=problem.offset * factor)
    assert_allclose(fit(engine, moved).theta, factor * fit(engine, problem).theta, rtol=1e-6)


@pytest.mark.parametrize(
    ("engine", "family"), [(eb, "logit"), (eb, "gaussian"), (reml, "gaussian")]
)
def test_whole_number_weights_equal_repeated_groups_and_rows(engine, family):
    problem = dense.simulate(family, weighted=True)
    found, expected = fit(engine, problem), fit(engine, dense.replicate(problem)[0])
    assert_allclose(found.theta, expected.theta, rtol=1e-6)
    assert_allclose(found.coef, expected.coef, rtol=1e-6)


@pytest.mark.parametrize(("family", "weighted"), [("logit", False), ("gaussian", True)])
def test_stochastic_em_scatters_about_the_fixed_point(family, weighted):
    problem = dense.simulate(family, weighted=weighted, top=20)
    exact = fit(eb, problem)
    runs = [fit(eb_stochastic, problem, seed, draws=400) for seed in range(16)]
    found = np.array([np.r_[run.theta, run.coef] for run in runs])
    spread = found.std(axis=0, ddof=1)
    assert all(run.failure is None for run in runs)
    assert (spread > 0).all()
    assert (spread < 0.03).all()
    assert (
        np.abs(found.mean(axis=0) - np.r_[exact.theta, exact.coef]) < 4 * spread / 16**0.5
    ).all()
    assert_allclose(fit(eb_stochastic, problem, 0, draws=400).effect, runs[0].effect, rtol=0)


def test_stochastic_em_reaches_a_zero_variance():
    record = fit(eb_stochastic, without_group_differences(dense.simulate("gaussian", (1,), top=30)))
    assert record.failure is None
    assert record.theta[0] == 0
    assert not record.effect.any()


@pytest.mark.parametrize("engine", [eb, eb_stochastic])
def test_running_out_of_iterations_is_not_convergence(engine):
    assert fit(engine, dense.simulate(), maxiter=2).failure == "search"


@pytest.mark.parametrize(
    ("engine", "option", "value"),
    [
        (eb, "tol", 0),
        (eb, "tol", "small"),
        (eb, "tol", np.nan),
        (eb, "maxiter", 0),
        (eb_stochastic, "draws", 1),
        (eb_stochastic, "draws", 10**10),
        (eb_stochastic, "maxiter", 2.5),
    ],
)
def test_bad_options_are_named(engine, option, value):
    with pytest.raises(SaeglmError, match=option):
        fit(engine, dense.simulate(), **{option: value})


def test_reml_refuses_other_families():
    with pytest.raises(InputError, match=r'not the poisson.*method="eb"'):
        choose_method("reml", dense.simulate("poisson"))


@pytest.mark.parametrize("engine", [eb, reml])
def test_an_exact_fit_within_groups_is_refused(engine):
    problem = dense.simulate("gaussian")
    exact = replace(problem, y=problem.offset + problem.x[:, 1] + np.sin(problem.tree.leaf))
    with pytest.raises(ModelError, match="No residual variation"):
        fit(engine, exact)
