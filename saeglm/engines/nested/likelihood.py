"""The likelihood with the effects integrated out, for many parameter vectors at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import special

from saeglm.core.problem import Problem
from saeglm.engines.nested.subsample import sample_of_areas
from saeglm.kernels import modes
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.quadrature import Rule, log_likelihood
from saeglm.kernels.threads import run_tasks

# The node counts that `refine` climbs. They are odd, so that one node lies at the mode.
_LADDER = (3, 5, 7, 9, 13, 19, 27, 39, 55, 79, 111, 159, 223, 319)
MOST_NODES = _LADDER[-1]
# No rule may visit a row more often than this.
_MOST_VISITS = 30_000
# From this many nodes a leaf is integrated on a lattice. With n points, they are this many sds over
# the root of n apart, which weighs the error of their spacing against that of their reach.
_WIDE, _WIDE_BERNOULLI, _LATTICE = 13, 27, 2.85
_LONGEST_SERIES, _ROWS_FOR_LATTICE = 49, 500
# A task is about this many visits of a row by a block: some hundredths of a second.
_TASK_VISITS = 2_000_000
_FEWEST_TASKS, _LEAST_TASK_VISITS = 8, 60_000

# Where Newton's method for the modes may stop: for finite differences, and for sampling.
TIGHT, LOOSE = 1e-9, 0.1


class Likelihood:
    """Nested adaptive quadrature of a problem's likelihood, with all its constants.

    Every parameter vector gets its own nodes. The anchor, one vector near the others, only gives
    their search a start and corrects their centring; `anchor` and `refine` change the object.

    Attributes
    ----------
    nodes : tuple of int
        Nodes by level. Ones give the Laplace approximation. Those that were given at the start
        are applied as they are, and otherwise `kernels.tables` shortens the work.
    order : (G,) int
        The tree's groups in depth-first order, which is the kernels' order.
    """

    def __init__(self, problem: Problem, nodes: tuple[int, ...] | None = None) -> None:
        depth, exact = problem.tree.depth, problem.family.is_normal
        self.problem, self._is_plain = problem, nodes is not None
        self.nodes = (1,) * depth if exact else nodes or (*(3,) * (depth - 1), 5)
        self.model, self.order = _arrange(problem)
        weight = problem.total_weight
        self._size = float(weight.sum())
        self._constant = float(weight @ problem.family.log_constant(problem.y, problem.trials))

    def __call__(self, coef: np.ndarray, sd: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        """The log-likelihood of each row of `coef` and `sd`. The sign of a group's sd is idle."""
        value = self._integrate(self.pack(coef, sd), self.nodes, tolerance)[: len(coef)]
        value -= self._size * np.log(self.problem.residual_sd(sd))
        return np.where(np.isfinite(value), value + self._constant, -np.inf)

    def anchor(self, coef: np.ndarray, sd: np.ndarray) -> None:
        """Prepare for parameter vectors near this one."""
        groups, tree = self.model.groups, self.problem.tree
        # With many small households, an area's marginal mode is many standard errors from the
        # joint one. Three nodes measure the gap, and again from the better place if it was wide.
        corrects = tree.depth > 1 and max(self.nodes) > 1
        nodes = (*(3,) * (tree.depth - 1), self.nodes[-1]) if corrects else (1,) * tree.depth
        for _ in range(6):
            state = self._trace(coef, sd, nodes, 0.02)
            groups["anchor"] = state[modes.SUM] + state[modes.MEAN_ETA]
            groups["score"], groups["information"] = state[modes.SCORE], state[modes.INFORMATION]
            if not corrects or _correct_centring(groups, state, np.abs(sd), tree.depth) < 0.5:
                break

    @cached_property
    def sample(self) -> Likelihood | None:
        """An estimate of this likelihood from some of the top groups, if there are many."""
        part = sample_of_areas(self.problem)
        return None if part is None else Likelihood(part)

    def refine_on_sample(
        self, coef: np.ndarray, sd: np.ndarray, error: Callable[[np.ndarray], float]
    ) -> bool:
        """`refine`, with the errors estimated from `sample` if there is one."""
        part = self.sample or self
        if part is not self:
            part.nodes = self.nodes
            part.anchor(np.median(coef, axis=0), np.median(sd, axis=0))
        accurate, self.nodes = part.refine(coef, sd, error), part.nodes
        return accurate

    def refine(
        self, coef: np.ndarray, sd: np.ndarray, error: Callable[[np.ndarray], float]
    ) -> bool:
        """Add nodes until more would not matter, and say whether that was reached.

        `error` is given the change that more nodes make in each vector's log-likelihood, and
        returns its size in units of what is tolerable.
        """
        if self.problem.family.is_normal:
            return True
        theta = self.pack(coef, sd)

        @cache
        def values(nodes: tuple[int, ...]) -> np.ndarray:
            return self._integrate(theta, nodes, LOOSE)[: len(coef)]

        while True:
            # Errors change sign as nodes are added, so a rule is judged by one twice as fine.
            errors = [
                error(values(_finer(self.nodes, level, 2 * count - 1)) - values(self.nodes))
                for level, count in enumerate(self.nodes)
            ]
            if sum(errors) <= 1:
                return max(self.nodes) < MOST_NODES
            level = int(np.argmax(errors))
            better = _finer(self.nodes, level, self.nodes[level] + 1)
            if better == self.nodes or np.prod(better) > _MOST_VISITS:
                return False
            self.nodes = better

    def nanoseconds(self) -> float:
        """Roughly what one parameter vector's value takes, going by counts alone."""
        (rows, width), (*upper, last) = self.model.x.shape, self.nodes
        size, half = tables(self.model, self.nodes)
        mode, visit = (150, 4.5) if self.model.is_bernoulli else (350, 33)
        visits, parents = size or math.prod(upper), self.problem.tree.sizes[-2] if size else 0
        leaf = visit * 1.5 * half + (30 + half) * visits if half else visit * last * visits
        return float(rows * (mode + 2 * width + leaf) + 25 * parents * math.prod(upper)) / WIDTH

    def conditional_modes(self, coef: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's own effect at the joint mode, and its standard deviation, given `coef`."""
        tree, unit = self.problem.tree, self.problem.residual_sd(sd)
        state = self._trace(coef, sd, (1,) * tree.depth, TIGHT)[:, np.argsort(self.order)]
        s = np.repeat(sd[: tree.depth], tree.sizes)
        k = 1 / (1 + (s / unit) ** 2 * state[modes.INFORMATION])
        summed = np.zeros(len(s) + 1)  # The last place stands for the top groups' parent.
        for level in map(tree.level, range(tree.depth)):
            summed[level] = k[level] * (s[level] ** 2 + k[level] * summed[tree.parent[level]])
        return s * state[modes.EFFECT], np.sqrt(k * s**2 + (1 - k) ** 2 * summed[tree.parent])

    def pack(self, coef: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Parameter vectors as the kernels' blocks, in units of the residual sd if there is one."""
        theta = np.column_stack([coef, np.ones(len(coef)), np.abs(sd[:, : len(self.nodes)])])
        return in_blocks(theta / self.problem.residual_sd(sd)[:, None])

    def top_of(self, groups: np.ndarray) -> np.ndarray:
        """The top group that holds each of these places in the kernels' order."""
        return self.model.bounds[:, 0].searchsorted(groups, "right") - 1

    def are_leaves(self, groups: np.ndarray) -> bool:
        """Whether these places are all in the last level, whose effects need no tables."""
        return bool(np.all(self.model.groups["level"][groups] == len(self.nodes) - 1))

    def tasks(self, tops: np.ndarray, blocks: int, visits: int) -> list[tuple[np.ndarray, slice]]:
        """Split top groups by blocks into short tasks, in a way that no thread count changes."""
        cost = np.diff(self.model.bounds[:, 1])[tops] * (visits + 10)
        size = min(_TASK_VISITS, max(cost.sum() * blocks // _FEWEST_TASKS, _LEAST_TASK_VISITS))
        step = int(max(1, min(blocks, size // cost.max())))
        cuts = np.flatnonzero(np.diff((np.cumsum(cost) - cost) * step // size)) + 1
        runs = np.split(tops, cuts)
        return [(run, slice(b, b + step)) for run in runs for b in range(0, blocks, step)]

    def _trace(
        self, coef: np.ndarray, sd: np.ndarray, nodes: tuple[int, ...], tolerance: float
    ) -> np.ndarray:
        """(FIELDS, G): the kernel's state at one parameter vector."""
        trace = np.zeros((len(self.order), modes.FIELDS))
        self._integrate(self.pack(coef[None], sd[None]), nodes, tolerance, trace)
        return trace.T

    def _integrate(
        self,
        theta: np.ndarray,
        nodes: tuple[int, ...],
        tolerance: float,
        trace: np.ndarray | None = None,
    ) -> np.ndarray:
        model, kept = self.model, np.empty((0, modes.FIELDS)) if trace is None else trace

        def work(task: tuple[np.ndarray, slice]) -> np.ndarray:
            tops, blocks = task
            out = np.zeros((len(theta[blocks]), WIDTH))
            room = workspace(model, tops, nodes, self._is_plain)
            log_likelihood(model, tops, theta[blocks], *room, tolerance, out, kept)
            return out

        tasks = self.tasks(np.arange(len(model.bounds) - 1), len(theta), int(np.prod(nodes)))
        result = np.zeros((len(theta), WIDTH))
        for (_, blocks), part in zip(tasks, run_tasks(work, tasks), strict=True):
            result[blocks] += part
        return result.ravel()


def describe_nodes(likelihood: Likelihood, accurate: bool) -> str:
    """How the effects were integrated out, for the summary."""
    if likelihood.problem.family.is_normal:
        return "exact"
    if max(likelihood.nodes) == 1:
        return "Laplace"
    return " x ".join(map(str, likelihood.nodes)) + (" nodes" if accurate else " nodes, too few")


def in_blocks(vectors: np.ndarray) -> np.ndarray:
    """(blocks, columns, WIDTH): the rows in lanes, with the last repeated to fill its block."""
    vectors = np.concatenate([vectors, vectors[-1:].repeat(-len(vectors) % WIDTH, axis=0)])
    return np.ascontiguousarray(vectors.reshape(-1, WIDTH, vectors.shape[1]).transpose(0, 2, 1))


def workspace(
    model: modes.Model, tops: np.ndarray, nodes: tuple[int, ...], is_plain: bool = False
) -> tuple[Rule, np.ndarray, np.ndarray]:
    """The rule, and the room that one thread needs to apply it to these top groups."""
    count, z, log_weight = _gauss_hermite(nodes)
    at, above, terms = 0 * count, np.zeros((len(nodes), WIDTH)), np.zeros((*z.shape, WIDTH))
    size, half = (0, 0) if is_plain else tables(model, nodes)
    middle, spacing = np.exp(log_weight[-1, count[-1] - 1]), _LATTICE / np.sqrt(2 * half + 1)
    series = _chebyshev(size) if size or half else None
    rule = Rule(count, z, log_weight, middle, series, half, spacing, at, above, terms)
    return rule, *modes.workspace(model, tops, rule.fields)


def tables(model: modes.Model, nodes: tuple[int, ...]) -> tuple[int, int]:
    """The terms of a series, and half the points of a lattice; zero for one that would not pay."""
    above, most = math.prod(nodes[:-1]), max(nodes[:-1], default=0)
    size = max(most + 2, 2 * most - 5)  # More nodes also spread over a wider range.
    is_wide = above > 1 and nodes[-1] >= (_WIDE_BERNOULLI if model.is_bernoulli else _WIDE)
    # In a small survey the leaves' sd may be near zero too, where a lattice does not hold.
    is_wide &= len(model.rows) >= _ROWS_FOR_LATTICE
    return size * (above >= 2 * size and size <= _LONGEST_SERIES), (nodes[-1] // 2 + 1) * is_wide


@cache
def _chebyshev(size: int) -> np.ndarray:
    """See `Rule.series`."""
    angles = np.pi * (np.arange(size) + 0.5) / max(size, 1)
    series = np.vstack(
        [np.cos(angles), np.cos(np.outer(np.arange(size), angles)) * 2 / max(size, 1)]
    )
    series[1:2] /= 2
    return series


@cache
def _gauss_hermite(nodes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    z, log_weight = np.zeros((2, len(nodes), max(nodes)))
    for level, count in enumerate(nodes):
        points, weights = special.roots_hermitenorm(count)
        order = np.argsort(-np.abs(points).round(9), kind="stable")
        z[level, :count] = points[order]
        log_weight[level, :count] = (np.log(weights / weights.sum()) + points**2 / 2)[order]
    return np.array(nodes, np.int64), z, log_weight


def _finer(nodes: tuple[int, ...], level: int, least: int) -> tuple[int, ...]:
    """The rule with at least `least` nodes at one level, as far as the ladder goes."""
    count = min((rung for rung in _LADDER if rung >= least), default=MOST_NODES)
    return (*nodes[:level], count, *nodes[level + 1 :])


def _correct_centring(groups: np.ndarray, state: np.ndarray, sd: np.ndarray, depth: int) -> float:
    """Update `tilt` and `gain` from the integrands' shapes. Returns the worst miss, in sds."""
    unit = sd[groups["level"]] * state[modes.SPREAD]
    information = state[modes.INFORMATION]
    # Where the rows say next to nothing, the prior alone places the nodes, and does it well.
    upper = np.flatnonzero((groups["level"] < depth - 1) & (unit**2 * information > 1e-6))
    unit, information, state = unit[upper], information[upper], state[:, upper]
    gain = groups["gain"][upper]
    new_gain = np.clip(gain + (state[modes.BEND] - 1) / (unit**2 * information), 0.2, 5)
    pivot = (new_gain - gain) * information * (state[modes.MIDDLE] - state[modes.SUM])
    groups["tilt"][upper] += np.nan_to_num(state[modes.SLOPE] / unit + pivot)
    groups["gain"][upper] = np.nan_to_num(new_gain, nan=1.0)
    return float(np.abs(state[modes.SLOPE]).max(initial=0))


def _arrange(problem: Problem) -> tuple[modes.Model, np.ndarray]:
    """The kernels' form of a problem, and the depth-first order of its groups."""
    tree, family = problem.tree, problem.family
    rows = np.empty(len(problem.y), modes.ROW)
    rows["trials"], rows["weight"] = problem.trials, problem.weight
    # A Gaussian outcome goes into the offset, where it is divided by the residual sd.
    rows["y"] = 0.0 if family.is_normal else problem.y
    rows["offset"] = problem.offset - problem.y if family.is_normal else problem.offset

    first_row = np.concatenate([np.flatnonzero(np.diff(g, prepend=-1)) for g in tree.row_groups])
    end_row = np.concatenate([np.flatnonzero(np.diff(g, append=-1)) + 1 for g in tree.row_groups])
    order = np.argsort(first_row, kind="stable")
    first_row, end_row, place = first_row[order], end_row[order], np.argsort(order)
    level = np.repeat(np.arange(tree.depth), tree.sizes)[order]
    tops = np.flatnonzero(level == 0)
    top = tops[np.cumsum(level == 0) - 1]
    running_y = np.concatenate([[0], np.cumsum(rows["y"])])

    groups = np.zeros(len(order), modes.GROUP)
    groups["level"], groups["weight"], groups["gain"] = level, tree.weight[order], 1.0
    groups["parent"] = np.where(level > 0, place[tree.parent[order]] - top, -1)
    groups["end"] = first_row.searchsorted(end_row) - top
    groups["first_row"], groups["end_row"] = first_row - first_row[top], end_row - first_row[top]
    groups["y"] = running_y[end_row] - running_y[first_row]
    bounds = np.column_stack([np.append(tops, len(order)), np.append(first_row[tops], len(rows))])
    plain = family.link == "logit" and bool(np.all((problem.trials == 1) & (problem.weight == 1)))
    return modes.Model(family.kernel, plain, problem.x, rows, groups, bounds), order
