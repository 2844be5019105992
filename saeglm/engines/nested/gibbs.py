"""Two Gibbs samplers, which share the sweep in `kernels.gibbs` and differ in its step.

Farrell, MacGibbon and Tomberlin (2002, section 2.4) take adaptive rejection Metropolis steps
(`kernels.arms`). Farrell also applies Ritter and Tanner's (1992) griddy step (`kernels.griddy`).
"""

from __future__ import annotations

import threading

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested.elimination import NormalApproximation
from saeglm.engines.nested.joint_mode import first_coef, joint_mode
from saeglm.engines.records import PosteriorRecord
from saeglm.engines.schedule import Schedule, check_count, room_for_draws
from saeglm.errors import InputError, ModelError
from saeglm.kernels.arms import MOST_POINTS
from saeglm.kernels.elimination import expand_rows
from saeglm.kernels.gibbs import advance, plan
from saeglm.kernels.gibbs_line import BINARY_LOGIT, ETA, INFORMATION, TRIALS, Y
from saeglm.kernels.gibbs_pieces import FAILED, REJECTED, workspace
from saeglm.kernels.gibbs_state import EFFECT, GROUP_ROWS, Chain, Model
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks, thread_count

_SMALLEST_GRID, _LARGEST_GRID = 12, 1000
_EM_STEPS = 5
_FIRST_JUMP = 0.3
# A kernel call evaluates about this many rows' likelihoods: some hundredths of a second.
_ROWS_PER_CALL = 2e7
_CHAINS_PER_THREAD = 4  # Chains that wait their turn hold no memory.


def objection(problem: Problem) -> str | None:
    """See `Method.objection`."""
    if not problem.is_weighted:
        return None
    return (
        "cannot honour survey weights: a group's weight acts outside the integral over its effect, "
        "so the effects have no conditionals to draw from. Use the default method, or leave the "
        "weights out."
    )


def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    *,
    draws: int = 1000,
    warmup: int = 200,
    chains: int = 4,
    thin: int = 1,
) -> PosteriorRecord:
    """Keep `draws` from each of `chains`: every `thin`-th sweep after the first `warmup`."""
    return _sample("gibbs", problem, priors, seed, progress, Schedule(draws, warmup, chains, thin))


def fit_griddy(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    *,
    draws: int = 1000,
    warmup: int = 200,
    chains: int = 4,
    thin: int = 1,
    grid: int = 20,
) -> PosteriorRecord:
    """As `fit`, drawing from each conditional on a grid of `grid` points.

    Farrell's 100 paths of 200 iterations are ``chains=100, warmup=199, draws=1``.
    """
    check_count("grid", grid, _SMALLEST_GRID)
    if grid > _LARGEST_GRID:
        raise InputError(
            f"grid must be at most {_LARGEST_GRID:,}, not {grid:,}. The grid follows each "
            "conditional's mass, so a few dozen points are enough."
        )
    schedule = Schedule(draws, warmup, chains, thin)
    return _sample("griddy", problem, priors, seed, progress, schedule, int(grid))


