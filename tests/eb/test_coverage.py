"""The area intervals' coverage over redrawn populations. Run with -s to see the figures."""

from functools import lru_cache

import pandas as pd
import pytest

from benchmarks.workloads import HOSPITAL_FORMULA, hospitals
from saeglm import Census, sae_glmm
from saeglm.areas import intervals

REPLICATES = 400


def hospital_replicate(seed):
    """One population and sample: each interval's coverage and mean length over the hospitals."""
    _, population = hospitals(seed)
    # The fit sees ages in whole years, which puts the 49,000 other patients into 1,640 cells.
    population = population.assign(age=population["age"].round())
    cells = population[~population["sampled"]].value_counts(["hospital", "female", "age"])
    rest = Census(cells.reset_index(), count="count", includes_sample=False)
    truth = population.groupby("hospital")["y"].mean()
    fit = sae_glmm(HOSPITAL_FORMULA, population[population["sampled"]], method="eb", seed=seed)
    for interval in ("naive", "bootstrap", None):
        table = fit.estimate(rest, interval=interval).to_frame()
        yield {
            "interval": interval or "default",
            "zero variance": fit.is_singular,
            "coverage": truth.between(table["lower"], table["upper"]).mean(),
            "length": (table["upper"] - table["lower"]).mean(),
        }


@pytest.mark.slow
def test_coverage_on_the_hospital_design(monkeypatch):
    # With one seed, two of the intervals would make the same refits.
    monkeypatch.setattr(intervals, "bootstrap", lru_cache(1)(intervals.bootstrap))
    found = pd.DataFrame(row for seed in range(REPLICATES) for row in hospital_replicate(seed))
    overall = found.groupby("interval")[["coverage", "length"]].agg(["mean", "sem"])
    parts = found.groupby(["zero variance", "interval"]).agg(["mean", "sem", "size"])
    print(f"\n{overall.round(4)}\n{parts.round(4)}")
    assert found["zero variance"].any()
    assert overall.loc["default", ("coverage", "mean")] >= 0.935
    assert overall.loc["default", ("length", "mean")] <= 0.225
    # The reference is a separate implementation's 400 replicates, with an error much like ours.
    mean, error = overall.loc["naive", "coverage"]
    assert abs(mean - 0.86) < 3 * error * 2**0.5
