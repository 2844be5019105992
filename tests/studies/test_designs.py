"""Each design draws rows as often as it says it does."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from saeglm.errors import InputError
from saeglm.studies import ModelPopulation, SimpleSampling, StratifiedSampling, TwoStagePPS

SIZES = {"a": 2, "b": 6, "c": 8, "d": 10, "e": 40}
PEOPLE = pd.concat(
    pd.DataFrame({"ward": ward, "household": np.arange(size) // 2, "acres": 50 - size})
    for ward, size in SIZES.items()
).sample(frac=1, random_state=0)  # Shuffled, under a repeated index.


def draws(design, count):
    rng = np.random.default_rng(1)
    return [design.draw(PEOPLE, rng) for _ in range(count)]


@pytest.mark.parametrize(
    ("design", "chances"),
    [
        (SimpleSampling(11), [1 / 6] * 5),
        (SimpleSampling(11, unit=["ward", "household"]), [1 / 3] * 5),
        (StratifiedSampling("ward", 4), [1, 4 / 6, 4 / 8, 4 / 10, 4 / 40]),
        (StratifiedSampling("ward", {"e": 5, "b": 1}, unit="household"), [0, 1 / 3, 0, 0, 1 / 4]),
        # Ward e is certain; the others share two places in proportion to their 26 people.
        (TwoStagePPS("ward", 3, 4), [4 / 26, 8 / 26, 8 / 26, 8 / 26, 4 / 40]),
        (TwoStagePPS("ward", 1, 40, size="acres"), np.array([48, 44, 42, 40, 10]) / 184),
    ],
)
def test_rows_are_drawn_with_their_stated_chances(design, chances):
    chance = PEOPLE["ward"].map(dict(zip(SIZES, chances, strict=True))).to_numpy()
    samples = draws(design, 300)
    for sample in samples:
        np.testing.assert_allclose(sample.probability, chance[sample.rows])
    times = np.bincount(np.concatenate([s.rows for s in samples]), minlength=len(PEOPLE))
    low, high = stats.binom.interval(1 - 1e-6, len(samples), chance)
    assert np.all((low <= times) & (times <= high))


def test_two_stages_take_whole_households_from_the_stated_number_of_wards():
    for sample in draws(TwoStagePPS("ward", 3, 1, unit="household"), 30):
        rows = PEOPLE.iloc[sample.rows]
        assert rows.groupby(["ward", "household"]).size().tolist() == [2, 2, 2]
        assert rows["ward"].nunique() == 3


def test_a_fixed_first_stage_keeps_its_wards_and_redraws_the_people():
    samples = draws(TwoStagePPS("ward", 2, 2, first_stage_seed=3), 20)
    assert len({frozenset(PEOPLE["ward"].iloc[s.rows]) for s in samples}) == 1
    assert len({tuple(s.rows) for s in samples}) > 15


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SimpleSampling(0.5), "whole number"),
        (lambda: SimpleSampling(100), "whole population"),
        (lambda: StratifiedSampling("wards", 2), "Did you mean 'ward'"),
        (lambda: StratifiedSampling("ward", {"z": 2}), "strata 'z'"),
        (lambda: TwoStagePPS("ward", 6, 2), "the population has 5"),
        (lambda: TwoStagePPS("ward", 2, 2, size="household"), "constant within"),
    ],
)
def test_impossible_designs_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        draws(make(), 1)


def test_a_model_population_has_the_stated_means_and_nested_variances():
    person = np.arange(2000 * 4)
    people = pd.DataFrame({"ward": person // 4, "household": person // 2 % 2, "x": person % 2})
    sd = {"ward": 2.0, "household": 1.0}
    coef = {"Intercept": 5, "x": 3}
    model = ModelPopulation(people, "y", coef, sd, family="gaussian", residual_sd=0.5)
    y = model(np.random.default_rng(0))["y"].to_numpy().reshape(-1, 4)
    covariance = 4 + np.kron(np.eye(2), np.ones((2, 2))) + 0.25 * np.eye(4)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (y - [5, 8, 5, 8]).T)
    # Entries of the second moments of 2,000 standard normal vectors have an sd of at most 0.032.
    np.testing.assert_allclose(white @ white.T / 2000, np.eye(4), atol=4 * 0.032)


def test_a_model_population_refuses_text_covariates_and_a_missing_scale():
    with pytest.raises(InputError, match="not numeric: 'ward'"):
        ModelPopulation(PEOPLE, "y", {"ward": 1}, {"ward": 1})
    with pytest.raises(InputError, match="residual_sd"):
        ModelPopulation(PEOPLE, "y", {}, {"ward": 1}, family="gaussian")
