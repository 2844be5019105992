"""The most likely effects of nested groups at given coefficients, by Fisher scoring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeglm.results.checks.fitted_rows import FittedRows

_MOST_STEPS = 50
_SETTLED = 1e-12  # A step's squared length, in units of the effect's sampling variance.


@dataclass(frozen=True, eq=False)
class Modes:
    """The effects' joint mode, and the likelihood there.

    Attributes
    ----------
    eta : (n,) float
        The rows' linear predictors.
    totals : list of arrays
        By level, each group's own effect plus those of its ancestors.
    messages : list of (information, score)
        From the rows up to the top groups: what each one's data say about the total effect of its
        parent, or for a top group about its own. The scores are at an effect of zero.
    """

    eta: np.ndarray
    totals: list[np.ndarray]
    messages: list[tuple[np.ndarray, np.ndarray]]


def owners(groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    """From the rows up: each row's last group, that group's parent, and so on to the top."""
    found = [groups[-1]]
    for level in range(len(groups) - 1, 0, -1):
        found.append(np.empty(groups[level].max() + 1, np.int64))
        found[-1][groups[level]] = groups[level - 1]
    return found


def find_modes(
    rows: FittedRows,
    power: np.ndarray | float,
    top_precision: np.ndarray | float,
    start: Modes | None = None,
) -> Modes:
    """The mode with each row's likelihood raised to `power`.

    The top effects have the prior precision `top_precision`, which may be zero or infinite, and
    the others have the fit's variances.
    """
    upward = owners(rows.groups)
    totals = start.totals if start else [np.zeros(group.max() + 1) for group in rows.groups]
    # A curved likelihood can be overshot, but not by steps of one on the scale of the link.
    longest = np.inf if rows.family.link == "identity" else 1.0
    for _ in range(_MOST_STEPS):
        effect = totals[-1][upward[0]]
        information, score = rows.working(eta := rows.fixed + effect)
        messages = [(power * information, power * (score + information * effect))]
        pooled = []
        for owner, variance in zip(upward, [*rows.variances[:0:-1], 0.0], strict=True):
            information, score = (np.bincount(owner, part) for part in messages[-1])
            retained = 1 / (1 + variance * information)
            pooled.append((information, variance * score, retained))
            messages.append((information * retained, score * retained))
        modes = Modes(eta, totals, messages)

        precision = information + top_precision
        aims = [np.divide(score, precision, out=totals[0].copy(), where=precision > 0)]
        for owner, (_, pull, retained) in zip(upward[:0:-1], pooled[-2::-1], strict=True):
            aims.append((aims[-1][owner] + pull) * retained)
        steps = [aim - total for aim, total in zip(aims, totals, strict=True)]
        if max((s**2 * p[0]).max() for s, p in zip(steps, pooled[::-1], strict=True)) < _SETTLED:
            break
        totals = [t + s.clip(-longest, longest) for t, s in zip(totals, steps, strict=True)]
    return modes
