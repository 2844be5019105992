"""The intervals of ML and REML fits on the sparse factor, for the linear predictor of some rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.indicators import DomainDraws
from saeglm.engines.nested import ml
from saeglm.engines.nested.uncertainty import NestedUncertainty
from saeglm.engines.registry import choose_method
from saeglm.engines.sparse import laplace
from saeglm.engines.sparse.uncertainty import SparseUncertainty
from saeglm.errors import InputError
from saeglm.prediction.intervals import naive, point
from tests.engines.sparse import models
from tests.engines.sparse.test_laplace import ARGUMENTS, crossed, dense


def predictor(problem, rows):
    def predict(draws, stream=0, integrate=False):
        mean = problem.x[rows] @ draws.coef.T
        for number, term in enumerate(problem.terms):
            last = term.groupings[-1]
            mean = mean + draws.effects(number, np.arange(term.size))[last.first + last.rows[rows]]
        return DomainDraws(mean, 0 * mean, mean, mean.mean(axis=1))

    return predict


def intervals(problem, method, rows, interval=None, replicates=None, record=None):
    record = record or choose_method(method, problem).fit(problem, *ARGUMENTS)
    options = {"interval": interval, "replicates": replicates, "alpha": 0.05, "seed": 1}
    predict = predictor(problem, rows)
    return record, point.point_intervals(problem, record, predict, progress=False, **options)


def dense_moments(problem, theta):
    """The mean and variance of each row's predictor, with a flat prior on the coefficients."""
    z, x = models.indicators(problem), problem.x
    signal = z @ models.covariance(problem, theta) @ z.T
    inverse = np.linalg.inv(signal + np.diag(problem.residual_sd(theta) ** 2 + 0 * problem.y))
    coef_cov, gain = np.linalg.inv(x.T @ inverse @ x), signal @ inverse
    left = x - gain @ x
    mean = gain @ problem.y + left @ coef_cov @ x.T @ inverse @ problem.y
    return mean, (signal - gain @ signal + left @ coef_cov @ left.T).diagonal()


@pytest.mark.parametrize("kind", ["bym2", "series-ar1"])
def test_the_naive_interval_is_that_of_dense_algebra(kind):
    problem = crossed(kind, np.random.default_rng(1))
    record, found = intervals(problem, "reml", slice(None), "naive")
    mean, variance = dense_moments(problem, record.theta)
    assert_allclose(found.estimate, mean, atol=1e-9)
    assert_allclose(found.se, np.sqrt(variance), rtol=1e-6)
    assert_allclose(found.draws.mean(axis=1), mean, atol=1e-5)
    assert_allclose(found.draws.std(axis=1), found.se, rtol=4 / np.sqrt(2000))


