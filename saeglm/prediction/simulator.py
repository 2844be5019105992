"""Lays out a set of draws for the census kernels, and runs them over cells. Private."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from saeglm.core.curves import Curve
from saeglm.core.indicators import INDICATORS, Indicator, People, Predictor
from saeglm.core.problem import Problem
from saeglm.engines.records import Draws
from saeglm.errors import InputError
from saeglm.kernels import census
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.links import GAUSSIAN
from saeglm.kernels.threads import row_blocks, run_tasks
from saeglm.population.bins import Binning, Gathered
from saeglm.population.cells import PREDICTED, Cells, Domains, Unsorted, make_cells
from saeglm.population.linking import Places, combine, distinct
from saeglm.prediction.related_effects import Part, Related, known_part, related_of
from saeglm.prediction.residual_scales import Scales

MOST_CELLS = 200_000_000

_EFFECT_CELLS = 4_000_000
_ROWS_PER_TASK = 1 << 16
_DRAWS_PER_TASK = 16 * WIDTH
_MOST_NODES = 128


class Sums:
    """An indicator's tables, as they grow.

    Attributes
    ----------
    tables : list of (K, padded draws) float
    size : (K, padded draws) float or None
        The size of what is predicted, where that differs between draws.
    gathered : Gathered
        The rows themselves, in bins, if the simulator has a `binning`.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.domains: Domains | None = None
        self.tables = [np.zeros((0, simulator.width)) for _ in range(simulator.indicator.tables)]
        self.size: np.ndarray | None = None
        self.gathered = Gathered()

    def __sizeof__(self) -> int:
        """Dask goes by this when it spills results, and when it chooses which to move."""
        return sum(table.nbytes for table in self.tables) + self.gathered.nbytes

    @property
    def predicted(self) -> np.ndarray:
        """(K, 1), or `size`."""
        assert self.domains is not None
        return self.domains.figures[:, [PREDICTED]] if self.size is None else self.size

    def include(self, domains: Domains) -> np.ndarray:
        """Add the figures of `domains`, make room for the new ones, and give the rows of all."""
        if self.domains is None:
            self.domains, rows = domains, np.arange(len(domains.identity))
        else:
            self.domains, rows = self.domains.joined(domains)
        shape = len(self.domains.identity), self.tables[0].shape[1]
        check_table_size(*shape)
        if shape != self.tables[0].shape:
            self.tables = [_grown(table, shape) for table in self.tables]
        return rows

    def add(self, other: Sums) -> None:
        """Add the sums of another part of the population."""
        if other.domains is not None:
            rows = self.include(other.domains)
            self.gathered.add(other.gathered.parts)
            for table, part in zip(self.tables, other.tables, strict=True):
                table[rows] += part

    def add_cells(self, domains: Domains, cells: Cells | None, simulator: Simulator) -> None:
        """Include `domains`, and let the indicator add their `cells`."""
        rows = self.include(domains)
        if cells is not None and simulator.binning:
            self.gathered.add([simulator.binning.bins(cells.unsorted(), domains.identity)])
        elif cells is not None:
            simulator.indicator.add(self.tables, _Predictor(simulator, cells, rows))


