"""A domain's total is drawn with the mean and variance that were worked out for it."""

import numpy as np
import pytest

from saeglm.prediction.total_noise import draw_totals


@pytest.mark.parametrize("chances", [[0.3] * 24, [0.1, 0.5] * 12, [0.02] * 8 + [0.93] * 16])
def test_few_successes_have_the_variance_of_their_sum(chances):
    p, count = np.array(chances), 20_000
    mean, variance, size = (np.full((1, count), v) for v in (p.sum(), p @ (1 - p), len(p)))
    totals = draw_totals("successes", mean, variance, size * 1.0, np.ones(1, np.uint64))
    assert abs(totals.mean() - p.sum()) < 4 * np.sqrt(variance[0, 0] / count)
    assert abs(totals.var() - variance[0, 0]) < 4 * np.sqrt(2 / count) * variance[0, 0]
