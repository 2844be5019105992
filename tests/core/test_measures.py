"""The measures of a weighted sample against their definitions, person by person."""

import numpy as np
import pytest

from saeglm.core.measures import Distribution, Ranking


@pytest.fixture
def sample():
    """Heaped outcomes with zeros, whole weights with zeros, and nobody in domains 0 and 3."""
    rng = np.random.default_rng(0)
    return rng.gamma(2, 4, 200).round(), rng.choice([-1, 1, 2, 4], 200), rng.integers(0, 4, 200)


def test_whole_weights_are_repeated_people(sample):
    y, domain, weight = sample
    found = Distribution(Ranking(y, domain, 6), weight.astype(float))
    levels = np.linspace(0.02, 0.98, 49)
    measures = [found.gini()[0], found.theil()[0], found.quintile_share()[0]]
    figures = np.array(
        [*measures, found.apply(np.dot), found.ratio_of_fifths(), *map(found.quantile, levels)]
    )
    assert np.isnan(figures[:, [0, 3, 5]]).all()
    for each in (1, 2, 4):
        people = np.repeat(y[domain == each], weight[domain == each])
        ratio = people / people.mean()
        fifths = np.sort(np.repeat(people, 5)).reshape(5, -1).sum(axis=1)
        # NumPy sees a tie only if no rounding hides it.
        low, high, *quantiles = np.mean(
            [
                np.quantile(people, np.r_[0.2, 0.8, levels] + slack, method="inverted_cdf")
                for slack in (-1e-9, 1e-9)
            ],
            axis=0,
        )
        expected = [
            np.abs(ratio[:, None] - ratio).mean() / 2,
            (ratio[ratio > 0] * np.log(ratio[ratio > 0])).sum() / len(people),
            people[people > high].sum() / people[people <= low].sum(),
            people.sum(),
            fifths[4] / fifths[0],
        ]
        np.testing.assert_allclose(figures[:, each], [*expected, *quantiles], rtol=1e-12)


@pytest.mark.parametrize("measure", [Distribution.gini, Distribution.theil])
def test_influences_are_derivatives(sample, measure):
    y, domain, weight = sample
    ranking, weight = Ranking(y, domain, 5), weight + 1.0
    found = Distribution(ranking, weight)
    slopes = [
        np.subtract(*(measure(Distribution(ranking, weight + s * step))[0] for s in (1, -1)))[own]
        for step, own in zip(1e-4 * np.eye(200)[ranking.rows], ranking.domain, strict=True)
    ]
    expected = np.array(slopes) / 2e-4 * found.size[ranking.domain]
    np.testing.assert_allclose(measure(found)[1], expected, atol=1e-7)


def test_equal_outcomes_have_no_inequality_and_losses_have_no_theil_index():
    y, domain = np.array([0.1, 0.1, 0.1, -1, 2, 5]), np.repeat([0, 1], 3)
    found = Distribution(Ranking(y, domain, 2), np.array([0.3, 0.7, 1.1, 1, 1, 1]))
    np.testing.assert_allclose(found.gini()[0], [0, 2 / 3], atol=0)
    np.testing.assert_array_equal(found.theil()[0], [0, np.nan])
    assert np.isnan(found.quintile_share()[0][1])
