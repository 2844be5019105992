"""The four samplers agree with each other and with JAGS, within Monte Carlo error.

Run with ``-m "slow or not slow" -rP`` to see the largest gaps.
"""

import json
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.priors import Shrinkage
from tests.engines.nested.calibration.cases import CASES
from tests.engines.nested.calibration.make_jags import STORED
from tests.engines.nested.calibration.summary import gaps, summarise

METHODS = ("gibbs", "griddy", "metropolis", "inna")
# In Monte Carlo errors. Of some 2,000 normal gaps, one exceeds this in about 1% of runs.
LIMIT = 4.5
QUICK = {"hospitals", "poisson", "gaussian"}


@cache
def stored(name):
    record = json.loads((STORED / f"{name}.json").read_text())
    y = CASES[name].data()["y"]
    assert y @ np.arange(len(y)) == pytest.approx(record["checksum"]), "Run make_jags again."
    return pd.DataFrame(record["summary"]).T


@cache
def sampled(name, method):
    return summary_of(CASES[name], method)


def summary_of(case, method):
    """The summary of a fit with default options. A warning from it fails the test."""
    fit = case.fit(method, seed=METHODS.index(method))
    problem, record = fit._design.problem, fit._record
    ends = (problem.tree.level_start.repeat(2)[1:-1] - [0, 1] * problem.tree.depth).astype(int)
    effects = posterior_draws(problem, record, fit.seed).effects(0, ends)
    draws = np.column_stack([fit.posterior, effects.T]).reshape(*record.theta.shape[:2], -1)
    return summarise(draws, case.names, resampled=record.ess is not None)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
@pytest.mark.parametrize(("first", "second"), list(combinations((*METHODS, "jags"), 2)))
def test_means_and_standard_deviations_agree(name, first, second):
    ours = sampled(name, first)
    other = stored(name) if second == "jags" else sampled(name, second)
    found = gaps(ours, other)
    shift = ((ours["mean"] - other["mean"]) / other["sd"]).abs().max()
    print(name, first, second, f"{found.abs().max(axis=None):.1f} errors; means {shift:.3f} sd")
    assert (found.abs() < LIMIT).all(axis=None), found.round(1).to_string()


# The hospitals' variance is so small that Shrinkage is flat over it. The case that tells
# FlatVariance from the default is therefore "cloglog".
@pytest.mark.parametrize(
    "name",
    ["cloglog", *(f"hospitals-{end}" for end in ("flat-sd", "inverse-gamma", "half-t", "normal"))],
)
def test_the_comparison_tells_a_prior_from_the_default(name):
    default = summary_of(replace(CASES[name], priors=(Shrinkage(),), coef_prior={}), "inna")
    assert gaps(default, stored(name)).abs().max(axis=None) > LIMIT
