"""Simulation-based calibration (Talts and others, 2018) of each kind of term."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from saeglm.core.priors import HalfStudentT
from saeglm.engines.sparse import sampler
from tests.engines.nested.calibration.test_ranks import BINS, KEPT, p_values
from tests.engines.sparse import models

pytestmark = pytest.mark.slow

REPLICATES, THIN = 200, 8
LEVEL = 1e-4  # Of each test. All 200 or so pass by chance in 98% of runs.
FAMILIES = "binomial", "poisson", "gaussian"
GROUP = np.r_[0:2, 3:11].repeat(5)  # Of twelve groups, two have no rows.
X = np.random.default_rng(0).normal(0, [2, 0.5], (len(GROUP), 2))


def from_prior(problem, rng):
    while True:  # Correlations are uniform among those that make a covariance.
        theta = np.array(
            [
                0.7 * p.unit * abs(rng.standard_t(10)) if p.kind == "sd" else rng.uniform(*p.bounds)
                for p in problem.parameters
            ]
        )
        values, axes = np.linalg.eigh(models.covariance(problem, theta))
        if values[0] > -1e-12 * values[-1]:
            return theta, axes @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(values)))


def rank_counts(kind, family, scale=0.7):
    term = models.term(models.structure(kind, X), 12, g=GROUP)
    # The time as a covariate gives the second-order walk's trend a proper prior.
    blank = models.problem(family, 0 * GROUP, [GROUP / 10], [term])
    priors, z = models.priors(blank, HalfStudentT(10, scale), coef_sd=0.7), models.indicators(blank)
    watched = [0, 2] if term.groupings[0].has_effect else [12, 14]
    names = ["intercept", "slope", *(p.name for p in blank.parameters), "seen", "unseen", "fit"]
    ranks = []
    for seed in range(REPLICATES):
        rng = np.random.default_rng([models.KINDS.index(kind), seed])
        coef, (theta, effect) = (
            np.linalg.solve(blank.basis, rng.normal(0, 0.7, 2)),
            from_prior(blank, rng),
        )
        eta = blank.x @ coef + z @ effect
        y = blank.family.simulate(rng, eta, blank.trials, blank.split(theta)[1])
        options = {"draws": KEPT * THIN, "warmup": 200, "chains": 1}
        record = sampler.fit(replace(blank, y=y), priors, seed, False, **options)
        # The truth comes first, and then the draws.
        pairs = (coef, record.coef), (theta, record.theta), (effect, record.effect)
        coef, theta, effect = (np.vstack([true, drawn[0, ::THIN]]) for true, drawn in pairs)
        misfit = np.abs(y - blank.family.mean(coef @ blank.x.T + effect @ z.T)).sum(axis=1)
        values = np.column_stack([coef @ blank.basis.T, theta, effect[:, watched], misfit])
        ranks.append((values[1:] < values[0]).sum(axis=0))
    bins = pd.DataFrame(ranks, columns=names) * BINS // (KEPT + 1)
    return bins.apply(np.bincount, minlength=BINS)


@pytest.mark.parametrize("kind", models.KINDS)
def test_ranks_are_uniform(kind):
    counts = rank_counts(kind, family := FAMILIES[models.KINDS.index(kind) % 3])
    found = p_values(counts)
    print(f"{kind}, {family}: the least of {found.size} p-values is {found.min(axis=None):.4f}")
    assert (found > LEVEL).all(axis=None), counts.to_string()


def test_the_ranks_expose_a_wrong_prior():
    assert p_values(rank_counts("bym2", "binomial", 0.35)).loc["sd(g)", "tilt"] < LEVEL
