"""The effects that go with a posterior's draws, made on demand from their true conditionals."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from saeglm.core.problem import Problem
from saeglm.engines.nested.likelihood import LOOSE, Likelihood, workspace
from saeglm.engines.nested.quick_effects import Interpolation
from saeglm.engines.records import Draws, PosteriorRecord
from saeglm.kernels.effects import PIECE_FIELDS, draw_effects
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks

# The quadrature's error allowed in the log-likelihood of a top group with no subgroups. With m of
# them it may be sqrt(m) times this, since the group's effect then ranges over that much less.
_ALLOWED_ERROR = 4e-4


def posterior_draws(problem: Problem, record: PosteriorRecord, seed: int) -> Draws:
    """All the record's draws, chain after chain, with effects that `seed` fixes."""
    coef, sd = (a.reshape(-1, a.shape[-1]) for a in (record.coef, record.theta))
    return _ConditionalDraws(problem, coef, sd, seed)


class _ConditionalDraws:
    def __init__(self, problem: Problem, coef: np.ndarray, sd: np.ndarray, seed: int) -> None:
        self.coef, self.theta = coef, sd
        self._seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> 1)
        self._likelihood = likelihood = Likelihood(problem)
        likelihood.anchor(np.median(coef, axis=0), np.median(sd, axis=0))
        pilot = np.argsort(sd.sum(axis=1))[np.linspace(0, 0.99 * (len(sd) - 1), WIDTH).astype(int)]
        allowed = _ALLOWED_ERROR * np.sqrt(problem.tree.sizes[0] * problem.tree.sizes[-1])
        likelihood.refine_on_sample(coef[pilot], sd[pilot], lambda e: np.abs(e).mean() / allowed)
        self._made: dict[int, Interpolation | None] = {}
        self._packed = likelihood.pack(coef, sd)
        self._place = np.argsort(likelihood.order)
        # What makes quadrature hard, a long tail on one side, also needs a wider and finer grid.
        self._points = np.array([5 if count <= 5 else count + 2 for count in likelihood.nodes])
        self._grids = np.zeros((len(self._points), self._points.max()))
        for grid, count in zip(self._grids, self._points, strict=True):
            grid[:count] = special.roots_hermitenorm(count)[0]

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        """(len(groups), D): each group's own effect plus those of its ancestors."""
        likelihood, theta = self._likelihood, self._packed
        model, parent = likelihood.model, likelihood.problem.tree.parent
        slot, needed, count = np.full(len(parent), -1), np.asarray(groups), 0
        while needed.size:
            slot[self._place[needed]] = count + np.arange(len(needed))
            count, needed = count + len(needed), np.unique(parent[needed])
            needed = needed[(needed >= 0) & (slot[self._place[needed]] < 0)]
        out, is_drawn = np.empty((count, len(theta) * WIDTH)), np.zeros(count, bool)
        needed = np.flatnonzero(slot >= 0)

        def interpolate(task: tuple[np.ndarray, slice]) -> None:
            own = needed[slice(*needed.searchsorted(model.bounds[task[0][[0, -1]] + [0, 1], 0]))]
            levels, up = model.groups["level"][own], parent[likelihood.order[own]]
            parents = np.where(up >= 0, slot[self._place[up]], -1)
            for level, interpolation in enumerate(interpolations):
                ready = (levels == level) & ((level == 0) | is_drawn[parents])
                if interpolation and ready.any():
                    places = own[ready], slot[own[ready]], parents[ready]
                    is_drawn[interpolation.draw(likelihood, *places, self._seed, out)] = True

        def work(are_leaves: bool, task: tuple[np.ndarray, slice]) -> None:
            tops, blocks = task
            draw_effects(
                model,
                tops,
                theta[blocks],
                *workspace(model, tops, likelihood.nodes, are_leaves),
                LOOSE,
                self._grids,
                self._points,
                np.zeros((self._points.max() + 1, PIECE_FIELDS, WIDTH)),
                self._seed,
                blocks.start * WIDTH,
                slot,
                is_drawn,
                out,
            )

        visits = int(self._points[0] + 3) * (1 + int(np.prod(likelihood.nodes[1:])))
        if count:
            deepest = model.groups["level"][needed].max()
            interpolations = [self._interpolation(level) for level in range(deepest + 1)]
            run_tasks(
                interpolate, likelihood.tasks(np.unique(likelihood.top_of(needed)), 1, visits)
            )
        if not is_drawn.all():
            left = needed[~is_drawn[slot[needed]]]
            tops = np.unique(likelihood.top_of(left))
            tasks = likelihood.tasks(tops, len(theta), visits)
            run_tasks(partial(work, likelihood.are_leaves(left)), tasks)
        return out[: len(groups), : len(self.coef)]

    def _interpolation(self, level: int) -> Interpolation | None:
        if level not in self._made:  # Threads that race make the same one.
            self._made[level] = Interpolation.of(self._likelihood, self.coef, self.theta, level)
        return self._made[level]
