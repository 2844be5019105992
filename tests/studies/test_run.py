"""The study's figures against sampling theory and plain arithmetic."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, sae_glmm
from saeglm.errors import DataWarning, InputError, InputTypeError, ModelError, SaeglmWarning
from saeglm.studies import (
    ModelPopulation,
    SimpleSampling,
    StratifiedSampling,
    StudyResults,
    TwoStagePPS,
    direct_estimator,
    model_estimator,
    run_study,
)

PEOPLE = pd.DataFrame({"ward": np.arange(800) // 100, "x": np.arange(800) % 3})
MODEL = ModelPopulation(PEOPLE, "y", {"Intercept": -0.5, "x": 0.5}, {"ward": 0.6})
DECK = MODEL(np.random.default_rng(0))
STRATIFIED = StratifiedSampling("ward", 40)


def sample_mean(replicate):
    mean = replicate.sample.groupby(replicate.by)["y"].mean()
    return pd.DataFrame({"estimate": mean, "lower": mean - 0.08, "upper": mean + 0.08})


def overall_mean(replicate):
    return pd.Series(replicate.sample["y"].mean(), replicate.census["ward"].unique())


def study(estimators, design=STRATIFIED, population=DECK, **options):
    options = {"outcome": "y", "by": "ward", "replicates": 6, "seed": 1} | options
    return run_study(population, design, estimators, **options)


@pytest.fixture(scope="module")
def long_study():
    return study({"mean": sample_mean}, replicates=200)


def test_bias_and_rmse_match_the_theory_of_simple_random_samples(long_study):
    table = long_study.to_frame().loc["mean"]
    by_ward = DECK.groupby("ward")["y"]
    np.testing.assert_allclose(table["truth"], by_ward.mean())
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    exact = np.sqrt(by_ward.var() / 40 * (1 - 40 / 100))
    assert ((table["rmse"] - exact).abs() < 4 * table["rmse_mcse"]).all()


def test_figures_and_errors_match_plain_arithmetic(long_study):
    error = (long_study.scores["estimate"] - long_study.scores["truth"]).unstack().to_numpy()
    covered = np.abs(error) <= 0.08 + 1e-13
    row = long_study.summary().iloc[0]
    rmse = np.sqrt(np.mean(error**2))
    expected = {
        "rmse": rmse,
        "rmse_mcse": np.mean(error**2, axis=1).std(ddof=1) / np.sqrt(200) / (2 * rmse),
        "abs_bias": np.abs(error.mean(axis=0)).mean(),
        "length": 0.16,
        "coverage": covered.mean(),
        "coverage_mcse": covered.mean(axis=1).std(ddof=1) / np.sqrt(200),
        "lowest_coverage": covered.mean(axis=0).min(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    by_area = long_study.to_frame()["bias_mcse"]
    np.testing.assert_allclose(by_area, error.std(axis=0, ddof=1) / np.sqrt(200))


def test_sampled_and_unsampled_areas_are_scored_apart():
    found = study({"own": sample_mean, "overall": overall_mean}, TwoStagePPS("ward", 3, 20))
    table = found.summary()
    assert list(table.index) == [("own", True), ("overall", True), ("overall", False)]
    assert found.scores["sampled"].xs("overall").groupby("replicate").sum().eq(3).all()
    assert table.loc["overall", "coverage"].isna().all()
    assert table.loc[("overall", False), "no_interval"] == 6 * 5
    assert "Monte Carlo" in repr(found)


def test_workers_and_ranges_do_not_change_the_results():
    def run(**options):
        # Workers cannot import this module, so they are sent a function that needs nothing of it.
        noisy = {"noisy": lambda r: r.sample.groupby("ward")["y"].mean() + r.seed % 7}
        return study(noisy, population=MODEL, **options)

    whole = run()
    pd.testing.assert_frame_equal(run(n_jobs=2).scores, whole.scores)
    parts = [run(replicates=range(2)), run(replicates=range(2, 6))]
    pd.testing.assert_frame_equal(StudyResults.join(parts).scores, whole.scores)
    assert whole.scores["truth"].xs(0, level="ward").nunique() > 1  # The population is redrawn.
    with pytest.raises(InputError, match="overlap"):
        StudyResults.join([whole, parts[0]])
    unseeded = run(seed=None)
    pd.testing.assert_frame_equal(run(seed=unseeded.seed).scores, unseeded.scores)


def test_failures_and_warnings_are_counted():
    calls = iter(range(6))

    def fragile(replicate):
        if next(calls) % 3 == 0:
            raise np.linalg.LinAlgError("singular")
        warnings.warn("odd rows", DataWarning, stacklevel=1)
        return sample_mean(replicate)

    with pytest.warns(SaeglmWarning, match="2 runs .* LinAlgError: singular"):
        found = study({"fragile": fragile, "sound": sample_mean})
    assert found.summary()["replicates"].tolist() == [4, 6]
    assert found.problems["kind"].value_counts().to_dict() == {"DataWarning": 4, "failure": 2}
    assert "fragile: failure in 2 replicates" in repr(found)
    with pytest.raises(ModelError, match=r"Every estimator failed.*KeyError"):
        study({"peeking": lambda replicate: replicate.census["y"]})


def test_weights_give_unbiased_totals_for_areas_with_several_keys():
    def total(replicate):
        rows = replicate.sample
        return (rows["y"] * rows["design_weight"]).groupby([rows["half"], rows["x"]]).sum()

    deck = DECK.assign(half=np.where(DECK["ward"] < 4, "west", "east"))
    design = StratifiedSampling("ward", {ward: 10 + 8 * ward for ward in range(8)})
    found = study({"total": total}, design, deck, by=["half", "x"], target="total", replicates=60)
    table = found.to_frame()
    assert table["truth"].sum() == deck["y"].sum()
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()


@pytest.mark.parametrize("design", [STRATIFIED, TwoStagePPS("ward", 4, 40), SimpleSampling(400)])
def test_direct_intervals_allow_for_the_sampling_fraction(design):
    deck = DECK.assign(y=DECK["y"] + DECK["x"])  # Not a proportion, so the intervals are symmetric.
    row = study({"direct": direct_estimator}, design, deck, replicates=30).summary().iloc[0]
    assert row["no_interval"] == 0
    assert abs(row["length"] / 4 - row["rmse"]) < 4 * row["rmse_mcse"]


def test_cells_give_the_estimates_of_the_full_census():
    def both(replicate):
        fit = sae_glmm("y ~ x | ward", replicate.sample, seed=replicate.seed, draws=400)
        return {
            "people": fit.estimate(Census(replicate.census, sampled="sampled")),
            "cells": fit.estimate(replicate.unsampled_cells(["x"])),
        }

    estimators = {"fit": both, "ready": model_estimator("y ~ x | ward", draws=400)}
    scores = study(estimators, replicates=1).scores["estimate"]
    np.testing.assert_allclose(scores["fit, cells"], scores["fit, people"], rtol=1e-6)
    np.testing.assert_allclose(scores["ready"], scores["fit, people"], rtol=1e-6)


def test_the_ready_made_estimators_follow_the_target():
    estimators = {"direct": direct_estimator, "model": model_estimator("y ~ x | ward", draws=400)}
    means, totals = (study(estimators, replicates=1, target=t).scores for t in ("mean", "total"))
    figures = ["truth", "estimate"]
    np.testing.assert_allclose(totals[figures], 100 * means[figures])  # 100 people a ward


def test_a_rate_is_not_scored_against_a_mean_over_rows():
    rate = model_estimator("y ~ x | ward", family="poisson", exposure="years", draws=400)
    with pytest.raises(ModelError, match='target="total"'):
        study({"rate": rate}, population=DECK.assign(years=2), replicates=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"outcome": "why"}, InputError, "no column 'why'"),
        ({"population": DECK.assign(y="yes")}, InputError, "numbers or booleans"),
        ({"population": DECK.assign(y=np.nan)}, InputError, "800 missing"),
        ({"population": DECK.assign(sampled=1)}, InputError, "Drop or rename"),
        ({"replicates": 0}, InputError, "at least 1"),
        ({"design": "srs"}, InputTypeError, "SimpleSampling"),
        ({"estimators": [sample_mean]}, InputTypeError, "dict"),
        ({"estimators": {"a": lambda r: 0.5}}, InputTypeError, "'estimate'"),
        ({"estimators": {"a": lambda r: r.sample["y"]}}, InputError, "one row an area"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        study(**{"estimators": {"mean": sample_mean}} | options)
