"""Reduces a census to a few nodes for each domain, whose weights depend on the draw. Private.

Rows that share their domain and groups differ only in their fixed predictor, and so can be shared
among the nodes of a grid of it: see `kernels.census_nodes`. What a row adds depends on that row
alone, so the nodes are the same in any order or chunks, and the sums of domains add up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from saeglm.kernels.census_nodes import LEFT, MOVE, RIGHT, STENCIL, TAYLOR, share_rows
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks
from saeglm.population.cells import Domains, Unsorted, generic, run_identity
from saeglm.population.linking import Layout, Places, combine, distinct
from saeglm.prediction.simulator import Simulator, aligned

# The grid's step, as a share of the distance over which the curve bends.
_STEP = 0.25
# With more scores than this, one feature stands for all their products.
_MOST_PAIRED = 8
# A random slope gets a grid if its covariate has more values than this in the survey.
_FEW_VALUES, _MOST_SLOPE_GRIDS = 20, 2
_FEWEST_PROBES, _BUCKETS, _LEVELS = 12, 1024, 200
_MOST_NUMBERS, _MOST_DOMAINS, _NUMBERS_OF_PLACES = 1 << 26, 100_000, 12
_APART = np.uint64(0x9E3779B97F4A7C15)

# The columns of `Nodes.figures`: the rows; those kept whole; the variance that their new groups'
# effects would add if no two rows shared one, up to a factor; and from there on, the sketch.
ROWS, WHOLE, ALONE, SKETCH = range(4)


class Nodes:
    """The nodes of some chunks. Once they would take too much memory, only `domains` is kept.

    Attributes
    ----------
    figures : (K, 3 + buckets) float
        The sketch adds each row's sd over its new group's effect, with a random sign, to a bucket.
        Sign and bucket depend on the group, so the buckets' squares add up to the variance of the
        domain's total, within about 4% (Charikar, Chen and Farach-Colton, 2002).
    identity : (m,) uint64
    rows : Unsorted or None
        The nodes. After the three multipliers come the features that `Grid.tilts` multiply, and
        last the whole weights in the probes' draws.
    whole : list of Unsorted
        The rows of surveyed households, which have effects of their own, and are too few to share.
    """

    def __init__(self, buckets: int, domains: Domains | None = None) -> None:
        self.domains, self.is_full = domains, False
        self.figures = np.zeros((0, SKETCH + buckets))
        self.identity = np.empty(0, dtype=np.uint64)
        self.rows: Unsorted | None = None
        self.whole: list[Unsorted] = []

    def __sizeof__(self) -> int:
        """See `Sums`."""
        return self.figures.nbytes + 8 * self._numbers()

    def add(self, other: Nodes) -> None:
        """Add the nodes of another part of the population."""
        if other.domains is None:
            return
        if self.domains is None:
            self.domains, place = other.domains, np.arange(len(other.domains.identity))
        else:
            self.domains, place = self.domains.joined(other.domains)
        self.is_full |= other.is_full or len(self.domains.identity) > _MOST_DOMAINS
        if not self.is_full:
            self.figures.resize((len(self.domains.identity), self.figures.shape[1]), refcheck=False)
            self.figures[place[: len(other.figures)]] += other.figures
            self.whole += [rows._replace(domain=place[rows.domain]) for rows in other.whole]
            if other.rows is not None:
                self.merge(other.identity, other.rows._replace(domain=place[other.rows.domain]))
        # The count only grows, so whether it passes the limit does not depend on the chunks.
        if self.is_full or self._numbers() > _MOST_NUMBERS:
            self.is_full, self.figures, self.rows, self.whole = True, np.empty((0, 0)), None, []

    def merge(self, identity: np.ndarray, rows: Unsorted) -> None:
        """Add nodes of the same domains."""
        count = len(self.identity)
        place = distinct(np.append(self.identity, identity))[0][count:]
        new, met = np.flatnonzero(place >= count), place < count
        self.identity = np.append(self.identity, identity[new])
        self.rows = rows if self.rows is None else self.rows.joined(rows.take(new))
        self.rows.multiplier[:, place[met]] += rows.multiplier[:, met]

    def _numbers(self) -> int:
        parts = [*self.whole, *filter(None, [self.rows])]
        return sum(r.x.size + r.multiplier.size + _NUMBERS_OF_PLACES * len(r.x) for r in parts)


@dataclass(frozen=True, eq=False)
class Grid:
    """How one set of draws reduces a census.

    A row's r scores say how its predictor varies over the draws, in steps. Its nodes keep the whole
    number of each score, which is zero unless the row is outlying, and its area's own covariates.

    Attributes
    ----------
    centre : (p,) float
        The survey's mean covariates.
    within : (p, p) float
        Projects on the directions in which they vary within the survey's areas.
    readings : (p, r + 3) float
        Takes centred covariates to: the scores; a mark of the other directions; and, in steps and
        at the mean coefficients, the predictor and its part in those directions.
    from_scores : (r, p) float
    chosen : (up to `WIDTH`,) int
        The probes: the draws that lie farthest out.
    blocks : list of tuple
        For each `WIDTH` of a node's weights, the tables of `share_rows`.
    tilts : (F, D) float
        What the features in a node's weights are multiplied by in each draw.
    sd : (2 `_LEVELS` + 1,) float or None
        By the predictor, in steps from that of `centre` and `offset`: a row's sd over the effect of
        its deepest group, up to a factor. None if such effects are drawn.
    slope_steps : list of tuple
        For each random slope whose covariate has a grid: its term, its place there, and the step.
    """

    step: float
    centre: np.ndarray
    offset: float
    within: np.ndarray
    readings: np.ndarray
    from_scores: np.ndarray
    chosen: np.ndarray
    blocks: list[tuple[np.ndarray, ...]]
    tilts: np.ndarray
    sd: np.ndarray | None
    slope_steps: list[tuple[int, int, float]]
    key: int

    @classmethod
    def of(cls, layout: Layout, simulator: Simulator, integrates: bool) -> Grid:
        """With `integrates`, the effects of the deepest grouping's new groups are not drawn."""
        design, coef = layout.design, simulator.draws.coef
        problem, mean = design.problem, coef.mean(axis=0)
        step = _STEP * (simulator.curve.spacing or float(np.median(simulator.residual)))
        centre, (area, first) = problem.x.mean(axis=0), distinct(layout.survey_groups[0])
        apart = problem.x - problem.x[first][area]
        sizes, axes = np.linalg.eigh(apart.T @ apart)
        axes = axes[:, sizes > 1e-12 * np.vdot(problem.x, problem.x)]
        within, shifts = axes @ axes.T, (coef - mean) @ axes / step
        variances, turn = np.linalg.eigh(shifts.T @ shifts / len(coef))
        turn, scale = turn[:, variances > 1e-16], np.sqrt(variances[variances > 1e-16])
        draws, to_scores, count = shifts @ turn / scale, axes @ turn * scale, len(scale)
        if count <= _MOST_PAIRED:
            a, b = np.triu_indices(count)
            squares = draws[:, a] * draws[:, b] * np.where(a == b, 1, 2)
        else:
            a, b = np.array([[count + 1], [count]])
            scores = (problem.x - centre) @ to_scores
            shape = scores.T @ scores / np.vdot(scores, scores)
            squares = ((draws @ shape) * draws).sum(axis=1, keepdims=True)
        # The probes take the lanes that are left over, if those are enough.
        probes = _FEWEST_PROBES + -(3 + count + len(a) + _FEWEST_PROBES) % WIDTH
        chosen = np.resize(np.argsort(-(draws**2).sum(axis=1), kind="stable"), min(probes, WIDTH))

        offset, sd = float(np.median(problem.offset)), None
        if integrates:
            own = np.median(simulator.unseen[:, layout.area.first + layout.depth - 1])
            eta = centre @ mean + offset + step * np.arange(-_LEVELS, _LEVELS + 1)
            sides = (problem.family.mean(eta + side * max(own, step)) for side in (-1, 1))
            low, high = map(design.response.undone.inverse, sides)
            sd = (high - low) / max(abs(high - low)[_LEVELS], 1e-30)
        mark = generic(np.eye(len(mean)) - within) * 2**30 / np.sqrt(np.mean(problem.x**2))
        return cls(
            step=step,
            centre=centre,
            offset=offset,
            within=within,
            readings=np.column_stack([to_scores, mark, mean / step, within @ mean / step]),
            from_scores=(axes @ turn / scale).T,
            chosen=chosen,
            blocks=_blocks(a, b, draws[chosen].T),
            tilts=np.hstack([draws, squares]).T,
            sd=sd,
            slope_steps=_slope_steps(layout, simulator, step),
            key=simulator.key,
        )

    def start(self, domains: Domains | None = None) -> Nodes:
        """No nodes yet."""
        return Nodes(0 if self.sd is None else _BUCKETS, domains)

    def gather(self, total: Nodes, domains: Domains, rows: Unsorted | None) -> None:
        """Add one chunk to `total`."""
        nodes, count = self.start(domains), len(domains.identity)
        nodes.is_full = total.is_full or count > _MOST_DOMAINS
        if not nodes.is_full and rows is not None:
            nodes.figures = np.zeros((count, nodes.figures.shape[1]))
            nodes.figures[:, ROWS] = np.bincount(rows.domain, minlength=count)
            if self.sd is not None and (is_known := rows.places.group[-1] >= 0).any():
                nodes.whole.append(rows.take(np.flatnonzero(is_known)))
                nodes.figures[:, WHOLE] = np.bincount(rows.domain[is_known], minlength=count)
                rows = rows.take(np.flatnonzero(~is_known))
            readings = self.readings.T @ rows.x.T
            readings -= (self.centre @ self.readings)[:, None]
            if self.sd is not None:
                level = np.rint(readings[-2] + (rows.offset - self.offset) / self.step) + _LEVELS
                sd = self.sd[level.clip(0, 2 * _LEVELS).astype(np.intp)]
                _sketch(nodes.figures, rows, sd, self.key)
                rows = rows._replace(places=rows.places.above())
            for part in self._on_slope_grids(rows) if len(rows.x) else ():
                own = readings.copy() if self.slope_steps else readings
                self._share(nodes, part, own, domains.identity)
        total.add(nodes)

    def _on_slope_grids(self, rows: Unsorted) -> Iterator[Unsorted]:
        """The rows, shared among the five nearest points of each slope's grid."""
        for sides in product(range(len(STENCIL)), repeat=len(self.slope_steps)):
            terms, multiplier = list(rows.places.terms), rows.multiplier
            for (term, slope, step), side in zip(self.slope_steps, sides, strict=True):
                values = np.array(terms[term].slopes)
                nearest = np.rint(at := values[slope] / step)
                multiplier = multiplier * np.polyval(TAYLOR[0, ::-1, side], at - nearest)
                values[slope] = (nearest + STENCIL[side]) * step + 0.0
                terms[term] = replace(terms[term], slopes=values)
            places = Places.of_terms(terms, rows.places.lead, rows.places.codes)
            yield rows._replace(multiplier=multiplier, places=places)

    def _share(
        self, nodes: Nodes, rows: Unsorted, readings: np.ndarray, domains: np.ndarray
    ) -> None:
        scores, (mark, _, position) = readings[:-3], readings[-3:]
        run = run_identity(rows.places, domains[rows.domain])
        run += (np.rint(mark) + 0.0).view(np.uint64)
        kept = np.broadcast_to(0.0, scores.shape)
        if max(scores.max(initial=0), -scores.min(initial=0)) > 0.5:
            far = np.flatnonzero((kept := np.rint(scores)).any(axis=0))
            scores -= kept
            position -= (self.from_scores @ self.readings[:, -1]) @ kept
            whole = kept[:, far].clip(-1e15, 1e15).astype(np.int64).view(np.uint64)
            run[far] = combine(run[far], combine(np.arange(len(kept), dtype=np.uint64), 0) @ whole)
        position += rows.offset / self.step
        nearest = np.rint(position)
        identity = run + nearest.clip(-1e15, 1e15).astype(np.int64).view(np.uint64) * _APART
        cell, first = distinct(identity)
        around = (identity[first, None] + STENCIL.view(np.uint64) * _APART).ravel()
        node, one = distinct(around)
        nodes.is_full |= len(one) * len(self.blocks) * WIDTH > _MOST_NUMBERS
        if nodes.is_full:
            return
        # The kernel's inputs are the scores, one, and the sum of their squares.
        position -= nearest
        readings[-3], readings[-2] = 1.0, np.einsum("ij,ij->j", scores, scores)
        shared = position, readings, np.ascontiguousarray(rows.multiplier), cell

        def share(tables: tuple[np.ndarray, ...]) -> np.ndarray:
            weights = aligned(np.zeros((len(one), WIDTH)))
            share_rows(*(*shared, node.reshape(-1, len(STENCIL)), *tables, weights))
            return weights

        weights = np.hstack(run_tasks(share, self.blocks))
        row, side = first[one // len(STENCIL)], STENCIL[one % len(STENCIL)]
        like = rows.take(row)
        x = like.x - (like.x - self.centre) @ self.within + kept[:, row].T @ self.from_scores
        offset = (nearest[row] + side) * self.step
        nodes.merge(around[one], Unsorted(x, offset, weights.T, *like[3:]))


def _slope_steps(layout: Layout, simulator: Simulator, step: float) -> list[tuple[int, int, float]]:
    """Steps that a slope of four sd, in the draw where that is widest, turns into two `step`."""
    found, thetas = [], layout.design.problem.split(simulator.draws.theta)[0]
    for term, (reach, theta) in enumerate(zip(layout.reaches, thetas, strict=True)):
        for slope, grouping in enumerate(reach.slopes):
            values = np.unique(np.asarray(grouping.values))
            widest = reach.term.unseen(theta)[:, len(reach.chain) + slope].max()
            widest *= simulator.curve.degree > 2  # The quartics are exact for the others.
            if len(values) > _FEW_VALUES:
                found.append((term, slope, 1 / max(1 / np.ptp(values), 2 * widest / step)))
    return found[:_MOST_SLOPE_GRIDS]


def _blocks(a: np.ndarray, b: np.ndarray, probes: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """For the multipliers, the r scores, the products of inputs `a` and `b`, and the `probes`."""
    count = len(probes)  # Also the place of the input that is one.
    first, second = slice(3, 3 + count), slice(3 + count, 3 + count + len(a))
    lanes = np.arange(-(-(second.stop + probes.shape[1]) // WIDTH) * WIDTH)
    (left, right), (order, taken) = np.full((2, len(lanes)), count), np.zeros((2, len(lanes)), int)
    left[first], left[second], right[second] = np.arange(count), a, b
    order[first], order[second], taken[:3] = 1, 2, range(3)
    reads = np.zeros((count + 2, 3, len(lanes)))
    reads[left, LEFT, lanes] = reads[right, RIGHT, lanes] = 1
    reads[:count, MOVE, -probes.shape[1] :] = probes
    blocks = []
    for own in lanes.reshape(-1, WIDTH):
        used = np.flatnonzero(reads[..., own].any(axis=(1, 2)))
        quartics = TAYLOR[order[own]].transpose(1, 2, 0)
        tables = reads[used][..., own], np.eye(3)[:, taken[own]], quartics
        blocks.append((used, *map(aligned, tables)))
    return blocks


def _sketch(figures: np.ndarray, rows: Unsorted, sd: np.ndarray, key: int) -> None:
    bits = combine(rows.places.identity[-1], key).view(np.int64)
    bucket = rows.domain * figures.shape[1] + (SKETCH + (bits & _BUCKETS - 1))
    signed = rows.multiplier[0] * sd * ((bits >> 63) | 1)
    figures += np.bincount(bucket, signed, figures.size).reshape(figures.shape)
    figures[:, ALONE] = np.bincount(rows.domain, rows.multiplier[2] * sd**2, len(figures))