def test_the_naive_variance_of_a_binary_outcome_is_the_nested_engines():
    rng, rows = np.random.default_rng(2), np.arange(200)
    x, chain = rng.normal(size=200), models.term(a=rows // 20, b=rows // 5)
    y = rng.random(200) < special.expit(x + chain.at_rows(rng.normal(size=50)))
    problem = models.problem("binomial", y, [x], [chain])
    predict, found = predictor(problem, rows), []
    for fit in (
        SparseUncertainty(problem, laplace.fit(problem, *ARGUMENTS)),
        NestedUncertainty(problem, ml.fit(problem, *ARGUMENTS, nagq=1)),
    ):
        found.append(naive.naive_variance(fit, predict, naive.plug_in(fit, predict, 99), 99, 1))
    assert_allclose(*found, rtol=1e-3)


@pytest.mark.parametrize("sd", [0.0, 1.5])
def test_the_default_is_the_mixture_over_the_restricted_likelihood(sd):
    rng, areas = np.random.default_rng(3), np.arange(12)
    y = rng.normal(0, 0.2, 12) + sd * np.sin(areas / 2)
    terms = [models.term(models.Autoregression(12), t=areas)]
    problem = models.problem(KnownVariance("identity", np.ones(12)), y, [], terms)
    record, found = intervals(problem, "reml", areas)
    assert (record.theta[0] == 0) == (sd == 0)

    grid = [np.array([s, r]) for s in np.arange(0.15, 6, 0.3) for r in np.arange(-0.95, 1, 0.1)]
    taper = np.hypot(np.sqrt(y.var() + 1), 2 * record.theta[0])
    mass = special.softmax([dense(problem, t, "reml") - (t[0] / taper) ** 2 / 2 for t in grid])
    mean, variance = np.transpose([dense_moments(problem, t) for t in grid], (1, 0, 2))
    se = np.sqrt(mass @ (variance + (mean - found.estimate) ** 2))
    # 1,000 independent pairs give 2.2%, and 100 effective values of the parameters as much again.
    assert_allclose(found.se, se, rtol=4 * 0.03)
    assert found.se.mean() == pytest.approx(se.mean(), rel=4 * 0.02)
    assert found.details["Interval"] == "integrated"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "bootstrap"}, r"'bootstrap' is not available for icar\(g\) \+ t. Use 'integ"),
        ({"interval": "calibrated"}, "'calibrated' is not available"),
        ({"replicates": 50}, '"integrated" makes no refits'),
    ],
)
def test_refits_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        intervals(crossed("icar", np.random.default_rng(4)), "ml", [0], **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method", "sd"),
    [("gaussian", "reml", 0.3), ("binomial", "ml", 0.6), ("poisson", "ml", 0.3)],
)
def test_coverage(family, method, sd):
    """A 5 by 5 map with a BYM2 effect, crossed with six years. Five areas have no sample."""
    cell, rng = np.arange(25).reshape(5, 5), np.random.default_rng(5)
    pairs = [*zip(cell[1:].flat, cell[:-1].flat, strict=True)]
    pairs += zip(cell[:, 1:].flat, cell[:, :-1].flat, strict=True)
    field = models.Bym2(models.neighbours(pairs, 25))
    area, year = np.divmod(np.arange(150), 6)
    x, seen = rng.normal(size=150), area % 6 > 0

    def build(rows, y):
        terms = [models.term(field, 25, area=area[rows]), models.term(year=year[rows])]
        return models.problem(family, y, [x[rows]], terms, trials=1 + (family == "binomial"))

    sample, whole, found = build(seen, 0 * x[seen]), build(slice(None), 0 * x), []
    whole = replace(whole, x=np.column_stack([np.ones(150), x]) @ sample.basis)
    covariance = models.covariance(whole, np.array([sd, 0.5, 0.3]))
    for _ in range(50):
        effect = rng.multivariate_normal(np.zeros(31), covariance)
        eta = 0.5 * x + effect[area] + effect[25 + year]
        y = sample.family.simulate(rng, eta[seen], sample.trials, np.ones(1))
        problem = replace(sample, y=y)
        record = choose_method(method, problem).fit(problem, *ARGUMENTS)
        assert record.failure is None
        row = [record.theta[0] == 0]
        for interval in None, "naive":
            summary = point.point_intervals(
                *(problem, record, predictor(whole, slice(None))),
                **{"interval": interval, "replicates": None, "alpha": 0.05, "progress": False},
                seed=len(found),
            )
            covered = (summary.lower <= eta) & (eta <= summary.upper)
            row += [covered[seen].mean(), covered[~seen].mean()]
        found.append(row)
    is_zero, coverage = np.array(found)[:, 0] > 0, np.array(found)[:, 1:]
    mean, error = coverage.mean(axis=0), coverage.std(axis=0) / np.sqrt(len(found))
    print(f"\n{family}: default, then naive; sampled, unsampled: {mean.round(3)} {error.round(3)}")
    print(f"{is_zero.sum()} at zero: {coverage[is_zero].mean(axis=0).round(3)}")
    assert (np.abs(mean - 0.95) < 0.01 + 3 * error)[:2].all()
