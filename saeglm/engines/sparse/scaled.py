"""The sparse sampler's chains for a normal outcome whose groups have residual sds of their own.

Given those sds the model is one of known variances, which `Chains` samples. Given the residuals,
the common sd and the degrees of freedom are drawn with the groups' sds integrated out, and then
the groups' sds. A group's survey weight is a power on that integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import RANGES, Priors
from saeglm.core.problem import Problem
from saeglm.engines.sparse.chains import Chains, Sample
from saeglm.engines.sparse.posterior import Posterior
from saeglm.kernels.sparse_chain import Plan
from saeglm.kernels.threads import run_tasks

_LOW, _HIGH = np.log(RANGES["scale_df"])
# An iteration with less work than this is mostly Python's, which threads would only slow.
_THREADED_NANOSECONDS = 1e6


class ScaledChains(Chains):
    """A sample's `noise` has the common sd, the degrees of freedom, and each group's sd."""

    def __init__(
        self, problem: Problem, priors: Priors, count: int, rng: np.random.Generator, bar: Any
    ) -> None:
        common = Posterior(problem.unscaled(), priors)
        sd, rows = common.coordinates.anchor[-1], np.arange(len(problem.y))
        known = replace(problem, family=KnownVariance("identity", np.full(len(rows), sd**2)))
        posterior = Posterior(known, replace(priors, variances=priors.variances[:-1]))
        super().__init__(posterior, count, rng, bar)

        grouping = problem.scale_groups
        assert grouping is not None
        self._group, self._power, self._form = grouping.rows, grouping.reach, priors.forms[-1]
        self._weight = problem.total_weight / self._power[self._group]
        self._counts = np.bincount(self._group, self._weight, grouping.size)
        parts = [
            sparse.csr_array((each.values + 0.0 * rows, (rows, each.rows)), (len(rows), each.size))
            for each in problem.groupings
        ]
        self._effect_design = sparse.hstack(parts, format="csr")

        self._streams, self._noise_width = rng.spawn(count), 2 + grouping.size
        self._latest = self.empty(1, self._effect_design.shape[1])
        self._latest.noise[:] = sd * np.exp(rng.uniform(-0.3, 0.3, (count, 1, 1)))
        self._latest.noise[:, 0, 1] = np.exp(rng.uniform(_LOW, _HIGH, count))

    def _nanoseconds(self) -> float:
        return super()._nanoseconds() + 3e5 + 10 * self.posterior.model.x.size

    def _sweep(self, plan: Plan, sample: Sample, seeds: np.ndarray, span: range) -> None:
        work, chains = partial(self._iterate, plan, sample, span), range(len(seeds))
        if self._nanoseconds() > _THREADED_NANOSECONDS:
            run_tasks(work, chains)
        else:
            list(map(work, chains))

    def _iterate(self, plan: Plan, sample: Sample, span: range, number: int) -> None:
        model, rng, once = self.posterior.model, self._streams[number], plan._replace(thin=1)
        y, weight = model.problem.y, model.problem.total_weight
        _, _, coef, effect, noise = latest = [part[number, 0] for part in self._latest]
        for iteration in span:
            sites = model.sites(y, 0 * y, weight * (noise[2:] ** -2)[self._group])
            seed = rng.integers(2**64, dtype=np.uint64)
            self._advance(number, sites, once, self._latest, seed, range(1))
            residual = y - model.offset - model.x @ coef - self._effect_design @ effect
            self._draw_noise(rng, residual, noise)
            if (iteration + 1) % plan.thin == 0:
                for part, values in zip(sample, latest, strict=True):
                    part[number, iteration // plan.thin] = values[: part.shape[2]]

    def _draw_noise(
        self, rng: np.random.Generator, residual: np.ndarray, noise: np.ndarray
    ) -> None:
        counts, power = self._counts, self._power
        squares = np.bincount(self._group, self._weight * residual**2, len(counts))
        rise, rate, decay, knee = self._form
        # The log densities of the logs of the two parameters, each given the other.
        exponent, total = power * (noise[1] + counts) / 2, power @ counts

        def of_sd(log_sd: float) -> float:
            variance = math.exp(2 * log_sd)
            prior = (rise + 1) * log_sd - rate / variance - decay * math.log1p(variance / knee)
            return prior - total * log_sd - exponent @ np.log1p(squares / (noise[1] * variance))

        def of_df(log_df: float) -> float:
            if not _LOW < log_df < _HIGH:
                return -math.inf
            df = math.exp(log_df)
            half = (df + counts) / 2
            each = (
                gammaln(half) - math.lgamma(df / 2) - half * np.log1p(squares / noise[0] ** 2 / df)
            )
            return power @ each - total * log_df / 2

        noise[0] = math.exp(_slice(rng, of_sd, math.log(noise[0]), 2 / math.sqrt(power.sum())))
        noise[1] = math.exp(_slice(rng, of_df, math.log(noise[1]), 2 * (_HIGH - _LOW)))
        noise[2:] = np.sqrt((noise[1] * noise[0] ** 2 + squares) / rng.chisquare(noise[1] + counts))


def _slice(
    rng: np.random.Generator, log_density: Callable[[float], float], now: float, width: float
) -> float:
    """One step of Neal's (2003) slice sampler, within a window that is placed at random."""
    level, low = log_density(now) - rng.standard_exponential(), now - width * rng.random()
    high = low + width
    while log_density(trial := low + (high - low) * rng.random()) < level:
        low, high = (trial, high) if trial < now else (low, trial)
    return trial
