"""What aggregation gives for a set of draws, and how it is summarised. Private.

Shapes use K for the domains (the rows of the result) and D for draws.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from saeglm.engines.records import Details, Draws
from saeglm.kernels.threads import run_tasks

_CELLS_PER_TASK = 1 << 19


@dataclass(frozen=True, eq=False)
class DomainDraws:
    """The target (a mean or a total, on the outcome's own scale) by domain and draw.

    Attributes
    ----------
    mean : (K, D) float
        Its expectation given the draw's parameters and effects, observed outcomes included.
        Groups that the survey lacks have an effect drawn with the draw's standard deviations.
    variance : (K, D) float
        Its variance given the same: the noise of the unobserved outcomes.
    outcome : (K, D) float
        A draw of the target itself, with that mean and variance.
    expected : (K,) float
        The average of `mean` over the draws: a point estimate whose levels add up.
    """

    mean: np.ndarray
    variance: np.ndarray
    outcome: np.ndarray
    expected: np.ndarray


class Predict(Protocol):
    """One pass over a population. Every call has the same domains in the same order."""

    def __call__(self, draws: Draws, stream: int = 0, integrate: bool = False) -> DomainDraws:
        """Aggregate `draws`. Calls with different `stream` have independent new effects and noise.

        Draws 2k and 2k + 1 give a new group opposite effects, so if `draws` come in such pairs
        too, `expected` is exact for a linear model. With `integrate`, new groups' effects are
        integrated over and not drawn.
        """


@dataclass(frozen=True, eq=False)
class DomainSummary:
    """The figures that are published, each (K,), and the (K, D) draws behind them."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    median: np.ndarray
    draws: np.ndarray
    details: Details = field(default_factory=dict)


def summarise(estimate: np.ndarray, draws: np.ndarray, alpha: float) -> DomainSummary:
    """The standard deviation, median and equal-tailed interval of each row of `draws`."""
    figures = np.empty((4, len(draws)))

    def work(rows: slice) -> None:
        ordered = np.sort(draws[rows], axis=1)
        # Taking one draw off first leaves exactly zero where the value is known.
        with np.errstate(over="ignore", invalid="ignore"):
            figures[0, rows] = (ordered - ordered[:, :1]).std(axis=1, ddof=draws.shape[1] > 1)
        for row, level in enumerate((alpha / 2, 1 - alpha / 2, 0.5), start=1):
            figures[row, rows] = sorted_quantile(ordered, level)

    run_tasks(work, row_blocks(draws.shape))
    se, lower, upper, median = figures
    return DomainSummary(estimate, se, lower, upper, median, draws)


def sorted_quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """A quantile of each sorted row, leaving `level` of new draws below it on average."""
    last = ordered.shape[1] - 1
    position = min(max(level * (last + 2) - 1, 0), last)
    below = ordered[:, int(position)]
    return below + (position % 1) * (ordered[:, min(int(position) + 1, last)] - below)


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Runs of rows of a domains by draws table, each small enough to be one task."""
    step = max(1, _CELLS_PER_TASK // shape[1])
    return [slice(start, start + step) for start in range(0, shape[0], step)]