def _sample(
    method: str,
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    schedule: Schedule,
    grid: int | None = None,
) -> PosteriorRecord:
    """Run the chains: with the griddy step on `grid` points, or with ARMS if that is None."""
    width = problem.x.shape[1]
    kept = room_for_draws(schedule, width + len(priors.variances))
    guide = _Guide(problem, priors)
    model = guide.model()
    moves = len(model.moves)
    cost = (len(problem.y) + 4 * WIDTH * len(problem.tree.parent)) * (8 + (grid or 0))
    stride = max(1, int(_ROWS_PER_CALL / cost))
    tally, lock = np.zeros(3, dtype=np.int64), threading.Lock()

    def work(task: tuple[int, Chain, int]) -> None:
        number, chain, first = task
        last = min(first + stride, schedule.sweeps * moves)
        advance(model, chain, grid, first, last, schedule.warmup, schedule.thin, kept[number])
        with lock:
            bar.update(last // moves - first // moves)

    batch = _CHAINS_PER_THREAD * thread_count()
    with progress_bar(schedule.chains * schedule.sweeps, "Sampling", progress) as bar:
        for begin in range(0, schedule.chains, batch):
            numbers = range(begin, min(begin + batch, schedule.chains))
            chains = {n: guide.start(np.random.default_rng([seed, n]), grid) for n in numbers}
            for first in range(0, schedule.sweeps * moves, stride):
                run_tasks(work, [(n, chain, first) for n, chain in chains.items()])
                if any(chain.tally[FAILED] for chain in chains.values()):
                    raise _no_draw(method)
            tally += sum(chain.tally for chain in chains.values())

    details = {"Warm-up": schedule.warmup, "Thinning": schedule.thin}
    details |= {"Grid points": grid} if grid else {"Metropolis rejections": int(tally[REJECTED])}
    coef = kept[..., :width] @ guide.mode.coef_factor.T
    return PosteriorRecord(method, coef, kept[..., width:].copy(), details=details)


class _Guide:
    """A rough normal approximation. It aims the moves and starts the chains, and nothing more."""

    def __init__(self, problem: Problem, priors: Priors) -> None:
        self.problem, self.priors = problem, priors
        self.sd, self.mode = _rough_fit(problem, priors)
        eta = problem.predictor(self.mode.coef, self.mode.effect)
        self.information, score = np.empty((2, len(eta)))
        code, ones = problem.family.kernel, problem.weight
        expand_rows(code, problem.y, problem.trials, ones, ones, eta, self.information, score)
        self.score = score + self.information * (eta - problem.offset)

    def model(self) -> Model:
        """What the chains share, in the basis that makes the approximate coefficients standard."""
        tree, factor = self.problem.tree, self.mode.coef_factor
        columns = np.ascontiguousarray((self.problem.x @ factor).T)
        terms = *(self.information * columns), self.score, self.information
        leaf_sums = [np.bincount(tree.leaf, term, len(tree.parent)) for term in terms]
        spans = [
            groups.searchsorted(np.arange(*tree.level_start[level : level + 2])[:, None] + [0, 1])
            for level, groups in enumerate(tree.row_groups)
        ]
        family = self.problem.family
        binary = family.link == "logit" and np.all(self.problem.trials == 1)
        return Model(
            family=BINARY_LOGIT if binary else family.kernel,
            moves=plan(len(columns), tree.depth, len(self.sd)),
            level_start=tree.level_start,
            parent=tree.parent,
            leaf=tree.leaf,
            spans=np.concatenate(spans),
            columns=columns,
            leaf_sums=np.array(leaf_sums),
            coef_precision=factor.T @ self.priors.coef_precision @ factor,
            coef_shift=factor.T @ self.priors.coef_shift,
            forms=self.priors.forms,
        )

    def start(self, rng: np.random.Generator, grid: int | None) -> Chain:
        """A chain at a point drawn well beyond the spread of the posterior."""
        problem, mode = self.problem, self.mode
        count, depth = len(problem.y), problem.tree.depth
        coef = mode.root.T @ mode.coef + 2 * rng.standard_normal(len(mode.coef))
        stretch = np.exp(rng.uniform(-1, 1, len(self.sd)))
        groups = np.zeros((GROUP_ROWS, len(mode.effect)))
        groups[EFFECT] = rng.normal(mode.effect, mode.conditional_sd)
        groups[EFFECT] *= stretch[:depth].repeat(problem.tree.sizes)
        rows = np.zeros((5, count + WIDTH))
        rows[[Y, TRIALS, INFORMATION], :count] = problem.y, problem.trials, self.information
        rows[ETA, :count] = problem.predictor(mode.coef_factor @ coef, groups[EFFECT])
        return Chain(
            key=rng.integers(2**64, dtype=np.uint64),
            coef=coef,
            sd=self.sd * stretch,
            anchor=np.log(self.sd[:depth]),
            jump=np.full(len(self.sd), _FIRST_JUMP),
            rows=rows,
            groups=groups,
            line_of=np.zeros(len(mode.effect), dtype=np.int64),
            work=workspace(grid or MOST_POINTS),
            tally=np.zeros(3, dtype=np.int64),
        )


def _rough_fit(problem: Problem, priors: Priors) -> tuple[np.ndarray, NormalApproximation]:
    """Standard deviations from a few EM steps, too few to reach zero, and the joint mode there."""
    tree = problem.tree
    sd = np.ones(len(priors.variances))
    if problem.family.is_normal:
        residual = problem.y - problem.offset - problem.x @ first_coef(problem)
        sd *= np.sqrt(np.mean(residual**2) / len(sd))
    mode = joint_mode(problem, sd, priors, tol=1e-2)
    for _ in range(_EM_STEPS):
        squares = np.add.reduceat(mode.effect**2 + mode.effect_sd**2, tree.level_start[:-1])
        variance = squares / tree.sizes
        if problem.family.is_normal:
            residual = problem.y - problem.predictor(mode.coef, mode.effect)
            used = mode.effect_information @ mode.variance.repeat(tree.sizes)
            variance = np.append(variance, residual @ residual / (len(residual) - used))
        sd = np.sqrt(variance)
        mode = joint_mode(problem, sd, priors, mode, tol=1e-2)
    return sd, mode


def _no_draw(method: str) -> ModelError:
    return ModelError(
        f"method={method!r} met a conditional distribution that has no finite mass or no spread, "
        "so the posterior is improper or nearly so. Give proper priors, such as "
        "prior=HalfStudentT() and coef_prior=Normal(), or simplify the model."
    )
