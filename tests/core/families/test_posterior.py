"""The posteriors against brute force, and the intervals' coverage."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saeglm import Census, datasets, indicators, sae_glmm
from saeglm.errors import MisfitWarning
from tests.core.families.dispersed import NAMES, SIZES, TRUTH, fit, population
from tests.results.surveys import quietly


def log_density(family, y, n, eta, spread):
    """`spread` is the coefficient of variation, or one over the root of the beta's size."""
    size = spread**-2
    if family == "gamma":
        return stats.gamma.logpdf(y, size, scale=np.exp(eta) / size)
    if family == "negative-binomial":
        return stats.nbinom.logpmf(y, size, size / (size + n * np.exp(eta)))
    return stats.betabinom.logpmf(y, n, size * special.expit(eta), size * special.expit(-eta))


@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_posterior_is_that_of_a_grid(family, is_weighted):
    rows = population(family, 3, areas=12, size=8, seen=8)
    rows["w"] = np.random.default_rng(0).uniform(1, 4, len(rows))
    rows["of_area"] = 1.0 + rows.area % 3
    weights = {"survey_weights": {"area": "of_area", "unit": "w"}} if is_weighted else {}
    options = {"family": family, "draws": 2000, "seed": 1, **SIZES[family], **weights}
    found = quietly(sae_glmm, "y ~ 1 | area", rows, **options)
    problem, rows = found._design.problem, rows.iloc[found._design.order]
    area = problem.groupings[0]
    assert problem.is_weighted == is_weighted == (np.ptp(area.weight) > 0)

    # Each area's likelihood is integrated over its own level, which is normal about the intercept.
    level, intercept = np.linspace(-4, 4, 321), np.linspace(-1.6, 1.6, 65)
    sd, spread = np.arange(0.02, 2, 0.04), np.arange(0.01, 1.5, 0.02)
    y, n = rows.y.to_numpy(), rows.n.to_numpy()
    by_row = log_density(family, y, n, level[:, None, None], spread[:, None]) * problem.weight
    by_area = by_row @ np.eye(area.size)[area.rows]
    prior = stats.norm.pdf(level, intercept[:, None, None], sd[:, None])
    top = by_area.max(axis=0)
    integral = np.tensordot(prior, np.exp(by_area - top), 1)
    log_mass = (np.log(integral + 1e-300) + top) @ area.weight
    for values in sd[:, None], spread:  # The shrinkage prior
        log_mass += np.log(values) - 2 * np.log1p(values**2)
    mass = special.softmax(log_mass)

    draws = found.posterior.to_numpy().T.copy()
    draws[2] = (1 / draws[2] - 1 if family == "beta-binomial" else draws[2]) ** -0.5
    grids = intercept[:, None, None], sd[:, None], spread
    for own, grid, ess in zip(draws, grids, found.diagnostics["ess"], strict=True):
        mean = (mass * grid).sum()
        error = np.sqrt((mass * (grid - mean) ** 2).sum())
        print(f"{family}: {(own.mean() - mean) / error:.3f} sd, {own.std() / error:.3f} times")
        assert own.mean() == pytest.approx(mean, abs=4 * error / np.sqrt(ess))
        assert own.std() == pytest.approx(error, rel=4 / np.sqrt(ess))


def covered(estimates, truth):
    table = estimates.to_frame()
    return truth.between(table.lower - 1e-12, table.upper + 1e-12).mean()


def area_means(rows):
    sums = rows.groupby("area")[["y", "n"]].sum()
    return sums.y / sums.n


