"""The default and the exact method against posteriors computed on a grid."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from saeglm import priors, sae_glmm
from saeglm.engines.nested import inna
from saeglm.engines.nested.emulator import Emulator, emulate
from saeglm.engines.nested.proposal import Proposal, Sample, pareto_k

LOG_PRIORS = {
    priors.Shrinkage(): lambda sd: np.log(sd) - 2 * np.log1p(sd**2),
    priors.FlatSD(): lambda sd: 0 * sd,
    priors.InverseGamma(2, 1): lambda sd: stats.invgamma.logpdf(sd**2, 2) + np.log(sd),
}


@cache
def survey(areas, sd):
    """Six trials an area."""
    rng = np.random.default_rng(0)
    y = rng.binomial(6, special.expit(rng.normal(-0.5, sd, areas)))
    return pd.DataFrame({"area": np.arange(areas), "y": y, "n": 6})


@cache
def grid_likelihood(counts):
    """The grid of the intercept and the sd, and the log-likelihood plus the log cell size."""
    wide = sum(counts) < 100
    mean = np.linspace(-7, 7, 141) if wide else np.linspace(-0.9, -0.1, 81)
    root = (np.arange(100) + 0.5) / 100  # Midpoints, close together near zero.
    sd = 14 * root**2 if wide else 0.6 + 0.8 * root**2
    z, y = np.linspace(-7, 7, 281), np.arange(7)[:, None, None]
    rows = [
        counts @ np.log(np.exp(y * eta - 6 * np.logaddexp(0, eta) - z**2 / 2).sum(axis=2))
        for eta in mean[:, None, None] + sd[:, None] * z
    ]
    return mean, sd, rows + np.log(root)


def grid_moments(data, prior):
    """The means and sds of the intercept and of the areas' sd, and their kurtoses."""
    mean, sd, log_mass = grid_likelihood(tuple(np.bincount(data["y"], minlength=7)))
    mass = special.softmax(log_mass + LOG_PRIORS[prior](sd))
    result = []
    for values, weight in ((mean, mass.sum(axis=1)), (sd, mass.sum(axis=0))):
        centred = values - weight @ values
        variance = weight @ centred**2
        result.append([weight @ values, np.sqrt(variance), weight @ centred**4 / variance**2])
    return np.transpose(result)


def assert_exact(fit, data, prior):
    mean, sd, kurtosis = grid_moments(data, prior)
    ess = fit.diagnostics["ess"].to_numpy()
    assert np.all(np.abs(fit.posterior.mean() - mean) < 4 * sd / np.sqrt(ess))
    assert np.all(np.abs(fit.posterior.std() / sd - 1) < 4 * np.sqrt((kurtosis - 1) / (4 * ess)))


@pytest.mark.parametrize("method", ["inna", "metropolis"])
@pytest.mark.parametrize("prior", LOG_PRIORS, ids=repr)
@pytest.mark.parametrize("sd", [0.0, 1.0])
def test_few_areas_whose_sd_is_far_from_normal(method, prior, sd):
    data, draws = survey(15, sd), 20_000 if method == "inna" else 5000
    fit = sae_glmm(
        "y ~ 1 | area", data, trials="n", method=method, prior=prior, draws=draws, seed=1
    )
    assert_exact(fit, data, prior)


def test_many_areas_where_a_polynomial_stands_in():
    data = survey(3000, 1.0)
    fit = sae_glmm("y ~ 1 | area", data, trials="n", draws=20_000, seed=1)
    assert "interpolation error" in str(fit.summary())
    assert_exact(fit, data, priors.Shrinkage())


def test_metropolis_moves_rescue_weights_that_stay_poor(monkeypatch):
    monkeypatch.setattr(inna, "_POOR_PARETO_K", -np.inf)
    monkeypatch.setattr(inna, "_MOST_PROPOSALS_A_DRAW", 1)
    data = survey(15, 1.0)
    fit = sae_glmm("y ~ 1 | area", data, trials="n", method="inna", draws=5000, seed=1)
    assert "metropolis moves" in str(fit.summary()).lower()
    assert fit.converged
    assert_exact(fit, data, priors.Shrinkage())


def test_the_stated_monte_carlo_error_is_the_spread_over_seeds():
    data, runs = survey(15, 1.0), 60
    fits = [sae_glmm("y ~ 1 | area", data, trials="n", draws=500, seed=s) for s in range(runs)]
    mean = grid_moments(data, priors.Shrinkage())[0]
    scores = np.array([(f.posterior.mean() - mean) / f.diagnostics["mcse"] for f in fits])
    low, high = stats.chi2.ppf([0.0005, 0.9995], runs)
    assert np.all((low < (scores**2).sum(axis=0)) & ((scores**2).sum(axis=0) < high))


def test_the_polynomial_knows_its_own_error_and_its_reach():
    rng = np.random.default_rng(0)
    new = rng.normal(size=(20_000, 4))

    def curved(z):
        return -np.log(np.cosh(z / 6)).sum(axis=1) * 36

    def fit(log_density, tolerance=0.05):
        return emulate(log_density, (1000, 4), 1, tolerance, rng)

    fitted = fit(curved)
    guess, far = fitted(new)
    assert 0 < far.mean() < 0.05
    assert np.sqrt(np.mean((guess - curved(new))[~far] ** 2)) == pytest.approx(fitted.error, 0.5)
    assert fit(curved, 1e-4) is None
    assert fit(lambda z: (z[:, 0] * z[:, 1] * z[:, 3] - 20 * (z**2).sum(axis=1)) / 40, 1e-4)
    assert fit(lambda z: np.where(z[:, 3] > -1, curved(z), -np.inf)) is None
    assert fit(lambda z: -((z - 3) ** 2).sum(axis=1) / 2) is None


def test_proposals_beyond_the_polynomials_reach_keep_their_share():
    """With a short reach much of the mass is left to the roulette, and its tails are heavy."""
    rng, law = np.random.default_rng(0), stats.t(6)
    emulator = Emulator(1, np.zeros((1, 1)), np.zeros(1), law.logpdf(0), np.full(2, 0.01), 0.0)
    wide = Proposal(np.zeros(1), 2 * np.eye(1), (emulator, Proposal(np.zeros(1), np.eye(1))))
    posterior = SimpleNamespace(log_density=lambda points: law.logpdf(points[:, 0]))
    bar = SimpleNamespace(update=lambda count: None)
    sample = wide.sample(posterior, rng, 200_000, bar)
    assert np.mean(sample.weight == 0) > 0.05
    for limit in (1, 2, 4):
        gaps = (np.abs(sample.points[:, 0]) > limit) - 2 * law.sf(limit)
        assert abs(sample.weight @ gaps) < 4 * np.linalg.norm(sample.weight * gaps)


@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_the_tail_index_is_that_of_arviz(spread):
    log_weight = np.random.default_rng(0).normal(0, spread, 3600)
    theirs = array_stats.psislw(-log_weight, r_eff=1)[1]
    assert pareto_k(log_weight) == pytest.approx(float(theirs), abs=1e-6)


def test_resampling_is_within_one_copy_of_each_weight():
    rng = np.random.default_rng(0)
    sample = Sample(np.zeros((500, 1)), np.append(rng.normal(size=499), -np.inf))
    copies = sample.resample(rng, 2000)
    assert copies.sum() == 2000
    assert copies[-1] == 0
    assert np.abs(copies - 2000 * sample.weight).max() < 1
