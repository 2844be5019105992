"""The one path from draws to domains, for every method, family and kind of population. Private."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from saeglm.core.indicators import DomainDraws, Indicator
from saeglm.engines.records import Draws
from saeglm.errors import DataWarning, InputError, warn
from saeglm.kernels.threads import row_blocks, run_tasks
from saeglm.population.cells import OBSERVED, PREDICTED, Domains, Observed
from saeglm.population.linking import Layout, combine
from saeglm.population.respondents import Placement
from saeglm.population.sources import name_rows
from saeglm.prediction.simulator import Simulator, Sums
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
    observed : Observed
        The outcomes that count as they are. It is set by then too.
    has_people : bool
        Whether it says who its people are, and not only how many.
    """

    layout: Layout
    predictor: str
    group_sizes: np.ndarray
    size: str | None
    sample: Placement
    observed: Observed
    has_people: bool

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
    """A `domain_draws.Predict` for one population and indicator. The first call sets `rows`."""

    rows: Rows

    def __init__(self, population: Population, indicator: Indicator, seed: int) -> None:
        if indicator.needs == "people" and not population.has_people:
            raise InputError(
                f"The target {indicator.key!r} depends on each person's covariates, which a table "
                "of areas does not give. Pass a Census, of people or of cells."
            )
        self._population, self._indicator, self._seed = population, indicator, seed
        self._most_draws = 0

    def __call__(self, draws: Draws, stream: int = 0, integrate: bool = False) -> DomainDraws:
        effect_key, noise_key = np.random.default_rng([self._seed, stream]).integers(2**63, size=2)
        design, count = self._population.layout.design, len(draws.coef)
        sums = self._sums(draws, int(effect_key), integrate)
        assert sums.domains is not None
        if not hasattr(self, "rows"):
            self.rows = sorted_rows(sums.domains)
        order = sums.domains.find(self.rows.identity)
        figures, used = sums.domains.figures[order], slice(count)
        # Each table is let go as soon as it is copied, to keep the peak of memory low.
        tables = [sums.tables.pop(0)[order, used] for _ in range(len(sums.tables))]
        size = sums.predicted[order, used]
        del sums
        if count > self._most_draws and (size != size[:, :1]).any():
            # N must come from the same draws as the estimate, or means would not add up with it.
            whole = size.mean(axis=1) + figures[:, OBSERVED]
            self.rows = replace(self.rows, size=whole, varies=True)
            self._most_draws = count

        keys = combine(self.rows.identity, int(noise_key))
        people = self._population.observed.at(self.rows.identity)
        # The first two tables give their room to the draws.
        rooms = tables[:2] if self.parts == 1 else []
        rooms += [np.empty((self.parts * len(order), count)) for _ in range(3 - len(rooms))]
        result = DomainDraws(rooms[0], rooms[1], rooms[2], np.empty(len(rooms[0])))

        def finish(block: slice) -> None:
            predicted, whole = size[block], size[block] + figures[block, [OBSERVED]]
            shift = design.response.undone.shift * predicted
            domains = Block(
                whole, shift, predicted, keys[block], design.curve.noise, people.within(block)
            )
            for at, part in enumerate(self._finish([table[block] for table in tables], domains)):
                for name, values in vars(part).items():
                    getattr(result, name)[at * len(order) :][: len(order)][block] = values

        # In blocks small enough to stay in the processor's cache.
        run_tasks(finish, row_blocks((len(order), 8 * count)))
        return result

    @property
    def parts(self) -> int:
        """How many figures each domain has."""
        return 1

    def _sums(self, draws: Draws, key: int, integrate: bool) -> Sums:
        design, sizes = self._population.layout.design, self._population.group_sizes
        simulator = Simulator.of(design.problem, design.curve, draws, sizes, integrate)
        return self._population.sums(replace(simulator, key=key, indicator=self._indicator))

    def _finish(self, tables: list[np.ndarray], domains: Block) -> list[DomainDraws]:
        return [self._indicator.finish(tables, domains)]


@dataclass(frozen=True, eq=False)
class Block:
    """Some domains, as an indicator's `Finished`."""

    size: np.ndarray
    shift: np.ndarray
    predicted: np.ndarray
    keys: np.ndarray
    noise: str
    people: Observed

    def observed(self, value: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        domain, y, members, _ = self.people
        return np.bincount(domain, members * value(y), len(self.keys))[:, None]

    def draw(self, mean: np.ndarray, variance: np.ndarray, noise: str | None = None) -> np.ndarray:
        return draw_totals(noise or self.noise, mean, variance, self.predicted, self.keys)


def sorted_rows(domains: Domains) -> Rows:
    """The domains that have anyone in them, in the order of their keys."""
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