@pytest.mark.slow
@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize("method", ["auto", "ml"])
def test_the_intervals_cover_under_the_model(family, method):
    hits = []
    for seed in range(80 if method == "auto" or family == "beta-binomial" else 40):
        rows = population(family, seed, areas=40, size=120, seen=16, home_sd=0.3)
        rows["seen"] &= rows.area >= 5
        options = {"draws": 250} if method == "auto" else {}
        found = fit(family, rows, "area/home", method=method, seed=seed, **options)
        census, truth = Census(rows, sampled="seen"), {"mean": area_means(rows)}
        if family == "gamma":
            by_area, ranked = rows.groupby("area").y, np.sort(rows.y.to_numpy().reshape(40, -1))
            gini = ranked @ (2 * np.arange(120) + 1) / (120 * ranked.sum(axis=1)) - 1
            truth |= {"median": by_area.median(), "gini": pd.Series(gini)}
            truth[indicators.HeadCount(0.5)] = by_area.agg(lambda y: (y < 0.5).mean())
        estimates = quietly(found.estimate, census, target=list(truth), draws=1000)
        hits.append(list(map(covered, estimates.values(), truth.values())))
    print(f"\n{family}, {method}: {list(truth)} cover {np.mean(hits, axis=0).round(3)}")
    assert np.mean(hits, axis=0) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_the_negative_binomial_restores_the_coverage_of_overdispersed_counts():
    hits = {"poisson": [], "negative-binomial": []}
    for seed in range(40):
        rng, area = np.random.default_rng(seed), np.repeat(np.arange(40), 60)
        rows = pd.DataFrame({"area": area, "x": rng.normal(size=area.size)})
        rows["n"] = rng.lognormal(3, 0.8, area.size)
        rate = np.exp(0.5 * rows.x + 0.4 * rng.normal(size=40)[area])
        rows["y"] = rng.poisson(rows.n * rate * rng.gamma(15, 1 / 15, area.size))
        rows["seen"] = np.arange(area.size) % 60 < 5
        for family, own in hits.items():
            options = {"family": family, "exposure": "n", "seed": seed}
            found = sae_glmm("y ~ x | area", rows[rows.seen], **options)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore" if family == "poisson" else "error", MisfitWarning)
                own.append(covered(found.estimate(Census(rows, sampled="seen")), area_means(rows)))
    print({family: np.mean(own).round(3) for family, own in hits.items()})
    assert np.mean(hits["negative-binomial"]) >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("family", TRUTH)
def test_sound_fits_are_seldom_accused(family):
    """Few and many rows an area, slight and severe dispersion, rare events, and homes."""
    values = [0.02, 0.15, 0.5] if family == "beta-binomial" else [20, 2, 0.4]
    accused = []
    for seed in range(360):
        seen, value = [4, 12, 48][seed % 3], values[seed // 3 % 3]
        level, has_homes = -3.0 * (seed // 9 % 2), seed // 18 % 2 and seen > 4
        rows = population(family, seed, 40, 48, seen, 0.4 * has_homes, value, level)
        found = fit(family, rows, "area/home" if has_homes else "area", method="ml")
        accused += (
            [(seed, found.hyperparams[NAMES[family]], found._misfit[:30])] if found._misfit else []
        )
    print(f"\n{family}: {len(accused)} of 360", accused)
    assert stats.binom.sf(len(accused) - 1, 360, 0.008) > 0.01


@pytest.mark.slow
def test_the_gamma_on_real_incomes():
    workers = datasets.load_census2000()
    by_state, line = workers.groupby("state").weekly_income, indicators.HeadCount(450)
    truth = {"mean": by_state.mean(), "median": by_state.median()}
    truth[line] = by_state.agg(lambda y: (y < 450).mean())
    hits, errors, warned = [], [], 0
    for seed in range(15):
        seen = np.random.default_rng(seed).random(len(workers)) < 0.1
        formula = "weekly_income ~ educ + exper + I(exper**2) | state"
        found = sae_glmm(formula, workers[seen], family="gamma", seed=seed)
        census = Census(workers.assign(seen=seen), sampled="seen")
        estimates = quietly(found.estimate, census, target=list(truth), draws=400)
        hits.append(list(map(covered, estimates.values(), truth.values())))
        means = estimates["mean"].to_frame()[["estimate", "direct"]]
        errors.append((means.sub(truth["mean"], axis=0) ** 2).mean())
        warned += "transform='ordered'" in estimates["mean"].details.get("Misfit", "")
    model, direct = np.sqrt(np.mean(errors, axis=0))
    print(
        f"\n{np.mean(hits, axis=0).round(3)} cover; RMSE {model:.0f}, {direct:.0f}; {warned} warn"
    )
    assert model < direct
    assert warned >= 12  # Their tail is far longer than a gamma's.
