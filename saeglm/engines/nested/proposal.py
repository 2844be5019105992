"""A Student t proposal for the integrated posterior, its tuning, and its importance weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from saeglm.engines.nested.emulator import Emulator, emulate
from saeglm.engines.nested.integrated import IntegratedPosterior

# Sampling holds about this many numbers for each parameter of each draw.
COPIES = 10
# A small share of proposals has very heavy tails, which keeps the weights bounded.
_WIDE_SHARE, _WIDE_DF = 0.06, 3.0
_PILOT = 16
_BATCH = 512
_GOOD_EFFICIENCY = 0.7
_MOST_ROUNDS = 12
# The least chance that a proposal beyond the emulator's reach has of being evaluated.
_LEAST_CHANCE = 0.1


@dataclass(frozen=True, eq=False)
class Sample:
    """Points from a proposal, and the log of the posterior's density over the proposal's."""

    points: np.ndarray
    log_weight: np.ndarray

    def __add__(self, other: Sample) -> Sample:
        points = np.concatenate([self.points, other.points])
        return Sample(points, np.concatenate([self.log_weight, other.log_weight]))

    @cached_property
    def weight(self) -> np.ndarray:
        """The weights, adding up to one."""
        return special.softmax(self.log_weight)

    @property
    def efficiency(self) -> float:
        """The effective size as a share of the size."""
        return float(1 / (self.weight @ self.weight) / len(self.weight))

    def resample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """How often each point is among `count` equally weighted draws: systematic resampling."""
        running = np.cumsum(self.weight)
        ends = np.floor(running / running[-1] * count + rng.random()).astype(np.int64)
        return np.diff(ends, prepend=0)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A multivariate Student t, with scale matrix ``root @ root.T`` and a few wide draws.

    An `emulator` of the posterior comes with the proposal that standardises its coordinates.
    """

    centre: np.ndarray
    root: np.ndarray
    emulator: tuple[Emulator, Proposal] | None = None

    @property
    def _df(self) -> np.ndarray:
        # The cost of t tails for a normal target depends on the degrees of freedom per dimension.
        return np.array([max(12.0, 5.0 * len(self.centre)), _WIDE_DF])

    def standardise(self, points: np.ndarray) -> np.ndarray:
        """The points in units of the scale matrix, about the centre."""
        return linalg.solve_triangular(self.root, (points - self.centre).T, lower=True).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density, up to a constant."""
        df, half = self._df, len(self.centre) / 2
        height = special.gammaln(df / 2 + half) - special.gammaln(df / 2) - half * np.log(df)
        radius = (self.standardise(points) ** 2).sum(axis=1, keepdims=True)
        parts = height - (df / 2 + half) * np.log1p(radius / df)
        return np.logaddexp(*(parts + np.log([1 - _WIDE_SHARE, _WIDE_SHARE])).T)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points."""
        df = self._df[(rng.random(count) < _WIDE_SHARE).astype(int)]
        z = rng.standard_normal((count, len(self.centre)))
        return self.centre + z * np.sqrt(df / rng.chisquare(df))[:, None] @ self.root.T

    def sample(
        self, posterior: IntegratedPosterior, rng: np.random.Generator, count: int, bar: Any
    ) -> Sample:
        """Independent draws with their weights. `bar` is moved on by `count`."""
        points, log_weight, unknown = self.draw(rng, count), np.zeros(count), np.arange(count)
        own = self.log_density(points)
        if self.emulator:
            guess, far = self.emulator[0](self.emulator[1].standardise(points))
            # Most distant points have next to no weight. Russian roulette drops them without bias.
            share = np.exp(guess - own - np.median(guess - own))
            chance = np.clip(2 * share, _LEAST_CHANCE, 1)
            kept = far & (rng.random(count) < chance)
            log_weight = np.where(kept, -np.log(chance), np.where(far, -np.inf, guess))
            unknown = np.flatnonzero(kept)
        bar.update(count - len(unknown))
        # Distant points need more Newton steps, and a block of lanes waits for its slowest.
        unknown = unknown[np.argsort(-own[unknown])]
        for batch in np.split(unknown, range(_BATCH, len(unknown), _BATCH)):
            log_weight[batch] += posterior.log_density(points[batch])
            bar.update(len(batch))
        return Sample(points, log_weight - own)

    def emulated(
        self, posterior: IntegratedPosterior, rng: np.random.Generator, most: int
    ) -> Proposal | None:
        """A proposal tuned to an emulator, if one can be had from `most` exact values."""
        size, scales = len(self.centre), posterior.scales

        def log_density(z: np.ndarray) -> np.ndarray:
            return posterior.log_density(self.centre + z @ self.root.T)

        emulator = emulate(log_density, (most, size), scales, posterior.tolerance, rng.spawn(1)[0])
        if emulator is None:
            return None
        points = self.draw(rng, 128 * size)
        trial = Sample(points, emulator(self.standardise(points))[0] - self.log_density(points))
        return replace(self.adapted(trial, scales), emulator=(emulator, self))

    def adapted(self, sample: Sample, scales: int) -> Proposal:
        """The proposal moved towards the sample's moments, as far as they can be trusted."""
        size, power, weight = len(self.centre), 1.0, sample.weight
        while 1 / (weight @ weight) < 0.15 * len(weight) and power > 1e-3:
            power *= 0.7  # A few points carry all the weight: aim for part of the way.
            weight = special.softmax(power * sample.log_weight)
        z, noise = self.standardise(sample.points), weight @ weight
        mean = weight @ z
        change = (z - mean).T * weight @ (z - mean) - np.eye(size)
        # The coefficients' block has many entries, and most of what they show is noise. Keep its
        # overall scale, and shrink the rest as James and Stein do.
        block = change[:-scales, :-scales]
        rest = block - np.trace(block) / len(block) * np.eye(len(block))
        block -= rest * min(1, noise * (block.size + len(block)) / ((rest**2).sum() + 1e-12))
        values, vectors = np.linalg.eigh(np.eye(size) + change)
        root = self.root @ vectors * np.sqrt(np.maximum(values, 0.2))
        return Proposal(self.centre + self.root @ mean, np.linalg.cholesky(root @ root.T))


