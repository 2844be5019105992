"""Direct estimates that lie far from what the other areas predict. Private."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeglm.area_level.inputs import Areas
from saeglm.engines.area.regression import known_variance, least_squares, quadratic_form, regress
from saeglm.results.checks.outliers import (
    FLAG_LEVEL,
    MOST_SET_ASIDE,
    Evidence,
    Outliers,
    find_outliers,
)


def outlying_estimates(areas: Areas) -> Outliers:
    """The verdicts on the areas that have a direct estimate."""
    problem, widest = areas.problem, _widest_variance(areas)
    residual = least_squares(problem)[0]  # Taking a regression off first spares rounding.
    variances = [known_variance(problem)]
    if not np.allclose(widest, known_variance(problem), atol=0):
        variances.append(widest)
    return find_outliers([Evidence(residual, residual, v, problem.x) for v in variances])


def may_have_outliers(areas: Areas, variance: float) -> bool:
    """A screen that spares a large fit the cost of leaving each area out.

    Each area is judged as if setting the farthest ones aside lowered the fit's `variance` by twice
    what one scoring step says, and at a level far looser than that of the warning.
    """
    fit = regress(areas.problem, variance)
    falls = (fit.weight * fit.residual) ** 2 / (fit.weight @ fit.weight)
    least = max(variance - 2 * np.sort(falls)[-MOST_SET_ASIDE:].sum(), 0)
    kept = 1 - fit.weight * quadratic_form(areas.problem.x, fit.coef_cov)
    limit = special.ndtri(FLAG_LEVEL / 2 / len(falls))
    return bool((fit.residual**2 > limit**2 * kept * (least + _widest_variance(areas))).any())


def _widest_variance(areas: Areas) -> np.ndarray:
    """The larger of each area's own sampling variance and the smoothed one.

    One extreme respondent can carry a small area's estimate far. That shows in its own variance,
    and the model is then right to draw the area in.
    """
    direct, se = areas.reported.loc[areas.sampled, ["direct", "direct_se"]].to_numpy(float).T
    with np.errstate(divide="ignore", invalid="ignore"):
        own = (se * areas.transform.slope(direct)) ** 2
    return np.maximum(known_variance(areas.problem), np.where(np.isfinite(own), own, 0))
