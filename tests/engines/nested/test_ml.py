"""Maximum likelihood against a general optimiser on the brute-force likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from saeglm.core.terms.nested import Nested, Tree
from saeglm.engines.nested import ml
from saeglm.engines.nested.joint_mode import joint_mode
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.errors import InputError
from tests.engines.nested import dense, lattice


def fit(problem, **options):
    return ml.fit(problem, None, 0, False, **options)


@pytest.mark.parametrize(("family", "sd"), [("probit", (1.0,)), ("poisson", (0.9, 1.0))])
def test_the_fit_is_the_brute_force_maximum_with_its_curvature(family, sd):
    problem = dense.simulate(family, sd, top=10, rows=3)
    record = fit(problem)
    assert record.failure is None
    assert np.all(record.theta > 0)

    def exact(point):
        return lattice.log_likelihood(problem, point[:3], point[3:])

    point = np.append(record.coef, record.theta)
    slope = approx_fprime(point, exact, 1e-4, centered=True)
    cov = np.linalg.inv(-approx_hess3(point, exact, 1e-3))
    # The rule's error of 2e-4 varies over about a standard error, which bounds all three.
    assert record.llf == pytest.approx(exact(point), abs=4e-4)
    assert np.sqrt(slope @ cov @ slope) < 2e-3
    np.testing.assert_allclose(record.coef_cov.diagonal(), cov.diagonal()[:3], rtol=5e-3)


def test_identical_groups_give_a_zero_sd_and_the_plain_regression():
    problem = dense.simulate("poisson", (0.5,), top=3, rows=8)
    one_group = Tree(
        ("a",), np.array([0, 1]), np.array([-1]), 0 * problem.tree.leaf, np.array([9.0])
    )
    problem = dense.replicate(replace(problem, terms=(Nested(one_group),)))[0]
    record = fit(problem)
    plain = sm.GLM(problem.y, problem.x, sm.families.Poisson(), problem.offset).fit()
    assert record.failure is None
    assert record.theta[0] == 0
    assert record.llf == pytest.approx(plain.llf, abs=1e-7)
    np.testing.assert_allclose(record.coef, plain.params, atol=1e-4 * plain.bse.max())
    np.testing.assert_allclose(np.sqrt(record.coef_cov.diagonal()), plain.bse, rtol=1e-4)


def test_many_coefficients_reach_a_stationary_point_too():
    problem = dense.simulate("logit", top=40)
    noise = np.random.default_rng(0).normal(size=(len(problem.y), 12))
    x = np.linalg.qr(np.hstack([problem.x, noise]))[0] * np.sqrt(len(noise))
    problem = replace(problem, x=np.ascontiguousarray(x), basis=np.eye(15))
    record, laplace = fit(problem, nagq=1), Likelihood(problem, (1, 1))
    point = np.append(record.coef, record.theta)
    slope = approx_fprime(
        point, lambda t: laplace(t[None, :15], t[None, 15:])[0], 1e-5, centered=True
    )
    assert record.failure is None
    assert np.sqrt(slope[:15] @ record.coef_cov @ slope[:15]) < 1e-3


def test_a_refit_from_other_data_reaches_the_same_maximum():
    problem = dense.simulate("logit", top=30)
    start = fit(dense.simulate("logit", (0.3, 1.2), top=30, seed=1), nagq=5)
    found = np.append(*ml.refit(problem, start))
    # The restricted likelihood, by Laplace's method over the coefficients, times the sds.
    likelihood = Likelihood(problem, (5, 5))

    def loss(point):
        coef, sd = point[:3], np.exp(point[3:])
        restriction = np.linalg.slogdet(joint_mode(problem, sd).coef_cov)[1] / 2
        return -likelihood(coef[None], sd[None])[0] - restriction - point[3:].sum()

    best = minimize(loss, np.append(start.coef, np.log(start.theta)), method="Nelder-Mead").x
    # A refit stops after a step of 0.05 standard errors, and no error here is above 0.2.
    np.testing.assert_allclose(found, np.append(best[:3], np.exp(best[3:])), atol=0.01)


@pytest.mark.parametrize("nagq", [0, -1, 2.5, "many", True, 1000])
def test_a_bad_number_of_nodes_is_refused(nagq):
    with pytest.raises(InputError, match=r"nagq=.* Use 'auto', 1 for the Laplace"):
        fit(dense.simulate(), nagq=nagq)