def tune(
    posterior: IntegratedPosterior, rng: np.random.Generator, bar: Any, emulating: int = 0
) -> tuple[Proposal, Sample | None]:
    """A good proposal, and the trial sample if the normal approximation already gave one.

    Up to `emulating` exact values are first spent on an emulator.
    """
    size = len(posterior.centre)
    posterior.settle(rng.standard_normal((_PILOT, size)))
    proposal = Proposal(posterior.centre, np.linalg.cholesky(posterior.covariance))
    if emulated := proposal.emulated(posterior, rng, emulating):
        return emulated, None
    count, best, best_efficiency, stalled = max(256, 32 * size), proposal, 0.0, 0
    for attempt in range(_MOST_ROUNDS):
        sample = proposal.sample(posterior, rng, count, bar)
        if attempt == 0 and sample.efficiency >= _GOOD_EFFICIENCY:
            return proposal, sample
        if bar.total is not None:
            bar.total += count
        stalled = 0 if sample.efficiency > 1.1 * best_efficiency else stalled + 1
        if sample.efficiency > best_efficiency:
            best, best_efficiency = proposal, sample.efficiency
        typical = sample.points.repeat(sample.resample(rng, 3 * _PILOT), axis=0)
        if sample.efficiency > 0.05 and posterior.refine(typical) > 0.1:
            best_efficiency *= 0.8  # The target has moved a little.
        if sample.efficiency >= _GOOD_EFFICIENCY or (stalled >= 2 and best_efficiency > 0.2):
            break
        proposal = proposal.adapted(sample, posterior.scales)
    return best, None


def pareto_k(log_weight: np.ndarray) -> float:
    """The weights' tail index (Vehtari and others, 2024), by Zhang and Stephens' (2009) estimate.

    arviz-stats has this too, but importing it takes longer than a whole default fit.
    """
    count = int(min(len(log_weight) / 5, 3 * np.sqrt(len(log_weight))))
    largest = np.exp(np.sort(log_weight)[-count - 1 :] - log_weight.max())
    excess = np.maximum(largest[1:] - largest[0], 1e-300)
    points = 30 + int(np.sqrt(count))
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rate = 1 / excess[-1] + spacing / (3 * excess[int(count / 4 + 0.5) - 1])
    shape = np.log1p(-np.outer(rate, excess)).mean(axis=1)
    rate = special.softmax(count * (np.log(-rate / shape) - shape - 1)) @ rate
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))
