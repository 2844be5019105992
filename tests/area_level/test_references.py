"""Fay-Herriot fits against R's sae, metafor, INLA and JAGS, and against dense mathematics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from saeglm import datasets, priors
from saeglm.api.area_model import fay_herriot

STORED = Path(__file__).parents[2] / "r_compare" / "stored"
FORMS = ["centred", "non-centred", "expanded"]


def fit_milk(milk, **options):
    formula = "direct_est ~ C(major_area)"
    return fay_herriot(formula, milk, se="std_error", area="small_area", **options)


def fit_areas(areas, **options):
    return fay_herriot("y ~ x", areas, vardir="v", area="ward", **options)


@pytest.mark.parametrize(("method", "name"), [("reml", "REML"), ("ml", "ML"), ("moments", "FH")])
def test_equals_sae(milk, method, name):
    sae = json.loads((STORED / "sae" / "milk.json").read_text())["fits"][name]
    fit = fit_milk(milk, method=method)
    table = fit.estimate().to_frame()
    ours = {"variance": fit.vcomp, "coef": fit.params, "se": fit.bse}
    for key, values in (ours | {"eblup": table["estimate"], "mse": table["se"] ** 2}).items():
        assert_allclose(values, sae[key], rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "name"), [("reml", "REML"), ("ml", "ML"), ("moments", "EB"), ("prasad-rao", "HE")]
)
def test_equals_metafor(r, milk, method, name):
    from rpy2.robjects import FloatVector

    for column in ("direct_est", "std_error", "major_area"):
        r.assign(column, FloatVector(milk[column]))
    r(f"""peer <- metafor::rma(direct_est, sei = std_error, mods = ~factor(major_area),
          method = '{name}', control = list(threshold = 1e-13, maxiter = 1000, REMLf = FALSE))""")
    fit = fit_milk(milk, method=method)
    pairs = {
        "peer$tau2": fit.vcomp,
        "peer$beta": fit.params,
        "peer$se": fit.bse,
        "metafor::blup(peer)$pred": fit.estimate().to_frame()["estimate"],
        "metafor::ranef(peer)$se": fit.random_effects["small_area"]["se"],
        "rstandard(peer)$z": fit.resid_standardised,
    }
    if method in ("ml", "reml"):
        pairs["logLik(peer)"] = fit.llf
    for code, ours in pairs.items():
        assert_allclose(ours, np.array(r(f"as.numeric({code})")), rtol=1e-8, err_msg=code)


def test_hb_agrees_with_inla(milk):
    inla = json.loads((STORED / "inla" / "milk.json").read_text())
    fit = fit_milk(milk, method="hb", seed=1)
    fixed, effects = pd.DataFrame(inla["fixed"]), pd.DataFrame(inla["top_level_effects"])
    ours = fit.random_effects["small_area"]
    # INLA's own grid is coarse: it is good to a few hundredths of a standard deviation.
    for mean, sd, theirs in (fit.params, fit.bse, fixed), (ours["estimate"], ours["se"], effects):
        assert_allclose(mean / theirs["sd"].values, theirs["mean"] / theirs["sd"], atol=0.05)
        assert_allclose(sd, theirs["sd"], rtol=0.05)
    sd = inla["standard_deviations"]["area_"]
    assert fit.vcomp.iloc[0] == pytest.approx(sd["mean"] ** 2 + sd["sd"] ** 2, rel=0.01)


def test_hb_agrees_with_jags(r, milk):
    from arviz_stats.base import array_stats
    from rpy2.robjects import FloatVector

    for column in ("direct_est", "std_error", "major_area"):
        r.assign(column, FloatVector(milk[column]))
    r("""text <- "model {
           for (i in 1:43) { y[i] ~ dnorm(theta[i], pow(se[i], -2))
                             theta[i] ~ dnorm(b[major[i]], pow(s, -2)) }
           for (j in 1:4) { b[j] ~ dnorm(0, 1e-6) }
           s ~ dunif(0, 100) }"
         peer <- rjags::jags.model(textConnection(text), quiet = TRUE,
           data = list(y = direct_est, se = std_error, major = major_area),
           inits = list(s = 0.1, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1))
         kept <- rjags::coda.samples(peer, c("s", "theta"), 20000, progress.bar = "none")[[1]]""")
    draws = np.array(r("as.numeric(kept)")).reshape(44, 1, -1)
    draws[0] **= 2
    fit = fit_milk(milk, method="hb", seed=1)
    table = fit.estimate().to_frame()
    gap = draws.mean(axis=(1, 2)) - np.r_[fit.vcomp, table["estimate"]]
    assert np.abs(gap / array_stats.mcse(draws, method="mean")).max() < 4
    gap = draws[1:].std(axis=(1, 2)) - table["se"]
    assert np.abs(gap / array_stats.mcse(draws[1:], method="sd")).max() < 4


@pytest.mark.parametrize("count", [7, 27])
def test_hb_equals_dense_integration(areas, count):
    """The reference conditions a joint normal of all areas, and integrates adaptively."""
    areas = areas.iloc[[*range(count), 29]]
    prior, coef_prior = priors.HalfStudentT(3, 0.2), priors.Normal(0.1, 0.5)
    fit = fit_areas(areas, method="hb", prior=prior, coef_prior=coef_prior, seed=1)
    table = fit.estimate(alpha=0.1).to_frame()
    x, y = np.column_stack([np.ones(count + 1), areas["x"]]), areas["y"].to_numpy()[:-1]
    centre = x @ [0.1, 0.1]

    def integrand(s):
        cov = 0.25 * x @ x.T + s**2 * np.eye(count + 1)
        whole = cov[:-1, :-1] + np.diag(areas["v"][:-1])
        gain = np.linalg.solve(whole, cov[:-1]).T
        mean, variance = centre + gain @ (y - centre[:-1]), np.diag(cov - gain @ cov[:-1])
        density = stats.multivariate_normal(centre[:-1], whole).pdf(y) * stats.t.pdf(s / 0.2, 3)
        below = special.ndtr((table["lower"] - mean) / np.sqrt(variance))
        return density * np.r_[1, s**2, mean, variance + mean**2, below]

    sums = integrate.quad_vec(integrand, 1e-7, 20, points=[0.1, 0.3, 1], epsrel=1e-9)[0]
    mean, square, below = (sums[2:] / sums[0]).reshape(3, -1)
    assert_allclose(fit.vcomp, sums[1] / sums[0], rtol=1e-5)
    assert_allclose(table["estimate"], mean, rtol=1e-5)
    assert_allclose(table["se"], np.sqrt(square - mean**2), rtol=1e-5)
    assert_allclose(below, 0.05, rtol=1e-5)


@pytest.mark.parametrize("form", [*FORMS, None])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"prior": priors.HalfStudentT(3, 0.03), "coef_prior": {"x": priors.Normal(0, 0.02)}},
        {"prior": priors.InverseGamma(2, 0.05)},
    ],
)
def test_draws_agree_with_the_exact_posterior(areas, form, given):
    from arviz_stats.base import array_stats

    exact = fit_areas(areas, method="hb", seed=1, draws=20_000, **given)
    fit = exact
    if form:
        fit = fit_areas(areas, method="gibbs", form=form, draws=5000, thin=4, seed=1, **given)
    parameters = fit.posterior.to_numpy() ** [1, 1, 2]
    draws = np.hstack([parameters, fit.estimate().draws]).T.reshape(33, 4, -1)
    table = exact.estimate().to_frame()
    gap = draws.mean(axis=(1, 2)) - np.r_[exact.params, exact.vcomp, table["estimate"]]
    assert np.abs(gap / array_stats.mcse(draws, method="mean")).max() < 4.5
    draws = np.delete(draws, 2, axis=0)
    gap = draws.std(axis=(1, 2)) - np.r_[exact.bse, table["se"]]
    assert np.abs(gap / array_stats.mcse(draws, method="sd")).max() < 4.5
    outside = (fit.posterior["x"] < exact.conf_int(0.2).loc["x", 0]).to_numpy(float).reshape(4, -1)
    assert abs(outside.mean() - 0.1) < 4.5 * array_stats.mcse(outside, method="mean")


def test_gibbs_table_summarises_its_own_draws(areas):
    estimates = fit_areas(areas, method="gibbs", transform="logit", seed=1).estimate()
    table = estimates.to_frame()
    assert_allclose(table["estimate"], estimates.draws.mean())
    assert_allclose(table["upper"], estimates.draws.quantile(0.975), rtol=1e-5)


def test_prasad_rao_mse_with_equal_variances_has_its_closed_form(areas):
    y = areas["y"].dropna()
    m, v = len(y), 0.004
    table = fay_herriot("y ~ 1", areas.assign(v=v), vardir="v", method="prasad-rao").estimate()
    whole = y.var()
    sampled = v * (whole - v) / whole + v**2 / (m * whole) + 4 * v**2 / (m * whole)
    assert_allclose(table.to_frame()["se"] ** 2, [sampled] * m + [whole - v + whole / m] * 3)


def test_the_highest_of_two_peaks_is_found():
    # Precise areas agree, which makes a peak near zero; the rest are far more spread.
    frame = pd.DataFrame({"y": [0.02, -0.02, 0, *[9, -9] * 5], "v": [1e-4] * 3 + [1] * 10})

    def loglik(variance):
        return stats.norm.logpdf(frame["y"], 0, np.sqrt(variance + frame["v"])).sum()

    assert loglik(2e-4) > max(loglik(0), loglik(2e-3))
    best = optimize.minimize_scalar(lambda variance: -loglik(variance), bounds=(1, 500))
    assert fay_herriot("y ~ 1", frame, vardir="v", method="ml").llf == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    ("transform", "forward", "back"),
    [
        ("log", np.log, np.exp),
        ("logit", special.logit, special.expit),
        ("arcsine", lambda p: np.arcsin(p**0.5), lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2),
    ],
)
def test_transforms_equal_a_fit_by_hand_integrated_back(areas, transform, forward, back):
    areas = areas.assign(y=areas["y"] ** 4, v=areas["v"] * areas["y"] ** 4)  # some near zero
    slope = (forward(areas["y"] + 1e-8) - forward(areas["y"] - 1e-8)) / 2e-8
    by_hand = fit_areas(areas.assign(y=forward(areas["y"]), v=areas["v"] * slope**2))
    by_hand = by_hand.estimate().to_frame()
    table = fit_areas(areas, transform=transform).estimate().to_frame()
    z = np.linspace(-12, 12, 20_001)[:, None]
    values, mass = back(by_hand["estimate"].values + by_hand["se"].values * z), stats.norm.pdf(z)
    mean = (values * mass).sum(axis=0) / mass.sum()
    assert_allclose(table["estimate"], mean, rtol=1e-6)
    assert_allclose(table["se"] ** 2, ((values - mean) ** 2 * mass).sum(0) / mass.sum(), rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], back(by_hand[["lower", "upper"]]), rtol=1e-6)
    assert_allclose(table["direct"], areas["y"])


def test_hb_with_a_prior_on_one_coefficient_equals_vague_priors_on_the_rest():
    def fit(others):
        prior = others | {"Intercept": priors.Normal(0.8, 0.03)}
        options = {"se": "std_error", "area": "small_area", "method": "hb", "seed": 1}
        return fay_herriot("direct_est ~ C(major_area)", milk, coef_prior=prior, **options)

    milk = datasets.load_milk()
    flat = fit({})
    vague = fit(dict.fromkeys(flat.params.index, priors.Normal(0, 100)))
    np.testing.assert_allclose(flat.params, vague.params, rtol=1e-4)
    np.testing.assert_allclose(flat.bse, vague.bse, rtol=1e-4)
