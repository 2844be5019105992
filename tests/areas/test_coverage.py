"""Whether 95% intervals cover, over populations that are drawn afresh from the model.

Run with ``pytest -m slow -s tests/areas/test_coverage.py``. Areas of one population share a fit, so
each Monte Carlo error comes from the spread between populations.
"""

import numpy as np
import pandas as pd
import pytest

from benchmarks import workloads
from saeglm import AreaSizes, Census, sae_glmm

# A fit that warns still counts, as a user's would, and pytest lists the warning.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("always::saeglm.errors.ConvergenceWarning"),
]


def score(estimates, truth):
    """Coverage, length and bias, for the sampled and the unsampled areas."""
    table = estimates.to_frame().assign(truth=truth)
    figures = {
        "coverage": table["truth"].between(table["lower"] - 1e-12, table["upper"] + 1e-12),
        "length": table["upper"] - table["lower"],
        "bias": table["estimate"] - table["truth"],
    }
    kind = table["sampled"].map({True: "sampled", False: "unsampled"})
    return pd.DataFrame(figures).groupby(kind).mean()


def report(title, scores):
    by_kind = pd.concat(scores).groupby(level=0)
    table = by_kind.mean().assign(mcse=by_kind["coverage"].sem())
    print(f"\n{title}, {len(scores)} populations\n{table.round(4)}", flush=True)
    return table["coverage"]


def test_census_intervals_cover_sampled_and_unsampled_wards():
    """80 wards of 100 households; 12 households are surveyed in each of 50 wards."""
    flagged, hidden = [], []
    for seed in range(150):
        _, people = workloads.households(80, 100, 12, seed=seed)
        people["sampled"] &= people["ward"] <= 50
        fit = sae_glmm(workloads.HOUSEHOLD_FORMULA, people[people["sampled"]], seed=seed)
        truth = people.groupby("ward")["y"].mean()
        flagged.append(score(fit.estimate(Census(people, sampled="sampled")), truth))
        anonymous = Census(people.drop(columns="household"), sampled="sampled")
        hidden.append(score(fit.estimate(anonymous), truth))
    coverage = [report("Census", flagged), report("Census with no household column", hidden)]
    assert np.all([part.between(0.935, 0.965) for part in coverage])


def test_area_sizes_intervals_cover_on_stratum():
    scores = []
    for seed in range(50):
        survey, people = workloads.make("stratum", seed)
        fit = sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, seed=seed)
        wards = people.groupby("ward").agg(households=("household", "nunique"), truth=("y", "mean"))
        scores.append(score(fit.estimate(AreaSizes(wards, groups="households")), wards["truth"]))
    assert report("AreaSizes on stratum", scores).between(0.93, 0.97).all()
