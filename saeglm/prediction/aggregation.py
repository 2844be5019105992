"""The one path from draws to domains, for every method, family and kind of population. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from saeglm.engines.records import Draws
from saeglm.errors import DataWarning, InputError, warn
from saeglm.kernels.threads import run_tasks
from saeglm.population.cells import OBSERVED, OBSERVED_TOTAL, PREDICTED, Domains
from saeglm.population.linking import Layout, combine
from saeglm.population.respondents import Placement
from saeglm.population.sources import name_rows
from saeglm.prediction.domain_draws import DomainDraws, row_blocks
from saeglm.prediction.simulator import Simulator, Sums, outcome_curve
from saeglm.prediction.total_noise import draw_totals
from saeglm.tables.keys import key_index, number_keys


class Population(Protocol):
    """A population, read for one request.

    Attributes
    ----------
    predictor : str
        What is computed, in words.
    group_sizes : (L,) float
        See `Layout.group_sizes`.
    size : str or None
        The column by which the survey's rows are weighted in a mean.
    sample : Placement
        The domains of the fitted rows. It is set by the end of the first pass.
    """

    layout: Layout
    predictor: str
    group_sizes: np.ndarray
    size: str | None
    sample: Placement

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The K rows of the result, in order.

    Attributes
    ----------
    index : Index
    identity : (K,) uint64
    size : (K,) float
        N, or its average over the draws.
    varies : bool
        Whether N differs between draws, as it does where households are bootstrapped.
    """

    index: pd.Index
    identity: np.ndarray
    size: np.ndarray
    varies: bool = False


class Aggregator:
    """A `domain_draws.Predict` for one population and target. The first call sets `rows`."""

    rows: Rows

    def __init__(self, population: Population, target: str, seed: int) -> None:
        self._population, self._target, self._seed = population, target, seed
        self._curve = outcome_curve(population.layout.design)
        self._shift = population.layout.design.response.shift
        self._most_draws = 0

    def __call__(self, draws: Draws, stream: int = 0, integrate: bool = False) -> DomainDraws:
        effect_key, noise_key = np.random.default_rng([self._seed, stream]).integers(2**63, size=2)
        sizes = self._population.group_sizes
        simulator = Simulator(self._curve, draws, int(effect_key), sizes, integrate)
        sums = self._population.sums(simulator)
        assert sums.domains is not None
        if not hasattr(self, "rows"):
            self.rows = _sorted_rows(sums.domains)
        order = sums.domains.find(self.rows.identity)
        figures, used = sums.domains.figures[order], slice(simulator.count)
        # Each table is let go as soon as it is copied, to keep the peak of memory low.
        mean, sums.mean = sums.mean[order, used], np.empty((0, 0))
        variance, sums.variance = sums.variance[order, used], np.empty((0, 0))
        size = figures[:, [PREDICTED]] if sums.size is None else sums.size[order, used]
        del sums
        if simulator.count > self._most_draws and (size != size[:, :1]).any():
            # N must come from the same draws as the estimate, or means would not add up with it.
            whole = size.mean(axis=1) + figures[:, OBSERVED]
            self.rows = replace(self.rows, size=whole, varies=True)
            self._most_draws = simulator.count

        keys = combine(self.rows.identity, int(noise_key))
        outcome, expected = np.empty_like(mean), np.empty(len(mean))

        def finish(block: slice) -> None:
            observed, whole = (
                figures[block, [OBSERVED_TOTAL]],
                size[block] + figures[block, [OBSERVED]],
            )
            scale = whole if self._target == "mean" else np.ones((1, 1))
            total = draw_totals(self._curve, mean[block], variance[block], size[block], keys[block])
            if self._shift:  # The kernels predict the outcome plus its shift.
                total -= self._shift * size[block]
                mean[block] -= self._shift * size[block]
            outcome[block] = (total + observed) / scale
            expected[block] = (mean[block].mean(axis=1) + observed[:, 0]) / scale.mean(axis=1)
            mean[block] = (mean[block] + observed) / scale
            variance[block] /= scale**2

        run_tasks(finish, row_blocks(mean.shape))
        return DomainDraws(mean, variance, outcome, expected)


def _sorted_rows(domains: Domains) -> Rows:
    size = domains.figures[:, PREDICTED] + domains.figures[:, OBSERVED]
    ranks = domains.keys.copy()
    for name, labels in domains.keys.items():
        if getattr(labels.dtype, "ordered", False):  # Age bands, say, have an order of their own.
            ranks[name] = labels.cat.codes
    order = number_keys(ranks, list(ranks.columns))[0].argsort(kind="stable")
    empty = order[size[order] == 0]
    if len(empty) == len(order):
        raise InputError("The population is empty: all its counts are zero.")
    if len(empty):
        warn(
            f"There is nobody in {name_rows(domains.keys.iloc[empty])}, so the result has no row "
            "for them.",
            DataWarning,
        )
    order = order[size[order] > 0]
    return Rows(key_index(domains.keys.iloc[order]), domains.identity[order], size[order])
