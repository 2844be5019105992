"""What each area's own sample says about its effect, put as one normal observation.

The signed root of an area's likelihood ratio is nearly standard normal far into the tails, even
for a few events. The observation is the one whose root has the same value and slope at the area's
fitted effect. It is exact for a Gaussian outcome. Groups within the area are maximised over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from saeglm.results.checks.effect_modes import Modes, find_modes, owners
from saeglm.results.checks.fitted_rows import FittedRows, group_means
from saeglm.results.checks.outliers import Evidence

_SMALLEST_ROOT = 0.01  # Below this the ratios near 0 / 0, and the likelihood is taken as normal.
_WILD = 0.01  # The chance, under the model, of a row so far out.
_TAME = 2.0  # standard deviations


def area_evidence(rows: FittedRows) -> list[Evidence]:
    """The top groups' evidence, in each of the `readings`."""
    return [evidence(*reading) for reading in readings(rows)]


def readings(rows: FittedRows) -> list[tuple[FittedRows, np.ndarray | float]]:
    """Rows, and powers for their likelihoods. An area is outlying only if it is so in all of them.

    Weights that vary in an area correct for the design, but exaggerate a rare event that has a
    large one; so the sample is read with and without them. It is also read without wild values.
    """
    area = rows.groups[0]
    weight = rows.weight / rows.weight.max()
    # Weights that add up to the area's effective size give its score the right variance.
    power = weight * (np.bincount(area, weight) / np.bincount(area, weight**2))[area]
    powers: list[np.ndarray | float] = [1.0] if np.allclose(power, 1) else [power, 1.0]
    return [(each, power) for each in [rows, *_tamed(rows)] for power in powers]


def _tamed(rows: FittedRows) -> list[FittedRows]:
    """The rows drawn in towards their areas' medians, if some are too far out to be normal.

    One extreme income can carry a small area's mean far, and the model is right to discount it.
    """
    if not rows.family.is_normal:
        return []
    residual = pd.Series(rows.y - rows.fixed)
    apart = (residual - residual.groupby(rows.groups[0]).transform("median")).to_numpy()
    sd = np.sqrt(rows.residual_sd**2 + rows.variances[1:].sum())
    if 2 * special.ndtr(-np.abs(apart / sd).max()) * len(apart) > _WILD:
        return []
    return [replace(rows, y=rows.y - apart + apart.clip(-_TAME * sd, _TAME * sd))]


def evidence(rows: FittedRows, power: np.ndarray | float) -> Evidence:
    """That of the top groups, with each row's likelihood raised to `power`."""
    precision = 1 / rows.variances[0] if rows.variances[0] > 0 else np.inf
    at_edge = rows.is_at_edge(rows.groups[0])
    fitted = find_modes(rows, power, precision)
    best = find_modes(rows, power, np.where(at_edge, precision, 0.0), fitted)
    deviance = _deviance(rows, power, fitted) - np.where(at_edge, 0, _deviance(rows, power, best))

    effect, (information, score) = fitted.totals[0], fitted.messages[-1]
    score = score - information * effect
    root = np.sign(score) * np.sqrt(np.maximum(deviance, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        is_curved = np.abs(root) > _SMALLEST_ROOT
        sd = np.where(is_curved, root / score, 1 / np.sqrt(information))
        value = np.where(information > 0, effect + score * sd**2, 0)
        # Barndorff-Nielsen's (1986) correction for skewness gives nearly the mid-p value of a
        # count. Here the skewness shows in the likelihood's rise against that of a parabola.
        parabola = (best.totals[0] - effect) * score
        shift = np.where(is_curved & (parabola > 0), np.log(deviance / parabola) / root, 0)
        # At the edge the mid-p value is known: half the chance of the sample itself.
        exact = -np.sign(score) * special.ndtri_exp(-deviance / 2 - np.log(2))
        shift = np.where(at_edge, exact - score * sd, shift)
        tested = np.where(information > 0, value + shift * sd, 0)
    return Evidence(value, tested, sd**2, *regression(rows, fitted))


def _deviance(rows: FittedRows, power: np.ndarray | float, modes: Modes) -> np.ndarray:
    """By area: the rows' deviance, plus the penalty on the effects of the groups within it."""
    by_row = rows.family.deviance(rows.y, rows.trials, modes.eta, rows.theta) / rows.residual_sd**2
    upward = owners(rows.groups)
    total = np.bincount(upward[0], power * by_row)
    for level, owner in zip(range(len(upward) - 1, 0, -1), upward[1:], strict=True):
        if rows.variances[level] > 0:
            own = modes.totals[level] - modes.totals[level - 1][owner]
            total = total + own**2 / rows.variances[level]
        total = np.bincount(owner, total)
    return total


def regression(rows: FittedRows, modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The areas' mean covariates, and the coefficients' information and score within areas."""
    centre, width = rows.x, rows.x.shape[1]
    within, pull = np.zeros((width, width)), np.zeros(width)
    for owner, (information, score) in zip(owners(rows.groups), modes.messages, strict=False):
        means = group_means(owner, information, centre)
        apart = centre - means[owner]
        within += (apart.T * information) @ apart
        pull += score @ apart
        centre = means
    return centre, within, pull
