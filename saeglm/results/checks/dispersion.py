"""Whether outcomes vary more between the rows of a group than their family allows.

Each of the smallest groups gets a free effect, and the coefficients are corrected to suit. So the
test does not depend on the variances, the priors or the weights of the fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from saeglm.core.families import Family
from saeglm.results.checks.effect_modes import find_modes
from saeglm.results.checks.fitted_rows import FittedRows, group_means, group_sums


def row_weights(variance: np.ndarray, family: Family) -> np.ndarray:
    """Pearson's weights on squared residuals, tempered so that one rare event cannot rule a sum."""
    return 1 / (variance + (not family.is_continuous))


def category_test(rows: FittedRows) -> tuple[np.ndarray, np.ndarray]:
    """By ordered category: the areas' squared residuals over their expectation, and the p-value.

    The fitted effects take up each area's level, so what is left is a difference in shape.
    """
    precision = 1 / rows.variances[0] if rows.variances[0] > 0 else np.inf
    chances = rows.family.chances(find_modes(rows, 1.0, precision).eta, rows.theta)  # type: ignore[attr-defined]
    mean, ones = rows.trials[:, None] * chances, np.ones(len(chances))
    residual, variance = rows.y - mean, mean * (1 - chances)
    residual -= variance * residual.sum(axis=0) / variance.sum(axis=0)
    if len(rows.groups) > 1:  # Groups that differ in shape are only noise to their areas.
        squares = (group_sums(rows.groups[1], ones, residual) ** 2).sum(axis=0)
        variance *= (squares / variance.sum(axis=0)).clip(1)
    residual, variance = (group_sums(rows.groups[0], ones, each) for each in (residual, variance))
    weight = 1 / (variance + 1)
    observed, expected, spread = (
        (weight * each).sum(axis=0)
        for each in (residual**2, variance, weight * (2 * variance**2 + variance))
    )
    return observed / expected, special.gammaincc(
        expected**2 / spread, observed * expected / spread
    )


def dispersion_test(rows: FittedRows) -> tuple[float, float]:
    """The rows' squared residuals over their expected value, and the p-value of so large a one."""
    family, group = rows.family, rows.groups[-1]
    # The beta-binomial has a parameter for just this, and no tail that could mislead it.
    is_fitted = family.is_normal or family.plainer == "binomial"
    if is_fitted or (rows.y.max() <= 1 and not family.is_continuous):
        return 1.0, 1.0
    at_edge = rows.is_at_edge(group)
    flat = replace(rows, groups=[group], variances=rows.variances[-1:])
    modes = find_modes(flat, 1.0, np.where(at_edge, np.inf, 0.0))
    information, score = (part * ~at_edge[group] for part in rows.working(modes.eta))
    root = np.sqrt(information)
    pearson = np.divide(score, root, out=np.zeros_like(root), where=root > 0)

    apart = root[:, None] * (rows.x - group_means(group, information, rows.x)[group])
    sizes, directions = np.linalg.eigh(apart.T @ apart)
    varies = sizes > 1e-10 * information.sum()
    basis = apart @ (directions[:, varies] / np.sqrt(sizes[varies]))
    pearson -= basis @ (pearson @ basis)
    total = np.bincount(group, information)[group]
    share = np.divide(information, total, out=np.ones_like(total), where=total > 0)
    free = np.maximum(1 - share - np.einsum("ij,ij->i", basis, basis), 0)
    if free.sum() < 0.5:
        return 1.0, 1.0

    variance = rows.trials * family.variance(family.mean(modes.eta), rows.theta)
    if family.size == "trials":  # Given a group's total, its rows are hypergeometric.
        free *= 1 + 1 / np.maximum(np.bincount(group, rows.trials) - 1, 1)[group]
    weight = row_weights(variance, family)
    observed, expected = weight @ (variance * pearson**2), weight @ (variance * free)
    # This is at least the fourth cumulant, so it errs on the side of silence.
    fourth = variance * (not family.is_continuous) + 6 * family.dispersion(rows.theta) * variance**2
    spread = weight**2 @ (free * (2 * variance**2 + fourth))
    p_value = special.gammaincc(expected**2 / spread, observed * expected / spread)
    return float(observed / expected), float(p_value)
