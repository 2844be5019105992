"""A small survey, its census, and the comparison that every test here ends in."""

from functools import cache

import pandas as pd
import pytest

from benchmarks.workloads import households
from saeglm import sae_glmm

FORMULA = "y ~ age + sex + C(region) | ward/household"

large_shares = pytest.mark.filterwarnings("ignore:The survey holds over 5%")


@cache
def tables():
    """Wards 91 to 108, of which the last three have no sample. Each region is a run of wards."""
    census = households(18, 100, 4)[1]
    census = census.assign(
        ward=census.ward + 90,
        age=census.age.round(),
        region=census.ward.map(_region),
        sampled=census.sampled & (census.ward <= 15),
    )
    return census[census.sampled], census.drop(columns="y")


def _region(ward):
    return ["east", "north", "west"][(ward - 1) // 6]


def census():
    return tables()[1]


def shuffled():
    return census().sample(frac=1, random_state=0, ignore_index=True)


@cache
def fitted(method="auto"):
    options = {"draws": 300} if method == "auto" else {}
    return sae_glmm(FORMULA, tables()[0], method=method, seed=1, **options)


def pieces(frame, rows):
    return (frame.iloc[start : start + rows] for start in range(0, len(frame), rows))


def assert_same(found, expected):
    """Sums in another order differ by rounding, and by nothing else."""
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-9, atol=1e-12)
