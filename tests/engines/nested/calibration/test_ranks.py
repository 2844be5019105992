"""Simulation-based calibration (Talts and others, 2018).

Draw parameters from the prior and data from the model. If a sampler is exact, the true value's
rank among independent posterior draws is uniform, for any function of parameters and data.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saeglm.api.model import SAEGLMM
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.errors import ModelError
from saeglm.priors import HalfStudentT, Normal, Shrinkage

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning"),  # The runs are short.
]

REPLICATES, KEPT, BINS = 500, 39, 10
LEVEL = 2e-4  # Of each test. All 72 pass by chance in 98.6% of runs.
CHAIN = {"chains": 1, "warmup": 50, "draws": KEPT, "thin": 8}
OPTIONS = {"gibbs": CHAIN, "griddy": CHAIN, "metropolis": CHAIN, "inna": {"draws": 1000}}

WARDS, HOUSEHOLDS, PEOPLE = 6, 3, 4
HOUSE = np.arange(WARDS * HOUSEHOLDS).repeat(PEOPLE)
WARD = HOUSE // HOUSEHOLDS
X = np.random.default_rng(0).normal(size=len(HOUSE))
PRIOR = {"ward": Shrinkage(), "household": HalfStudentT(5, 1)}


def quantities(y, coef, sd, effects):
    """Each row of `effects` has the wards', and then the households' plus their wards'."""
    eta = coef[:, :1] + coef[:, 1:] * X + effects[:, WARDS + HOUSE]
    return pd.DataFrame(
        {
            "intercept": coef[:, 0],
            "slope": coef[:, 1],
            "sd(ward)": sd[:, 0],
            "sd(household)": sd[:, 1],
            "ward effect": effects[:, 0],
            "household effect": effects[:, -1] - effects[:, WARDS - 1],
            "ward proportion": special.logsumexp(special.log_expit(eta[:, WARD == 1]), axis=1),
            "log-likelihood": special.log_expit(eta * (2 * y - 1)).sum(axis=1),
            "effects over sd": (effects[:, :WARDS] ** 2).sum(axis=1) / sd[:, 0] ** 2,
        }
    )


def rank_counts(method, prior, replicates):
    """(bins, quantities). Data that saeglm refuses are passed over, which cannot skew the ranks."""
    ranks = []
    for seed in range(replicates):
        rng = np.random.default_rng([1, seed])
        coef = rng.normal(size=2)
        sd = np.array([np.sqrt(1 / rng.random() - 1), abs(rng.standard_t(5))])
        wards = rng.normal(0, sd[0], WARDS)
        houses = rng.normal(wards.repeat(HOUSEHOLDS), sd[1])
        y = rng.binomial(1, special.expit(coef[0] + coef[1] * X + houses[HOUSE]))
        frame = pd.DataFrame({"y": y, "x": X, "ward": WARD, "household": HOUSE})
        try:
            fit = SAEGLMM.from_formula("y ~ x | ward/household", frame).fit(
                method, prior=prior, coef_prior=Normal(0, 1), seed=seed, **OPTIONS[method]
            )
        except ModelError as error:
            print("Refused:", error)
            continue
        draws = posterior_draws(fit._design.problem, fit._record, seed)
        effects = draws.effects(0, np.arange(WARDS + WARDS * HOUSEHOLDS)).T[:KEPT]
        found = quantities(y, *np.hsplit(fit.posterior.to_numpy()[:KEPT], 2), effects)
        truth = quantities(y, coef[None], sd[None], np.append(wards, houses)[None])
        ranks.append((found < truth.iloc[0]).sum())
    assert len(ranks) > 0.9 * replicates
    bins = pd.DataFrame(ranks) * BINS // (KEPT + 1)
    return bins.apply(np.bincount, minlength=BINS)


def p_values(counts):
    """By quantity: a chi-square test of the histogram, and a normal test of its tilt."""
    total, place = counts.sum(), np.arange(BINS) - (BINS - 1) / 2
    tilt = place @ counts / np.sqrt(total * place.var())
    flat = stats.chisquare(counts.to_numpy()).pvalue
    return pd.DataFrame({"flat": flat, "tilt": 2 * stats.norm.sf(tilt.abs())}, index=counts.columns)


@pytest.mark.parametrize("method", OPTIONS)
def test_ranks_are_uniform(method):
    counts = rank_counts(method, PRIOR, REPLICATES)
    found = p_values(counts)
    print(f"{method}: {counts.iloc[:, 0].sum()} data sets", found.round(4), sep="\n")
    assert (found > LEVEL).all(axis=None), counts.to_string()


def test_the_ranks_expose_a_wrong_prior():
    counts = rank_counts("gibbs", PRIOR | {"household": HalfStudentT(5, 0.5)}, REPLICATES // 2)
    assert p_values(counts).loc["sd(household)", "tilt"] < LEVEL
