"""Whether a normal model gives back the survey's own mean, and its share below a line.

The way back from, say, log income rests on normal residuals of constant variance. Here the
regression and that variance are matched to the survey's rows, with their weights, so a gap between
the two means is due to the residuals' shape, and not to the method, the priors or the areas drawn.

The gap's distribution under the model comes from expanding each row's outcome in Hermite
polynomials of its residual. Terms of different degrees are uncorrelated, and those of degree k have
the correlation of the residuals to the power k.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from saeglm.results.checks.fitted_rows import FittedRows, group_sums

_DEGREES = np.arange(10)


def _hermite(z: np.ndarray) -> np.ndarray:
    """(len(z), degrees): the polynomials that are orthonormal under the standard normal."""
    return hermite_e.hermevander(z, _DEGREES[-1]) / np.sqrt(special.factorial(_DEGREES))


_NODES, _MASS = special.roots_hermitenorm(14)
_PROJECTION = _hermite(_NODES) * (_MASS / _MASS.sum())[:, None]
_FAR = np.arange(-6.5, 6.6, 0.25)
_FAR_MASS, _FAR_HERMITE = special.softmax(-(_FAR**2) / 2), _hermite(_FAR)
_BLOCK = 4096


def mean_test(
    rows: FittedRows, invert: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float, float, float]:
    """The survey's mean, the model's, the standard error of such a mean, and the gap's p-value."""

    def expand(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return invert(mean[:, None] + sd[:, None] * _NODES) @ _PROJECTION

    observed = float(np.average(invert(rows.y), weights=rows.weight))
    expected, error, spread, parts = _modelled(rows, expand)
    if not spread > 1e-9 * error:  # As for a square root, whose mean needs no more than a variance.
        return observed, expected, error, 1.0
    return observed, expected, error, _p_value((observed - expected) / spread, parts / spread)


def share_test(
    rows: FittedRows, cut: np.ndarray, is_below: np.ndarray
) -> tuple[float, float, float, float]:
    """As `mean_test`, for the share of rows below a line, which is `cut` on the model's scale."""

    def expand(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        z = ((cut - mean) / sd).clip(-30, 30)
        chance, density = special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        terms = -density[:, None] * _hermite(z)[:, :-2] / np.sqrt(_DEGREES[1:-1])
        # A step's series is long, so the last term stands for all the rest.
        rest = np.sqrt((chance * (1 - chance) - (terms**2).sum(axis=1)).clip(0))
        return np.column_stack([chance, terms, rest])

    observed = float(np.average(is_below, weights=rows.weight))
    expected, error, spread, _ = _modelled(rows, expand)
    # A count of very few rows is far from normal, so it is judged by the larger of two variances.
    wider = np.sqrt(max(observed * (1 - observed) / max(expected * (1 - expected), 1e-300), 1))
    gap = abs(observed - expected) / max(spread * wider, 1e-300)
    return observed, expected, error, float(2 * special.ndtr(-gap)) if spread else 1.0


def _modelled(
    rows: FittedRows, expand: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[float, float, float, np.ndarray]:
    """The model's mean of a function, its standard error, the gap's sd, and `_p_value`'s parts.

    `expand` gives the function's Hermite coefficients, from the rows' means and sds.
    """
    x, weight = rows.x, rows.weight / rows.weight.sum()
    inverse = np.linalg.pinv((x.T * weight) @ x, hermitian=True)

    def unexplained(values: np.ndarray) -> np.ndarray:
        return values - x @ (inverse @ ((weight * values) @ x))

    residual = unexplained(rows.y - rows.offset)
    own = rows.variances.sum() + rows.residual_sd**2 * np.ones(len(x))
    own /= weight @ own
    terms = expand(rows.y - residual, np.sqrt(weight @ residual**2 * own))
    expected = float(weight @ terms[:, 0])
    terms[:, 0] = 0
    error = np.sqrt(weight**2 @ np.einsum("ij,ij->i", terms, terms))
    # Matching the regression and the variance has removed these parts of the gap.
    terms[:, 1] = unexplained(terms[:, 1])
    terms[:, 2] -= own * (weight @ terms[:, 2])

    shared = np.cumsum([0, *rows.variances, np.mean(rows.residual_sd**2)])
    powers = (shared / shared[-1])[:, None] ** _DEGREES
    sums = [*(group_sums(group, weight, terms) for group in rows.groups), weight[:, None] * terms]
    added = np.diff(powers, axis=0)
    spread = np.sqrt(sum((s**2 @ a).sum() for s, a in zip(sums, added, strict=True)))
    parts = np.vstack([s * np.sqrt(p) for s, p in zip(sums, powers[1:], strict=True)])
    return expected, float(error), float(spread), parts


def _p_value(gap: float, parts: np.ndarray) -> float:
    """Two-sided, for a standardised sum that has long tails.

    Such a sum is far out either as a normal one would be, or because one row or group is. `parts`
    has the Hermite coefficients of what each of those adds to it.
    """
    normal = chance = special.ndtr(-abs(gap))
    if normal < 0.01:  # Otherwise the gap is unremarkable already.
        for start in range(0, len(parts), _BLOCK):
            jumps = np.sign(gap) * parts[start : start + _BLOCK] @ _FAR_HERMITE.T
            part, node = np.nonzero(jumps > 1)
            chance += _FAR_MASS[node] @ (special.ndtr(jumps[part, node] - abs(gap)) - normal)
    return float(min(2 * chance, 1))
