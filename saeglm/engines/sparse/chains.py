"""The sparse sampler's chains: running them side by side, and tuning them together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from saeglm.engines.sparse.posterior import Posterior
from saeglm.engines.sparse.tails import start_tails, with_tails
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.latent import System
from saeglm.kernels.sparse_chain import (
    FARTHEST,
    MOST_STEPS,
    NOISE,
    PARAMETERS,
    QUARTER_TURN,
    WIDEST_STRIDE,
    Chain,
    Coordinates,
    Kept,
    Plan,
    Scratch,
    advance,
)
from saeglm.kernels.threads import run_tasks

_NANOSECONDS_A_CALL = 4e8  # Ctrl-C gets through between calls, and each begins with a factor.
# The parameters are moved until they have forgotten about this much, in each iteration.
_FORGETTING = 0.6
Given = tuple[System, Coordinates, Plan]


class Sample(NamedTuple):
    """Draws, with the axes (chain, draw, ...). See `Kept`, and for `noise`, `ScaledChains`."""

    s: np.ndarray
    point: np.ndarray
    coef: np.ndarray
    effect: np.ndarray
    noise: np.ndarray


class Chains:
    """`count` chains, started well beyond the spread of the posterior's first guess.

    Attributes
    ----------
    acceptance : (2,) float
        Of each kind of move, in the last run.
    """

    _noise_width = 0

    def __init__(
        self, posterior: Posterior, count: int, rng: np.random.Generator, bar: Any
    ) -> None:
        self.posterior, self._rng, self._bar = posterior, rng, bar
        self._centre, self._covariance, self.moves = posterior.centre, posterior.covariance, 2
        model, columns = posterior.model, posterior.model.layout.columns
        self._chains, width = [], posterior.rows.predictors
        for _ in range(count):
            s = self._centre + np.linalg.cholesky(self._covariance) @ rng.uniform(
                -2, 2, len(self._centre)
            )
            z = 0.5 * rng.standard_normal(model.size + -model.size % WIDTH)
            tuning = np.log([QUARTER_TURN / 3, QUARTER_TURN])
            sums = np.zeros((width * (2 + width), posterior.rows.table.shape[1]))
            self._chains.append(
                Chain(s.clip(1 - FARTHEST, FARTHEST - 1), z, tuning, np.zeros((2, 3)), sums)
            )
        self._tails = [start_tails(model, posterior.sites, rng) for _ in range(count)]
        entries = [np.column_stack([np.r_[c.groups], model.rank[c.node]]) for c in columns]
        self._loadings = (
            np.cumsum([0, *map(len, entries)]).astype(np.uint32),
            np.concatenate(entries).astype(np.uint32),
            np.concatenate([each.value for each in columns]),
        )

    @property
    def steps(self) -> int:
        """The Hamiltonian steps of an iteration."""
        longest = np.exp(self._chains[0].tuning[NOISE])
        return int(min(np.ceil(QUARTER_TURN / longest - 1e-9), MOST_STEPS))

    def empty(self, draws: int, groups: int = 0) -> Sample:
        """Room for `draws` of each chain, with the effects of all `groups` or of none."""
        shape, k, p = (
            (len(self._chains), draws),
            len(self._centre),
            len(self.posterior.model.origin),
        )
        s, point, coef, noise = (np.empty((*shape, n)) for n in (k, k, p, self._noise_width))
        return Sample(s, point, coef, np.empty((*shape, groups), np.float32), noise)

    def run(self, sample: Sample, first: int = 0, thin: int = 1, adapts: bool = False) -> None:
        """Fill `sample` from the draw `first` on, with every `thin`-th iteration."""
        begin, last = first * thin, sample.s.shape[1] * thin
        plan = Plan(self._centre, np.linalg.cholesky(self._covariance), self.moves, adapts, thin)
        seeds = self._rng.integers(2**64, size=len(self._chains), dtype=np.uint64)
        for chain in self._chains:
            chain.tally[:], chain.sums[:] = 0, 0
        self._bar.total = max(self._bar.total, self._bar.n + last - begin)
        while begin < last:
            end = min(begin + max(1, int(_NANOSECONDS_A_CALL / self._nanoseconds())), last)
            self._sweep(plan, sample, seeds, range(begin, end))
            self._bar.update(end - begin)
            begin = end
        made, chances, tuning = np.sum([chain.tally for chain in self._chains], axis=0).T
        self.acceptance, self._tuning = np.array([chances, tuning]) / np.maximum(made, 1)

    def _nanoseconds(self) -> float:
        """Roughly what an iteration of one chain takes."""
        factor, gradient = self.posterior.nanoseconds()
        return self.moves * (factor + gradient) + (self.steps + 2) * gradient

    def _sweep(self, plan: Plan, sample: Sample, seeds: np.ndarray, span: range) -> None:
        """Take every chain through the iterations in `span`."""
        given = self.posterior.sites, self.posterior.coordinates, plan
        run_tasks(lambda n: self._advance(n, given, sample, seeds[n], span), range(len(seeds)))

    def _advance(
        self, number: int, given: Given, sample: Sample, seed: np.uint64, span: range
    ) -> None:
        posterior, chain = self.posterior, self._chains[number]
        (sites, coordinates, plan), tails = given, self._tails[number]
        if tails is not None:
            sites, anchor = with_tails(sites, tails, coordinates.anchor)
            coordinates = coordinates._replace(anchor=anchor)
        shared = posterior.model.pattern, sites, posterior.rows, posterior.leaves, tails
        kept = Kept._make([*(x[number] for x in sample[:-1]), *self._loadings])
        rooms = posterior.factored(), posterior.factored(), posterior.room()
        scratch = Scratch(
            np.empty((3, len(chain.s))), np.zeros((3, len(chain.z))), posterior.work()
        )
        inputs = *shared, coordinates, plan, chain, kept, *rooms, scratch
        advance(*inputs, seed, span.start, span.stop)

    def learn(self, iterations: int) -> float:
        """Run, and fit the sites and the proposal to the draws. Returns their effective number."""
        self.run(sample := self.empty(iterations), adapts=True)
        posterior, k = self.posterior, len(self._centre)
        if not posterior.model.problem.family.is_normal:
            means = np.mean([chain.sums for chain in self._chains], axis=0) / iterations
            count, width = len(posterior.model.rows), posterior.rows.predictors
            posterior.set_sites(*map(np.ravel, np.split(means[:, :count], [width, 2 * width])))
        s = sample.s[:, iterations // 8 :]
        self._centre, count = s.mean(axis=(0, 1)), s[..., 0].size
        gaps = (s - self._centre).reshape(count, k)
        jumps = (np.diff(s, axis=1) ** 2).mean(axis=(0, 1)) / np.maximum(gaps.var(axis=0), 1e-300)
        effective = count * jumps.min() / max(4 - jumps.min(), 2)  # That of an autoregression
        share = effective / (effective + 2 * k + 4)
        self._covariance = share * gaps.T @ gaps / count + (1 - share) * self._covariance
        self._choose_moves()
        return effective

    def settle(self, iterations: int) -> None:
        """Run at the last sites and proposal, and fix the step sizes."""
        if iterations:
            self.run(self.empty(iterations), adapts=True)
            self._choose_moves()

    def _choose_moves(self) -> None:
        # The stride's running mean lies below the widest even when that one serves.
        if self._tuning[PARAMETERS] > np.log(0.85 * WIDEST_STRIDE):
            self._tuning[PARAMETERS] = np.log(WIDEST_STRIDE)
        for chain in self._chains:
            chain.tuning[:] = self._tuning
        forgets = self.acceptance[PARAMETERS] * (1 - np.cos(np.exp(self._tuning[PARAMETERS])))
        most = 1 + len(self._centre)
        if self.posterior.model.problem.family.is_normal:
            most *= 4
        # The sites do not follow a family's parameters, so a move of those achieves less.
        wanted = _FORGETTING * (2 if self.posterior.rows.shape.width else 1)
        self.moves = int(min(np.ceil(wanted / max(forgets, 1e-9)), most))
