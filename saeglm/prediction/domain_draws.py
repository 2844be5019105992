"""What aggregation gives for a set of draws, and how it is summarised. Private.

Shapes use K for the domains (the rows of the result) and D for draws.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from saeglm.core.indicators import DomainDraws
from saeglm.engines.records import Details, Draws
from saeglm.estimates.table import sorted_quantile
from saeglm.kernels.threads import row_blocks, run_tasks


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

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All but the details."""
        return self.estimate, self.se, self.lower, self.upper, self.median, self.draws

    def split(self, parts: int) -> list[DomainSummary]:
        """Equal runs of the rows."""
        pieces = zip(*(np.split(values, parts) for values in self.arrays), strict=True)
        return [DomainSummary(*piece, details=self.details) for piece in pieces]  # type: ignore[misc]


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
