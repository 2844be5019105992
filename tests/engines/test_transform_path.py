"""A transform's parameter, against lme4 and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from saeglm import sae_glmm
from saeglm.prediction.retransform import Retransformer

# Each has the transform, the log of its slope, and the range in which its parameter is sought.
KINDS = {
    "box-cox": (special.boxcox, lambda y, a: (a - 1) * np.log(y), (-1, 2)),
    "dual": (
        lambda y, a: (y**a - y**-a) / (2 * a),
        lambda y, a: np.log((y ** (a - 1) + y ** (-a - 1)) / 2),
        (0.01, 2),
    ),
    "log-shift": (lambda y, a: np.log(y + a), lambda y, a: -np.log(y + a), (0, 40)),
}


def survey(areas=15, size=12, seed=0):
    rng, area = np.random.default_rng(seed), np.arange(areas * size) // size
    x, year = rng.normal(size=len(area)), np.arange(len(area)) % 4
    z = 5 + x + rng.normal(0, 0.7, areas)[area] + rng.normal(0, 0.5, 4)[year]
    y = special.inv_boxcox(z + rng.normal(size=len(x)), 0.35)
    return pd.DataFrame({"area": area, "year": year, "x": x, "y": y})


def dense(data, z, groupings, ratios, restricted):
    """The log-likelihood with the coefficients and the residual variance profiled out."""
    x, n = np.column_stack([np.ones(len(z)), data.x]), len(z)
    pairs = (data[name].to_numpy()[:, None] == data[name].to_numpy() for name in groupings)
    cov = np.eye(n) + sum(ratio * same for ratio, same in zip(ratios, pairs, strict=True))
    root = np.linalg.cholesky(cov)
    x, z = np.linalg.solve(root, x), np.linalg.solve(root, z)
    coef, (squares,) = np.linalg.lstsq(x, z)[:2]
    freedom, logs = n - 2 * restricted, np.linalg.slogdet(x.T @ x)[1] * restricted
    logs += 2 * np.log(root.diagonal()).sum()
    return -(logs + freedom * (1 + np.log(2 * np.pi * squares / freedom))) / 2, coef


@pytest.mark.parametrize(
    ("name", "method", "groupings"),
    [
        ("box-cox", "reml", ["area"]),
        ("box-cox", "ml", ["area"]),
        ("dual", "reml", ["area"]),
        ("log-shift", "ml", ["area"]),
        ("box-cox", "reml", ["area", "year"]),
    ],
)
def test_the_estimate_maximises_the_likelihood_of_the_outcome(name, method, groupings):
    data, (forward, log_slope, bounds), restricted = survey(10, 8), KINDS[name], method == "reml"
    y = data.y.to_numpy()

    def at(point):
        llf, coef = dense(data, forward(y, point[0]), groupings, point[1:] ** 2, restricted)
        return llf + (len(y) - 2 * restricted) * log_slope(y, point[0]).mean(), coef

    best = optimize.minimize(
        lambda point: -at(point)[0],
        [np.mean(bounds), *[0.5] * len(groupings)],
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-10},
    )
    formula = f"y ~ x | {' + '.join(groupings)}"
    fit = sae_glmm(formula, data, family="gaussian", transform=name, method=method)
    assert fit.hyperparams.index[-1] == ("shift" if name == "log-shift" else "lambda")
    assert fit.hyperparams.iloc[-1] == pytest.approx(best.x[0], rel=1e-4, abs=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.params, at(best.x)[1], rtol=1e-3)


def test_lambda_is_that_of_lme4s_profile(r):
    data = survey(30, 10)
    for name in data:
        r.assign(name, r["as.numeric"](r.c(*data[name].tolist())))
    expected = r(
        """g <- exp(mean(log(y)))
        optimize(function(a) lme4::REMLcrit(lme4::lmer((y^a - 1) / a / g^(a - 1) ~ x + (1 | area))),
                 c(0.05, 1), tol = 1e-6)$minimum"""
    )[0]
    fit = sae_glmm("y ~ x | area", data, family="gaussian", transform="box-cox", method="reml")
    assert fit.hyperparams["lambda"] == pytest.approx(expected, abs=1e-5)


def exact_posterior(data, count, rng):
    """Draws of lambda, and of the Box-Cox model's coefficients, sds and effects, from a grid.

    The priors are flat for the transform over its slope at the geometric mean.
    """
    y, area, x = data.y.to_numpy(), data.area.to_numpy(), np.column_stack([data.x**0, data.x])
    powers, ratios = np.linspace(-0.4, 1.1, 301), np.linspace(0.005, 4, 400)
    unit = np.exp(np.log(y).mean() * (powers - 1))
    z, (n, p), size = special.boxcox(y[:, None], powers) / unit, x.shape, np.sum(area == 0)
    z_mean, x_mean = (pd.DataFrame(each).groupby(area).mean().to_numpy() for each in (z, x))
    density, fits = [], []
    for ratio in ratios:
        cut = 1 - (1 + size * ratio**2) ** -0.5
        own = x - cut * x_mean[area]
        coef, squares = np.linalg.lstsq(own, z - cut * z_mean[area])[:2]
        logs = len(x_mean) * np.log1p(size * ratio**2) + np.linalg.slogdet(own.T @ own)[1]
        density.append(-(logs + (n - p - 2) * np.log(squares)) / 2)
        fits.append((coef.T, squares, np.linalg.cholesky(np.linalg.inv(own.T @ own))))
    chance = special.softmax(density)
    i, j = np.unravel_index(rng.choice(chance.size, count, p=chance.ravel()), chance.shape)
    coef, squares, root = map(np.array, zip(*fits, strict=True))
    sd = np.sqrt(squares[i, j] / rng.chisquare(n - p - 2, count))
    coef = coef[i, j] + sd[:, None] * (root[i] @ rng.normal(size=(count, p, 1)))[..., 0]
    trust = 1 - 1 / (1 + size * ratios[i] ** 2)
    effect = trust * (z_mean[:, j] - x_mean @ coef.T)
    effect += sd * np.sqrt(trust / size) * rng.normal(size=effect.shape)
    return powers[j], coef.T * unit[j], np.array([ratios[i] * sd, sd]) * unit[j], effect * unit[j]


def figures(back, coef, sds, effect):
    """Outcomes that depend on all the parameters together: far quantiles of extreme people."""
    people = [(-2, effect[0] - 2 * sds[1]), (0, effect[1]), (2, effect[2] + 2 * sds[1])]
    people += [(1, 2 * sds[0]), (0, -sds[1]), (3, 0)]
    return np.nan_to_num([back(coef[0] + x * coef[1] + rest) for x, rest in people])


@pytest.mark.parametrize("method", ["auto", "sparse"])
def test_the_draws_are_the_joint_posterior(method):
    data, draws = survey(), 8000 if method == "auto" else 2000
    power, *rest = exact_posterior(data, 100_000, np.random.default_rng(1))
    exact = np.vstack([power, figures(lambda z: special.inv_boxcox(z, power), *rest)])

    options = {"transform": "box-cox", "method": method, "draws": draws, "seed": 1}
    fit = sae_glmm("y ~ x | area", data, family="gaussian", **options)
    moved, way = Retransformer(fit._design, fit._record)(fit._draws(), 0)
    posterior = fit.posterior.to_numpy().T
    effect = moved.effects(0, np.arange(3))
    ours = np.vstack([posterior[4], figures(way.back, posterior[:2], posterior[2:4], effect)])

    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    limits = np.quantile(exact, levels, axis=1)
    shares = (ours[None] < limits[..., None]).mean(axis=2)
    error = np.sqrt(levels * (1 - levels) / fit.diagnostics.ess.min())[:, None]
    print(f"\n{method}: largest error of a probability\n{np.abs(shares.T - levels).max(axis=0)}")
    assert (np.abs(shares - levels[:, None]) < 4 * error).all()


def test_weights_recover_the_populations_lambda():
    people, rng = survey(200, 200), np.random.default_rng(2)
    residual = special.boxcox(people.y, 0.35) - people.x
    residual -= residual.groupby(people.area).transform("mean")
    chance = np.where(residual > 1, 0.6, 0.15)
    sample = people.assign(w=1 / chance)[rng.random(len(people)) < chance]
    options = {"family": "gaussian", "transform": "box-cox", "draws": 200, "seed": 1}
    weighted = sae_glmm("y ~ x | area", sample, survey_weights="w", **options).posterior["lambda"]
    naive = sae_glmm("y ~ x | area", sample, **options).posterior["lambda"]
    assert abs(weighted.mean() - 0.35) < 3 * weighted.std()
    assert abs(naive.mean() - 0.35) > 5 * naive.std()


@pytest.mark.parametrize(("size", "unit"), [(4, 1e-3), (12, 1e7), (1500, 1.0)])
def test_lambda_does_not_depend_on_the_units(size, unit):
    data, options = survey(size=size), {"family": "gaussian", "transform": "box-cox"}
    one, other = (
        sae_glmm("y ~ x | area", each, method="reml", **options).hyperparams["lambda"]
        for each in (data, data.assign(y=data.y * unit * 7))
    )
    assert one == pytest.approx(other, abs=1e-6)
