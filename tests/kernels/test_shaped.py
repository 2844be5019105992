"""The likelihoods of the families with parameters of their own, against SciPy's."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from saeglm.core.families.beta_binomial import BetaBinomial
from saeglm.core.families.gamma import Gamma
from saeglm.core.families.negative_binomial import NegativeBinomial
from saeglm.core.families.ordinal import Ordinal
from saeglm.engines.sparse.outcomes import Outcomes

ORDINAL = Ordinal("logit", tuple("abcd"), (5, 9, 20, 3))


def negative_binomial(y, trials, eta, size):
    return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))


def beta_binomial(y, trials, eta, rho):
    return stats.betabinom.logpmf(
        y, trials, expit(eta) * (1 / rho - 1), expit(-eta) * (1 / rho - 1)
    )


def gamma(y, trials, eta, shape):
    return stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape)


def ordinal(y, trials, eta, *gaps):
    cuts = np.r_[-np.inf, ORDINAL.cuts(np.array(gaps)), np.inf]
    return np.log(expit(cuts[y.astype(int) + 1] - eta) - expit(cuts[y.astype(int)] - eta))


CASES = [
    *((NegativeBinomial("log"), negative_binomial, [size]) for size in (0.05, 2.0, 300.0)),
    (NegativeBinomial("log", 0.25), lambda *row: negative_binomial(*row, 4), []),
    *((BetaBinomial("logit"), beta_binomial, [rho]) for rho in (0.002, 0.2, 0.9)),
    *((Gamma("log"), gamma, [shape]) for shape in (0.4, 25.0)),
    (ORDINAL, ordinal, [0.3, 1.7]),
]


def outcomes(family, theta):
    rng = np.random.default_rng(1)
    eta, trials, weight = rng.normal(0, 2, 37), rng.integers(1, 60, 37) * 1.0, rng.random(37)
    y = family.simulate(rng, eta, trials, theta)
    if y.ndim == 2:  # The engine takes one category's position, not the counts of all.
        y = y.argmax(axis=1) * 1.0
    problem = SimpleNamespace(family=family, y=y, trials=trials, total_weight=weight)
    return Outcomes(problem, np.arange(37)), y, trials, weight, eta


@pytest.mark.parametrize(("family", "reference", "theta"), CASES)
def test_the_likelihood_and_its_derivatives(family, reference, theta):
    theta = np.array(theta)
    rows, y, trials, weight, eta = outcomes(family, theta)
    value, score, information = rows.at(eta, np.r_[0.7, family.working(theta)])
    step = 1e-3
    down, here, up = (weight * reference(y, trials, eta + k * step, *theta) for k in (-1, 0, 1))
    assert value + weight @ family.log_constant(y, trials) == pytest.approx(here.sum(), abs=1e-7)
    np.testing.assert_allclose(score, (up - down) / (2 * step), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(information, (2 * here - up - down) / step**2, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "theta", "limit"),
    [
        (NegativeBinomial("log"), 9.0, lambda y, n, eta: stats.poisson.logpmf(y, np.exp(eta))),
        (BetaBinomial("logit"), 0.1, lambda y, n, eta: stats.binom.logpmf(y, n, expit(eta))),
    ],
)
def test_with_no_extra_variation_it_is_the_plain_family(family, theta, limit):
    rows, y, trials, weight, eta = outcomes(family, np.array([theta]))
    value = rows.at(eta, np.zeros(1))[0] + weight @ family.log_constant(y, trials)
    assert value == pytest.approx(weight @ limit(y, trials, eta), abs=1e-4)
