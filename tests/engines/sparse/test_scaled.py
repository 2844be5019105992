"""The posterior with a residual variance for each group, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saeglm import sae_glmm
from saeglm.engines.sparse.mixing import ess_and_rhat
from saeglm.priors import HalfStudentT, InverseGamma
from tests.results.surveys import quietly

AREAS, VILLAGES, PEOPLE = 14, 4, 4


def villages():
    rng = np.random.default_rng(1)
    village = np.arange(AREAS * VILLAGES).repeat(PEOPLE)
    area, count = village // VILLAGES, len(village)
    y = rng.normal(0, 0.7, AREAS)[area] + rng.normal(0, 0.6, AREAS * VILLAGES)[village]
    y += np.sqrt(5 / rng.chisquare(5, AREAS))[area] * rng.normal(size=count)
    weights = {
        "of_area": rng.lognormal(0, 0.4, AREAS)[area],
        "of_village": rng.lognormal(0, 0.5, AREAS * VILLAGES)[village],
        "of_unit": rng.lognormal(0, 0.5, count),
    }
    return pd.DataFrame({"area": area, "village": village, "y": y, **weights})


def effective(weight):
    return weight * weight.sum(-1, keepdims=True) / (weight**2).sum(-1, keepdims=True)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def integrated(frame, weights):
    """Means and sds by quadrature: the intercept, three sds, log(df), and the first area's sd.

    Each weight is a power on its own group's integral.
    """
    shape = AREAS, VILLAGES, PEOPLE
    y, of_area, of_village, of_unit = (
        frame[name].to_numpy().reshape(shape) if name in ("y", *weights) else np.ones(shape)
        for name in ("y", "of_area", "of_village", "of_unit")
    )
    top, middle, unit = map(effective, (of_area[:, 0, 0], of_village[..., 0], of_unit))
    nodes, node_weight = special.roots_sh_legendre(14)
    grids = [
        y.mean() + midpoints(-1.6, 1.6, 17),
        midpoints(0, 2.2, 18),
        midpoints(0, 1.3, 18),
        midpoints(0.5, 1.8, 20),
        np.log(3) + np.log(1000 / 3) * nodes,
    ]
    own = np.exp(midpoints(np.log(0.25), np.log(6), 160))
    # The axes are the intercept, sd(area), sd(village), an area's own sd, the area and the village.
    coef, between, lower, sd = (each[..., None] for each in np.ix_(*grids[:3], own))
    count = unit.sum(-1)
    mean = (unit * y).sum(-1) / count
    squares = (unit * (y - mean[..., None]) ** 2).sum(-1)
    noise = sd[..., None] ** 2
    error = lower[..., None] ** 2 + noise / count
    log = -(middle * (squares / noise + (count - 1) * np.log(noise) + np.log(error))).sum(-1) / 2
    precision = (middle / error).sum(-1)
    centre = (middle * mean / error).sum(-1) / precision
    log -= ((middle * mean**2 / error).sum(-1) - precision * centre**2 + np.log(precision)) / 2
    log = log + stats.norm.logpdf(centre, coef, np.sqrt(between**2 + 1 / precision))
    likelihood = np.exp(log - log.max(axis=(0, 1, 2, 3)))

    common, df = grids[3][:, None, None], np.exp(grids[4])[:, None]
    prior = stats.invgamma.pdf(own**2, df / 2, scale=df * common**2 / 2) * own**2
    of_areas = np.tensordot(likelihood, prior, (3, 2))
    mass = special.softmax(
        np.tensordot(np.log(of_areas + 1e-300), top, (3, 0)) + np.log(node_weight)
    )
    moments = [[(mass * grid**k).sum() for k in (1, 2)] for grid in np.ix_(*grids)]
    first = [np.tensordot(likelihood[..., 0] * own**k, prior, (3, 2)) for k in (1, 2)]
    moments.append([(mass * each / of_areas[:, :, :, 0]).sum() for each in first])
    mean, square = np.transpose(moments)
    return mean, np.sqrt(square - mean**2)


def gaps(fit, mean, sd):
    """In posterior sds and as ratios, with the smallest effective number of draws."""
    draws = fit.posterior.assign(scale_df=np.log(fit.posterior.scale_df))
    own = fit.residual_sd.iloc[0]
    found = np.append(draws.mean(), own.estimate), np.append(draws.std(), own.se)
    ess = ess_and_rhat(draws.to_numpy().T.reshape(draws.shape[1], 4, -1))[0].min()
    return (found[0] - mean) / sd, found[1] / sd - 1, ess


@pytest.mark.parametrize(
    ("weights", "draws"),
    [
        ({}, 500),
        ({"area": "of_area", "village": "of_village", "unit": "of_unit"}, 500),
        pytest.param({}, 10_000, marks=pytest.mark.slow),
        pytest.param({"unit": "of_unit"}, 10_000, marks=pytest.mark.slow),
    ],
)
def test_nested_against_quadrature(weights, draws):
    shift, ratio, ess = nested_gaps(weights, draws)
    assert np.abs(shift).max() < 4 / np.sqrt(ess)
    assert np.abs(ratio).max() < 4 / np.sqrt(ess)


@pytest.mark.slow
def test_weighted_groups_are_nearly_exact():
    """Their power is averaged over the effects, which is right to the first order only."""
    weights = {"area": "of_area", "village": "of_village", "unit": "of_unit"}
    shift, ratio, _ = nested_gaps(weights, 10_000)
    assert np.abs(shift).max() < 0.1
    assert np.abs(ratio).max() < 0.1


def nested_gaps(weights, draws):
    frame = villages()
    options = {"survey_weights": weights or None, "method": "sparse", "draws": draws, "seed": 1}
    fit = quietly(
        sae_glmm, "y ~ 1 | area/village", frame, family="gaussian", scale_by="area", **options
    )
    shift, ratio, ess = gaps(fit, *integrated(frame, weights.values()))
    print(f"{list(weights)}: means {shift.round(3)}, sds {ratio.round(3)}, ess {ess:.0f}")
    return shift, ratio, ess


def test_crossed_terms_and_slopes_against_importance_sampling():
    """The reference integrates the effects out with dense matrices, and draws all else."""
    rng, count = np.random.default_rng(2), 24
    frame = pd.DataFrame({"ward": np.arange(count) // 6, "kind": np.arange(count) % 3})
    frame["x"] = stats.zscore(rng.normal(size=count))
    frame["y"] = rng.normal(size=4)[frame.ward] * (1 + frame.x / 2)
    frame["y"] += np.array([0.5, 1, 2])[frame.kind] * rng.normal(size=count)
    priors = dict.fromkeys(["ward", "x|ward", "kind"], HalfStudentT(5, 1))
    options = {"prior": priors | {"residual": InverseGamma(3, 2)}, "draws": 1000, "seed": 1}
    formula = "y ~ 1 + (1 + x || ward) + (1 | kind)"
    fit = quietly(sae_glmm, formula, frame, family="gaussian", scale_by="kind", **options)

    size = 60_000
    sds = np.abs(rng.standard_t(5, (3, size)))
    common, df = np.sqrt(2 / rng.gamma(3, size=size)), np.exp(rng.uniform(*np.log([3, 1000]), size))
    own = common * np.sqrt(df / rng.chisquare(df, (3, size)))
    ward, kind = (np.equal.outer(*[frame[name].to_numpy()] * 2) for name in ("ward", "kind"))
    shared = np.array([ward, ward * np.outer(frame.x, frame.x), kind])
    sides, log, coef = np.column_stack([np.ones(count), frame.y]), [], []
    for block in np.split(np.arange(size), 10):
        cov = np.tensordot(sds.T[block] ** 2, shared, 1)
        cov[:, range(count), range(count)] += own.T[block][:, frame.kind] ** 2
        (a, b), (_, c) = np.moveaxis(sides.T @ np.linalg.solve(cov, sides[None]), 0, -1)
        log.append(-(np.linalg.slogdet(cov)[1] + np.log(a) + c - b**2 / a) / 2)
        coef.append(rng.normal(b / a, a**-0.5))
    mass = special.softmax(np.concatenate(log))
    values = np.array([np.concatenate(coef), *sds, common, np.log(df), own[0]])
    mean = values @ mass
    shift, ratio, ess = gaps(fit, mean, np.sqrt(values**2 @ mass - mean**2))
    error = np.sqrt(1 / ess + mass @ mass)
    assert error < 0.07
    assert np.abs(shift).max() < 4 * error
    assert np.abs(ratio).max() < 4 * error
