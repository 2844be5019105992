"""The default and the exact method against posteriors computed on a grid."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from saeglm import priors, sae_glmm
from saeglm.engines.nested import inna
from saeglm.engines.nested.emulator import emulate, points_needed
from saeglm.engines.nested.proposal import Sample, pareto_k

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
    fit = sae_glmm("y ~ 1 | area", data, trials="n", draws=5000, seed=1)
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
    z, new = rng.normal(size=(4 * points_needed(4, 1), 4)), rng.normal(size=(5000, 4))

    def curved(z):
        return -np.log(np.cosh(z / 3)).sum(axis=1) * 9

    fitted = emulate(z, curved(z), 1)
    errors = fitted(new) - curved(new)
    assert 0.02 < np.isnan(errors).mean() < 0.12
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(fitted.error, rel=0.5)
    assert emulate(z, z[:, 0] * z[:, 1] * z[:, 2] + z[:, 3] ** 4, 1).error < 1e-9
    assert emulate(z, np.where(z[:, 3] > -1, curved(z), -np.inf), 1) is None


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
