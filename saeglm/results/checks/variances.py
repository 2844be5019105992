"""Whether the areas of a normal model share one residual variance."""

from __future__ import annotations

import numpy as np
from scipy import special


def variance_test(residual: np.ndarray, area: np.ndarray) -> tuple[float, float]:
    """How far the areas' residual sds vary, as a share of their mean, and the p-value of none.

    This is an analysis of variance of Fligner and Killeen's (1976) scores of the residuals' sizes.
    They come from ranks, so a long tail that all areas share is not taken for a difference.
    """
    counts, total = np.bincount(area), len(area)
    between_df, within_df = len(counts) - 1, total - len(counts)
    if not within_df:
        return 0.0, 1.0
    sizes, step = np.sort(np.abs(residual)), np.abs(residual).mean() / 4
    scores = special.ndtri((1 + np.arange(1, total + 1) / (total + 1)) / 2)
    score, up, down = (np.interp(np.abs(residual + x), sizes, scores) for x in (0, step, -step))
    # Skewed residuals' scores would move with the error in their area's effect. These do not.
    score -= residual * (up - down).mean() / (2 * step)
    means = np.bincount(area, score) / counts
    between, within = counts @ (means - score.mean()) ** 2, ((score - means[area]) ** 2).sum()
    between, within = between / between_df, within / within_df
    variance = max(between - within, 0) * between_df / (total - counts @ counts / total)
    p_value = special.fdtrc(between_df, within_df, between / within)
    return float(np.sqrt(variance) / score.mean()), float(p_value)
