"""The MSE estimates against the true MSE, by simulation. Run with -s to see the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from saeglm.api.area_model import fay_herriot
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.problem import Problem
from saeglm.engines.area import eblup
from tests.results.surveys import AREA_METHODS

# Datta, Rao and Smith's (2005) pattern of sampling variances, against a model variance of one,
# in groups of six areas; and six areas with no direct estimate.
VARIANCE = np.repeat([0.7, 0.6, 0.5, 0.4, 0.3, np.inf], 6)
SAMPLED = np.isfinite(VARIANCE)
X = np.column_stack([np.ones(36), np.random.default_rng(0).normal(size=36)])


def report(label, estimated, errors):
    """The mean estimated MSE over the true one, in each group of areas."""
    estimated, errors = (np.reshape(each, (-1, 6, 6)) for each in (estimated, errors))
    ratio = estimated.sum(axis=(0, 2)) / (errors**2).sum(axis=(0, 2))
    coverage = (np.abs(errors) < 1.96 * np.sqrt(estimated)).mean(axis=(0, 2))
    print(f"\n{label}: ratio {ratio.round(3)}, coverage {coverage.round(3)}")
    return ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "effects"),
    [*((m, "normal") for m in AREA_METHODS[:4]), ("prasad-rao", "exponential")],
)
def test_mse_is_within_a_tenth_of_the_truth(method, effects):
    rng = np.random.default_rng(1)
    estimated, errors = [], []
    for _ in range(3000):
        effect = rng.normal(size=36) if effects == "normal" else rng.exponential(size=36) - 1
        truth = X @ [1, 2] + effect
        y = rng.normal(truth[SAMPLED], np.sqrt(VARIANCE[SAMPLED]))
        family, ones = KnownVariance("identity", VARIANCE[SAMPLED]), np.ones(len(y))
        problem = Problem(family, y, ones, 0 * ones, ones, X[SAMPLED], np.eye(2), ())
        record = eblup.fit(method, problem)
        errors.append(X @ record.coef + np.r_[record.effect, np.zeros(6)] - truth)
        estimated.append(eblup.mean_squared_error(problem, record, X, VARIANCE))
    np.testing.assert_allclose(report(f"{method} {effects}", estimated, errors), 1, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("logit", special.expit)])
def test_the_way_back_removes_the_bias(transform, back):
    rng = np.random.default_rng(2)
    count = 50_000
    value = rng.normal(-2, 0.7, count)
    y = back(rng.normal(value, 0.7))
    se = 0.7 * (y if transform == "log" else y * (1 - y))
    frame = pd.DataFrame({"y": y, "se": se})
    table = fay_herriot("y ~ 1", frame, se="se", transform=transform).estimate().to_frame()
    error, naive = table["estimate"] - back(value), table["median"] - back(value)
    print(transform, "relative bias", np.array([error.mean(), naive.mean()]) / back(value).mean())
    assert abs(error.mean()) < 4 * error.sem() < abs(naive.mean()) / 5
    assert (table["se"] ** 2).mean() == pytest.approx((error**2).mean(), rel=0.1)