@dataclass(frozen=True, eq=False)
class Simulator:
    """One pass's draws. It pickles, so that Dask's workers can have it.

    Attributes
    ----------
    unseen : (D, L) float
        In each grouping, the standard deviation of a new group's effect; zero if it is `related`.
    related : tuple of Related or None
        For each term, its slopes, forecasts or Student t effects.
    residual : (D,) float
        That of a normal outcome about its mean, or zero.
    group_sizes : (L,) float
        See `Layout.group_sizes`.
    integrate : bool
        Whether new groups' effects are integrated over, as hidden ones are, and not drawn.
    key : int
        Decides the effects of the new groups.
    binning : Binning or None
        With one, the pass only gathers the rows.
    scales : Scales or None
        If groups have residual sds of their own, which are multiples of `residual`.
    dispersion : (D,) float or None
        See `Family.dispersion`. For `row_size`, see `Curve.dispersed`.
    tilts : (F, width) float or None
        For nodes, whose weights depend on the draw. With fewer columns, `add` takes fewer draws.
    choices : tuple of Simulator
        For a multinomial, that of each predictor. See `choice_simulator`.
    """

    curve: Curve
    draws: Draws
    unseen: np.ndarray
    related: tuple[Related | None, ...]
    residual: np.ndarray
    group_sizes: np.ndarray
    integrate: bool
    key: int = 0
    indicator: Indicator = INDICATORS["total"]
    binning: Binning | None = None
    scales: Scales | None = None
    dispersion: np.ndarray | None = None
    row_size: float = 1.0
    tilts: np.ndarray | None = None
    choices: tuple[Simulator, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, curve: Curve, draws: Draws, group_sizes: np.ndarray, integrate: bool
    ) -> Simulator:
        """The simulator of a model's draws."""
        unseen, related = [], []
        for number, theta in enumerate(problem.split(draws.theta)[0]):
            term = problem.terms[number]
            related.append(related_of(term, theta, partial(draws.effects, number), integrate))
            is_lower = [at > 0 and not each.covariate for at, each in enumerate(term.groupings)]
            unseen.append(term.unseen(theta) * (is_lower if related[-1] else 1))
        residual = problem.residual_sd(draws.theta) * problem.family.is_normal
        parts = np.hstack(unseen), tuple(related), residual, group_sizes, integrate
        own = problem.family.dispersion(problem.split(draws.theta)[1])
        scales, dispersion = Scales.of(problem, draws), own if own.any() else None
        return cls(curve, draws, *parts, scales=scales, dispersion=dispersion)

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.draws.coef)

    @property
    def width(self) -> int:
        """The number of draws with their padding."""
        return self.count + -self.count % WIDTH

    @property
    def _drawn(self) -> int:
        return self.width if self.tilts is None else self.tilts.shape[1]

    @cached_property
    def coef(self) -> np.ndarray:
        """(p, width)."""
        return self.padded(self.draws.coef.T)

    @cached_property
    def sd(self) -> np.ndarray:
        """(L, width): `unseen`."""
        return self.padded(self.unseen.T)

    def start(self) -> Sums:
        """No sums yet."""
        return Sums(self)

    def gather(self, total: Sums, domains: Domains, rows: Unsorted | Cells | None) -> None:
        """Add one chunk to `total`."""
        if isinstance(rows, Unsorted) and self.binning and len(rows.x):  # Bins need no sorting.
            total.gathered.add([self.binning.bins(rows, domains.identity)])
            rows = None
        if isinstance(rows, Unsorted):
            rows = make_cells(*rows) if len(rows.x) else None
        total.add_cells(domains, rows, self)

    def predictor(self, cells: Cells, rows: np.ndarray) -> Predictor:
        """That of `cells`, whose domain k has the row ``rows[k]`` of the tables."""
        return _Predictor(self, cells, rows)

    def add(self, cells: Cells, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        """Add `cells` to the tables, in which domain k has the row ``rows[k]``.

        Tables narrower than the draws take the sum over the draws, spread across their columns.
        Each run must then have a domain of its own.
        """
        if self.scales:  # The kernels take one residual sd.
            for runs, relative in self.scales.groups(cells.places, self.draws, self.key):
                own = replace(self, residual=self.residual * relative, scales=None)
                own.add(cells.take(runs), rows, mean, variance)
            return
        # Each run's hidden groupings, as the bits of one number.
        places = cells.places
        new, bits = self.keyed(places.new), 1 << np.arange(len(places.hidden))
        kind = np.full(len(new), places.hidden @ bits)
        if self.integrate:
            new, kind = np.zeros_like(new), kind | (new != 0) @ bits
        rules = {each: self.integration(each & bits > 0) for each in np.unique(kind)[::-1]}
        width = self._drawn
        tilts = np.empty((0, width)) if self.tilts is None else self.tilts
        fold, starts = mean.shape[1] < width, range(0, width, _DRAWS_PER_TASK)
        known, domain = np.empty_like(cells.domain), rows[cells.domain]

        def run(
            effects: np.ndarray, level: int, share: float, runs: np.ndarray, first: int
        ) -> None:
            count, (spreads, nodes, weight) = min(_DRAWS_PER_TASK, width - first), rules[level]
            where = cells.multiplier, cells.run_rows[runs], known[runs], new[runs], domain[runs]
            if share != 1:
                spreads = spreads.copy()
                spreads[census.WITHIN :] *= share
            census.add_rows(
                *(self.curve.kernel, cells.x, cells.offset, *where, self.coef, self.sd, effects),
                *(spreads, nodes, weight, tilts, first, fold, np.empty(count), mean, variance),
            )

        def run_all_draws(effects: np.ndarray, level: int, share: float, runs: np.ndarray) -> None:
            for first in starts:
                run(effects, level, share, runs, first)

        # No two tasks write to one place: they take different domains, or else different draws.
        for batch, effect_rows, table, sd in self.batches(places):
            known[batch] = effect_rows
            for chosen, effects, share in self._nodes(effect_rows, table, sd):
                for level, (_, nodes, _) in rules.items():
                    runs = batch.start + np.flatnonzero(chosen & (kind[batch] == level))
                    most = _ROWS_PER_TASK // max(1, len(nodes)) // (len(starts) if fold else 1)
                    pieces = _pieces(runs, cells.run_rows, max(1, most))
                    if fold:
                        run_tasks(partial(run_all_draws, effects, level, share), pieces)
                        continue
                    for piece in pieces:
                        run_tasks(partial(run, effects, level, share, piece), starts)

    def people(self, cells: Cells) -> Iterator[People]:
        """The linear predictors of the `cells`, under their own numbers for the domains."""
        return _Predictor(self, cells, np.arange(cells.domain.max() + 1)).people()

    def batches(
        self, places: Places
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Split runs, sorted by their top groups, so that each part's effects fit in memory.

        Yields the part; the row of each of its runs in the table of effects; that table, in which
        the known and the `related` effects of all terms are summed; and its `spread`.
        """
        most, top = max(1, _EFFECT_CELLS // self.width), places.top
        marks = [own.known.astype(np.uint64) for own in places.terms]
        for own, related in zip(places.terms, self.related, strict=True):
            marks += own.marks(0) if related else []
        is_first = np.zeros(len(top), dtype=bool)
        combination, first = distinct(reduce(combine, marks))
        is_first[first] = True
        seen, start = is_first.cumsum() - is_first, 0
        while start < len(top):
            stop = int(seen.searchsorted(seen[start] + most))
            if stop < len(top) and top[stop] != top[start]:
                stop = int(top.searchsorted(top[stop]))  # A top group's effects are drawn together.
            present, row = np.unique(combination[start:stop], return_inverse=True)
            here = places.take(first[present])
            effects = _summed(list(self._parts(here)), len(present), self._drawn)
            yield slice(start, stop), row, effects, self.spread(here)
            start = stop

    def spread(self, places: Places) -> np.ndarray | None:
        """(n, width): the sd of the `related` effects that are not drawn, if there are any."""
        variance = None
        for own, related in zip(places.terms, self.related, strict=True):
            if related and self.integrate and len(rows := np.flatnonzero(own.top < 0)):
                variance = np.zeros((len(own.top), self.count)) if variance is None else variance
                variance[rows] += related.variance(own.take(rows))
        return None if variance is None else self.padded(np.sqrt(variance))

    def _parts(self, places: Places) -> Iterator[Part]:
        for term, (own, related) in enumerate(zip(places.terms, self.related, strict=True)):
            effects = partial(self.draws.effects, term)
            yield from known_part(own.known, effects)
            if related:
                yield from related.parts(own, effects, self._noise)

    def _noise(self, identity: np.ndarray) -> np.ndarray:
        """Standard normals along one more axis, in the opposite pairs that the kernels draw."""
        noise = np.zeros((*identity.shape, self.width))
        if not self.integrate:
            bits = combine(self.keyed(identity)[..., None], np.arange(self.width // 2))
            noise[..., ::2] = ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
            noise[..., 1::2] = -noise[..., ::2]
        return noise[..., : self.count]

    def _nodes(
        self, rows: np.ndarray, effects: np.ndarray, sd: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Integrate over normal `effects` by the midpoint rule: which runs, a node, its weight.

        The kernels' own rules need one variance for all the rows of a call.
        """
        if sd is None or self.curve.degree == 1:
            yield np.ones(len(rows), dtype=bool), effects, 1.0
            return
        varies, largest = (sd.max(axis=1) > 0)[rows], max(sd.max(), 1e-9)
        yield ~varies, effects, 1.0
        reach = 5.5 + min(largest, 3 if self.curve.bounds[1] == 1 else 10)
        step = max(min(1.0, 0.5 / largest), 2 * reach / _MOST_NODES)
        scores = np.arange(step / 2, reach, step)
        weights = np.exp(-(scores**2) / 2)
        for score, weight in zip(scores, weights / (2 * weights.sum()), strict=True):
            yield varies, effects - score * sd, weight
            yield varies, effects + score * sd, weight

    def keyed(self, identity: np.ndarray) -> np.ndarray:
        """The keys of the random streams of groups with these identities. Zero stays zero."""
        return np.where(identity == 0, identity, combine(identity, self.key) | np.uint64(1))

    def integration(self, is_hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernels' spreads, nodes and node weights if the flagged groupings are hidden."""
        variances, residual = self.sd[is_hidden] ** 2, self.padded(self.residual[None])[0] ** 2
        hidden, spreads = variances.sum(axis=0), np.ones((6, self.width))
        spreads[census.HIDDEN], spreads[census.RESIDUAL] = hidden, residual
        spreads[census.REAL, self.count :] = spreads[census.ALIKE] = 0
        spreads[census.WITHIN], spreads[census.BETWEEN] = self.curve.factors(
            hidden, residual, self.group_sizes[is_hidden] @ variances
        )
        if self.dispersion is not None:
            own = self.padded(self.dispersion[None])[0]
            for row, more in enumerate(self.curve.dispersed(hidden, own, self.row_size)):
                spreads[census.WITHIN + row] += more
        nodes, weight = self.curve.rule(hidden)
        return aligned(spreads), aligned(nodes), weight

    def padded(self, table: np.ndarray) -> np.ndarray:
        """A table with a column for each draw, its last one repeated up to the `width`."""
        return aligned(table[:, np.arange(self.width).clip(max=self.count - 1)])


@dataclass(frozen=True, eq=False)
class _Predictor:
    """An indicator's `Predictor`: `cells`, whose domain k has the row ``rows[k]`` of the tables."""

    simulator: Simulator
    cells: Cells
    rows: np.ndarray

    def add_moments(self, mean: np.ndarray, variance: np.ndarray) -> None:
        self.simulator.add(self.cells, self.rows, mean, variance)

    def people(self) -> Iterator[People]:
        linear, cells = replace(self.simulator, curve=Curve(GAUSSIAN, "normal")), self.cells
        linear = replace(linear, group_sizes=np.ones(len(cells.places.hidden)))
        # Here the residual only adds to a variance, so each group needs no pass of its own.
        scales, residual = linear.scales, linear.residual
        linear = replace(linear, scales=None, residual=residual * (scales is None))
        for block in row_blocks((len(cells.x), linear.width)):
            rows, domain = cells.one_by_one(block)
            eta, variance = np.zeros((2, len(domain), linear.width))
            linear.add(rows, rows.domain, eta, variance)
            if (sd := linear.spread(rows.places)) is not None:
                variance += sd**2
            for own, sd in scales.groups(rows.places, linear.draws, linear.key) if scales else ():
                variance[own] += linear.padded((residual * sd)[None]) ** 2
            yield People(self.rows[domain], cells.multiplier[block, :1], eta, np.sqrt(variance))


def aligned(table: np.ndarray) -> np.ndarray:
    """A copy that starts on a line of the cache, from which the kernels read a third faster."""
    room = np.empty(table.size + 8)
    copy = room[-room.ctypes.data % 64 // 8 :][: table.size].reshape(table.shape)
    copy[...] = table
    return copy


def check_table_size(domains: int, draws: int, targets: int = 1) -> None:
    """Refuse tables of draws that are too large to hold."""
    if (cells := domains * draws * targets) > MOST_CELLS:
        raise InputError(
            f"{domains:,} domains by {draws:,} draws{f', for {targets} targets,' * (targets > 1)} "
            f"need {24e-9 * cells:.1f} GB of memory, and the limit is {24e-9 * MOST_CELLS:.1f} GB. "
            "Choose a coarser by=, ask for fewer draws=, or estimate one region at a time, which "
            "gives the same estimates unless a poverty line is Relative."
        )


def _summed(parts: Sequence[Part], count: int, width: int) -> np.ndarray:
    """(count, width): the sum of the parts, in one pass over the result."""
    starts = np.cumsum([0, *(len(part.table) for part in parts)])
    tables, entries = np.zeros((starts[-1], width)), [(np.empty(0), *np.empty((2, 0), int))]
    for start, (rows, table, place, factor) in zip(starts, parts, strict=False):
        tables[start : start + len(table), : table.shape[1]] = table[:, :width]
        entries.append((factor * np.ones(len(rows)), rows, start + place))
    factors, *where = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((factors, tuple(where)), (count, len(tables))) @ tables


def _pieces(runs: np.ndarray, run_rows: np.ndarray, most: int) -> list[np.ndarray]:
    """`runs` in pieces of about `most` rows."""
    rows = (run_rows[runs, 1] - run_rows[runs, 0]).cumsum()
    return np.split(runs, np.flatnonzero(np.diff(rows // most)) + 1)


def _grown(table: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if not len(table):
        return np.zeros(shape)
    table.resize(shape, refcheck=False)  # In place, so that it is never held twice.
    return table
