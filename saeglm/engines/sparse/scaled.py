"""The sparse sampler's chains for a normal outcome whose groups have residual sds of their own.

Given the ratios of those sds to the common one, the model is one of weighted rows, which `Chains`
samples. Given the residuals, the common sd and the degrees of freedom are drawn with the groups'
sds integrated out, and then those sds. A group's survey weight is a power on that integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln, ndtri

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
    """A sample's `noise` has the degrees of freedom, and then each group's relative sd."""

    def __init__(
        self, problem: Problem, priors: Priors, count: int, rng: np.random.Generator, bar: Any
    ) -> None:
        super().__init__(Posterior(problem.unscaled(), priors), count, rng, bar)
        grouping, rows = problem.scale_groups, np.arange(len(problem.y))
        assert grouping is not None
        self._group, self._power, self._form = grouping.rows, grouping.reach, priors.forms[-1]
        self._weight = problem.total_weight / self._power[self._group]
        self._counts = np.bincount(self._group, self._weight, grouping.size)
        parts = [
            sparse.csr_array((each.values + 0.0 * rows, (rows, each.rows)), (len(rows), each.size))
            for each in problem.groupings
        ]
        self._effect_design = sparse.hstack(parts, format="csr")

        self._streams, self._noise_width = rng.spawn(count), 1 + grouping.size
        self._latest = self.empty(1, self._effect_design.shape[1])
        self._latest.point[:] = self.posterior.coordinates.anchor
        self._latest.noise[:] = np.exp(rng.uniform(-0.3, 0.3, self._latest.noise.shape))
        self._latest.noise[:, 0, 0] = np.exp(rng.uniform(_LOW, _HIGH, count))

    def _choose_moves(self) -> None:
        super()._choose_moves()
        self.moves += 2  # They cost little beside the rest of an iteration.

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
        _, point, coef, effect, noise = latest = [part[number, 0] for part in self._latest]
        coordinates, share = self.posterior.coordinates, self._power * self._counts / weight.sum()
        coordinates = coordinates._replace(forms=coordinates.forms.copy())
        for iteration in span:
            # The kernel moves the rows' typical sd, on which the ratios have next to no bearing.
            typical = math.exp(share @ np.log(noise[1:]))
            self._chains[number].s[-1] = ndtri(
                1 / (1 + coordinates.anchor[-1] / point[-1] / typical)
            )
            coordinates.forms[-1, 1::2] = self._form[1::2] * typical**2
            sites = model.sites(y, 0 * y, weight * ((typical / noise[1:]) ** 2)[self._group])
            seed = rng.integers(2**64, dtype=np.uint64)
            self._advance(number, (sites, coordinates, once), self._latest, seed, range(1))
            residual = y - model.offset - model.x @ coef - self._effect_design @ effect
            point[-1], noise[0], noise[1:] = self._draw(
                rng, residual, point[-1] / typical, noise[0]
            )
            if (iteration + 1) % plan.thin == 0:
                for part, values in zip(sample, latest, strict=True):
                    part[number, iteration // plan.thin] = values[: part.shape[2]]

    def _draw(
        self, rng: np.random.Generator, residual: np.ndarray, sd: float, df: float
    ) -> tuple[float, float, np.ndarray]:
        """The next common `sd` and `df`, and the groups' relative sds."""
        counts, power = self._counts, self._power
        squares = np.bincount(self._group, self._weight * residual**2, len(counts))
        rise, rate, decay, knee = self._form
        # The log densities of the logs of the two parameters, each given the other.
        exponent, total = power * (df + counts) / 2, power @ counts

        def of_sd(log_sd: float) -> float:
            variance = math.exp(2 * log_sd)
            prior = (rise + 1) * log_sd - rate / variance - decay * math.log1p(variance / knee)
            return prior - total * log_sd - exponent @ np.log1p(squares / (df * variance))

        def of_df(log_df: float) -> float:
            if not _LOW < log_df < _HIGH:
                return -math.inf
            half = math.exp(log_df) / 2
            each = gammaln(half + counts / 2) - math.lgamma(half)
            each -= (half + counts / 2) * np.log1p(squares / (2 * half * sd**2))
            return power @ each - total * log_df / 2

        sd = math.exp(_slice(rng, of_sd, math.log(sd), 2 / math.sqrt(power.sum())))
        df = math.exp(_slice(rng, of_df, math.log(df), 2 * (_HIGH - _LOW)))
        return sd, df, np.sqrt((df + squares / sd**2) / rng.chisquare(df + counts))


def _slice(
    rng: np.random.Generator, log_density: Callable[[float], float], now: float, width: float
) -> float:
    """One step of Neal's (2003) slice sampler, within a window that is placed at random."""
    level, low = log_density(now) - rng.standard_exponential(), now - width * rng.random()
    high = low + width
    while log_density(trial := low + (high - low) * rng.random()) < level:
        low, high = (trial, high) if trial < now else (low, trial)
    return trial
