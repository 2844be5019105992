"""Lays out a set of draws for the census kernels, and runs them over cells. Private."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from saeglm.engines.records import Draws
from saeglm.errors import InputError
from saeglm.formula.design import Design
from saeglm.kernels import census, census_logit
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.links import CLOGLOG, GAUSSIAN, LOGIT, POISSON
from saeglm.kernels.threads import run_tasks
from saeglm.population.cells import Cells, Domains
from saeglm.population.linking import combine

MOST_CELLS = 200_000_000

_EFFECT_CELLS = 1 << 23
_ROWS_PER_TASK = 1 << 16
_DRAWS_PER_TASK = 16 * WIDTH
_MOST_NODES = 256
# A table of the odds of each pattern of covariates pays if it is small, and often looked up.
_MOST_PATTERNS, _ROWS_PER_PATTERN = 4096, 4


def outcome_curve(design: Design) -> int:
    """The kernels' number for the way from a linear predictor to the outcome's own scale."""
    design.response.invert(np.empty(0))  # It refuses a transform that it cannot undo.
    curves = {"log": census.LOGNORMAL, "sqrt": census.SQUARE}
    return curves.get(str(design.response.transform), design.problem.family.code)


class Sums:
    """The means and variances of the unobserved totals, by domain and draw, as they grow.

    Attributes
    ----------
    mean, variance : (K, padded draws) float
    size : (K, padded draws) float or None
        The size of what is predicted, where that differs between draws.
    """

    def __init__(self, width: int) -> None:
        self.domains: Domains | None = None
        self.mean, self.variance = np.zeros((0, width)), np.zeros((0, width))
        self.size: np.ndarray | None = None

    def __sizeof__(self) -> int:
        """Dask goes by this when it spills results, and when it chooses which to move."""
        return self.mean.nbytes + self.variance.nbytes

    def include(self, domains: Domains) -> np.ndarray:
        """Add the figures of `domains`, make room for the new ones, and give the rows of all."""
        if self.domains is None:
            self.domains, rows = domains, np.arange(len(domains.identity))
        else:
            self.domains, rows = self.domains.joined(domains)
        shape = len(self.domains.identity), self.mean.shape[1]
        check_table_size(*shape)
        if shape != self.mean.shape:
            self.mean, self.variance = _grown(self.mean, shape), _grown(self.variance, shape)
        return rows

    def add(self, other: Sums) -> None:
        """Add the sums of another part of the population."""
        if other.domains is not None:
            rows = self.include(other.domains)
            self.mean[rows] += other.mean
            self.variance[rows] += other.variance


@dataclass(frozen=True, eq=False)
class Simulator:
    """One pass's draws. It pickles, so that Dask's workers can have it.

    Attributes
    ----------
    curve : int
    key : int
        Decides the effects of the new groups.
    group_sizes : (L,) float
        See `Layout.group_sizes`.
    integrate : bool
        Whether new groups' effects are integrated over, as hidden ones are, and not drawn.
    """

    curve: int
    draws: Draws
    key: int
    group_sizes: np.ndarray
    integrate: bool = False

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.draws.coef)

    @property
    def width(self) -> int:
        """The number of draws with their padding."""
        return self.count + -self.count % WIDTH

    @cached_property
    def coef(self) -> np.ndarray:
        """(p, width)."""
        return self._padded(self.draws.coef.T)

    @cached_property
    def sd(self) -> np.ndarray:
        """(L or L + 1, width)."""
        return self._padded(self.draws.sd.T)

    def add(self, cells: Cells, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        """Add `cells` to the tables, in which domain k has the row ``rows[k]``.

        Tables narrower than the draws take the sum over the draws, spread across their columns.
        Each run must then have a domain of its own.
        """
        new, depth = self.keyed(cells.new), np.full(len(cells.new), cells.new.shape[1])
        if self.integrate:
            new, depth = np.zeros_like(new), (new == 0).sum(axis=1)
        rules = {level: self.integration(level) for level in np.unique(depth).tolist()}
        fold, starts = mean.shape[1] < self.width, range(0, self.width, _DRAWS_PER_TASK)
        known, domain = np.empty_like(cells.known), rows[cells.domain]
        patterns = cells.pattern_row
        has_few = len(patterns) <= min(_MOST_PATTERNS, len(cells.x) // _ROWS_PER_PATTERN)

        def run(effects: np.ndarray, level: int, runs: np.ndarray, first: int) -> None:
            count, nodes = min(_DRAWS_PER_TASK, self.width - first), rules[level][1]
            where = cells.multiplier, cells.run_rows[runs], known[runs], new[runs], domain[runs]
            if has_few and self.curve == LOGIT and not len(nodes) and not fold:
                odds, x = np.empty((len(patterns), count)), cells.x[patterns]
                census_logit.table_odds(x, cells.offset[patterns], self.coef, first, odds)
                census_logit.add_patterns(
                    *(odds, cells.pattern, *where, self.sd, effects, first),
                    *(*np.empty((3, count)), mean, variance),
                )
            else:
                census.add_rows(
                    *(self.curve, cells.x, cells.offset, *where, self.coef, self.sd, effects),
                    *(*rules[level], first, fold, np.empty(count), mean, variance),
                )

        def run_all_draws(effects: np.ndarray, level: int, runs: np.ndarray) -> None:
            for first in starts:
                run(effects, level, runs, first)

        # No two tasks write to one place: they take different domains, or else different draws.
        for batch, effect_rows, effects in self.batches(cells.known, cells.top):
            known[batch] = effect_rows
            for level, (_, nodes, _) in rules.items():
                runs = batch.start + np.flatnonzero(depth[batch] == level)
                most = _ROWS_PER_TASK // max(1, len(nodes)) // (len(starts) if fold else 1)
                pieces = _pieces(runs, cells.run_rows, max(1, most))
                if fold:
                    run_tasks(partial(run_all_draws, effects, level), pieces)
                    continue
                for piece in pieces:
                    run_tasks(partial(run, effects, level, piece), starts)

    def batches(
        self, known: np.ndarray, top: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Split runs, sorted by `top`, so that each part's surveyed effects fit in memory.

        Yields the part, the row of each of its runs in the table of effects, and that table.
        """
        most = max(1, _EFFECT_CELLS // self.width)
        is_first = np.zeros(len(known), dtype=bool)
        is_first[np.unique(known, return_index=True)[1]] = True
        seen, start = is_first.cumsum() - is_first, 0
        while start < len(known):
            stop = int(seen.searchsorted(seen[start] + most))
            if stop < len(known) and top[stop] != top[start]:
                stop = int(top.searchsorted(top[stop]))  # A top group's effects are drawn together.
            groups, row = np.unique(np.append(known[start:stop], -1), return_inverse=True)
            effects = np.zeros((len(groups), self.width))
            if len(groups) > 1:
                effects[1:, : self.count] = self.draws.effects(groups[1:])
            yield slice(start, stop), row[:-1], effects
            start = stop

    def keyed(self, identity: np.ndarray) -> np.ndarray:
        """The keys of the random streams of groups with these identities. Zero stays zero."""
        keys = combine(identity.ravel(), self.key).reshape(identity.shape) | np.uint64(1)
        return np.where(identity == 0, identity, keys)

    def integration(self, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernels' spreads, nodes and node weights if the groupings from `depth` are hidden."""
        levels = len(self.group_sizes)
        variances = self.sd**2
        hidden, residual = variances[depth:levels].sum(axis=0), variances[levels:].sum(axis=0)
        shared = self.group_sizes[depth:] @ variances[depth:levels]
        spreads = np.ones((5, self.width))
        spreads[census.HIDDEN], spreads[census.RESIDUAL] = hidden, residual
        spreads[census.REAL, self.count :] = 0
        spreads[census.BETWEEN] = shared / np.maximum(hidden, 1e-300)
        if self.curve in (GAUSSIAN, census.SQUARE):
            spreads[census.WITHIN], spreads[census.BETWEEN] = residual, shared
        elif self.curve in (POISSON, census.LOGNORMAL):
            hidden, residual = np.minimum([hidden, residual], census.LARGEST_EXPONENT)
            spreads[census.BETWEEN] *= np.expm1(hidden)
            if self.curve == census.LOGNORMAL:
                spreads[census.WITHIN] = np.exp(hidden) * np.expm1(residual)
        elif hidden.any():
            return spreads, *_node_pairs(self.curve, np.sqrt(hidden))
        return spreads, np.empty((0, self.width)), np.empty(0)

    def _padded(self, table: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(table[:, np.arange(self.width).clip(max=self.count - 1)], float)


def check_table_size(domains: int, draws: int) -> None:
    """Refuse a table of draws that is too large to hold."""
    if domains * draws > MOST_CELLS:
        raise InputError(
            f"{domains:,} domains by {draws:,} draws need {24e-9 * domains * draws:.1f} GB of "
            f"memory, and the limit is {24e-9 * MOST_CELLS:.1f} GB. Choose a coarser by=, fit with "
            "fewer draws=, or estimate one region at a time, which gives the same numbers."
        )


def _pieces(runs: np.ndarray, run_rows: np.ndarray, most: int) -> list[np.ndarray]:
    """`runs` in pieces of about `most` rows."""
    rows = (run_rows[runs, 1] - run_rows[runs, 0]).cumsum()
    return np.split(runs, np.flatnonzero(np.diff(rows // most)) + 1)


def _grown(table: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if not len(table):
        return np.zeros(shape)
    table.resize(shape, refcheck=False)  # In place, so that it is never held twice.
    return table


def _node_pairs(curve: int, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive half of a midpoint rule for a normal effect, good to about six digits.

    The rule converges geometrically, and needs fewer nodes than Gauss-Hermite for a large sd.
    """
    largest = sd.max()
    reach = 5 + min(largest, 3) / 2
    step = min(1.1, {LOGIT: 1.3, CLOGLOG: 0.6}.get(curve, 0.9) / largest)
    count = min(math.ceil(reach / step), _MOST_NODES)
    scores = (np.arange(count) + 0.5) * max(step, reach / count)
    weight = np.exp(-(scores**2) / 2)
    nodes = np.minimum(np.outer(scores, sd), census.LARGEST_EXPONENT)
    return 2 * np.cosh(nodes) if curve == LOGIT else nodes, weight / (2 * weight.sum())
