"""A small census with lognormal incomes, its survey, and the indicators written out plainly."""

from functools import cache

import numpy as np
import pandas as pd

from saeglm import Census, sae_glmm
from tests.results.surveys import quietly

DRAWS, LINE = 1000, 60.0
WARDS, VILLAGES, HOMES = 12, 4, 30


@cache
def census():
    """A third of every village is `seen`, except in the last two wards."""
    rng, village = np.random.default_rng(0), np.arange(WARDS * VILLAGES * HOMES) // HOMES
    frame = pd.DataFrame({"ward": village // VILLAGES, "village": village % VILLAGES})
    frame["x"], frame["z"] = rng.normal(size=(2, len(frame)))
    frame["members"] = 1 + rng.poisson(2, len(frame))
    frame["line"] = np.where(frame.ward % 2, 50.0, 80.0) + 10 * (frame.z > 0)
    level = 4.5 + 0.4 * frame.x - 0.2 * frame.z + rng.normal(0, 0.3, WARDS)[frame.ward]
    level += rng.normal(0, 0.3, WARDS * VILLAGES)[village]
    frame["income"] = np.exp(level + rng.normal(0, 0.5, len(frame)))
    return frame.assign(seen=(frame.index % 3 == 0) & (frame.ward < WARDS - 2))


def others(frame=None):
    """The census as other people, so that every row is predicted."""
    return Census(census() if frame is None else frame, includes_sample=None)


@cache
def fitted(terms="x + z | ward/village", transform="log", **options):
    options = {"family": "gaussian", "transform": transform, "seed": 1, **options}
    options |= {} if "method" in options else {"draws": options.get("draws", DRAWS)}
    return quietly(sae_glmm, f"income ~ {terms}", census()[census().seen], **options)


def by_definition(y, line):
    """Each indicator of (people, draws) outcomes, with a row for every member of a household."""
    gap, ratio, ordered = (1 - y / line).clip(0), y / y.mean(axis=0), np.sort(y, axis=0)
    low, tenth, middle, high = np.quantile(
        y, [0.2, 0.1, 0.5, 0.8], axis=0, method="averaged_inverted_cdf"
    )
    lorenz = ordered.cumsum(axis=0) / ordered.sum(axis=0)
    return {
        "mean": y.mean(axis=0),
        "total": y.sum(axis=0),
        "head_count": (y < line).mean(axis=0),
        "poverty_gap": gap.mean(axis=0),
        "poverty_severity": (gap**2).mean(axis=0),
        "quantile_10": tenth,
        "median": middle,
        "gini": 1 - (2 * lorenz.sum(axis=0) - 1) / len(y),
        "quintile_share": (y * (y > high)).sum(axis=0) / (y * (y <= low)).sum(axis=0),
        "theil": (ratio * np.log(ratio)).mean(axis=0),
    }


def assert_same_distribution(found, expected):
    """Two sets of (draws, areas) have means and sds within 4.5 Monte Carlo errors."""
    found, expected = np.asarray(found), np.asarray(expected)
    for power in 1, 2:
        a, b = ((each - expected.mean(axis=0)) ** power for each in (found, expected))
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        assert (abs(a.mean(axis=0) - b.mean(axis=0)) <= 4.5 * error).all()
