"""Fills areas with copies of donors, in every draw, by a Bayesian bootstrap. Private."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from saeglm.kernels.census_bootstrap import add_households
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks
from saeglm.population.donor_covariates import DonorCovariates
from saeglm.population.donors import Donors, Mixture, running
from saeglm.population.linking import Layout, Places, combine
from saeglm.prediction.simulator import Simulator, Sums

# A larger area is scaled up from this many copies, or from this many for each of its own donors.
# That adds about a twenty-fifth to its variance.
_ENOUGH, _ENOUGH_PER_DONOR = 1000, 25


def enough_copies(wanted: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """How many donors to copy into areas that lack `wanted`, and have `surveyed` of their own."""
    most = np.maximum(_ENOUGH, _ENOUGH_PER_DONOR * surveyed)
    return np.minimum(np.ceil(wanted - 1e-9), most).astype(np.int64)


@dataclass(eq=False)
class Filling:
    """The copies that go into A areas. They are summed in R parts: by area, or one by one.

    Attributes
    ----------
    places : Places
    copies : (A,) int
    domain : (R,) int
    size : (R,) float
        The size to which a part is scaled; or, if `size_varies`, the factor by which it is.
    """

    layout: Layout
    donors: Donors
    covariates: DonorCovariates
    places: Places
    copies: np.ndarray
    domain: np.ndarray
    size: np.ndarray
    size_varies: bool = False
    one_by_one: bool = False
    _mixture: Mixture | None = field(default=None, init=False)

    def add(self, simulator: Simulator, sums: Sums) -> None:
        """Add the copies' means, variances and sizes to `sums`."""
        each = simulator.choices or (simulator,)
        # Every pass must choose the same donors, so only the first one's coefficients count.
        if self._mixture is None:
            exposure = self.donors.amount / self.donors.trials
            coefs = (np.append(np.median(one.coef, axis=1), 1) for one in each)
            predictor = max(
                (self.covariates.alike @ b - np.log(exposure) for b in coefs), key=np.var
            )
            own = self.donors.numbered(self.places.group)
            self._mixture = self.donors.mixture(own, predictor, self.size_varies)
        spreads = simulator.integration(np.zeros(len(simulator.sd), dtype=bool))[0]
        # The copies' effects are always drawn.
        batches = (replace(one, integrate=False).batches(self.places) for one in each)
        for parts in zip(*batches, strict=True):
            (batch, known, *_), effects = parts[0], np.array([part[2] for part in parts])
            work = partial(self._add, simulator, sums, spreads, batch, known, effects)
            run_tasks(work, range(0, simulator.width, WIDTH))

    def _add(
        self,
        simulator: Simulator,
        sums: Sums,
        spreads: np.ndarray,
        batch: slice,
        known: np.ndarray,
        effects: np.ndarray,
        first_draw: int,
    ) -> None:
        """Fill a batch of areas in `WIDTH` draws."""
        donors, covariates, mixture = self.donors, self.covariates, self._mixture
        assert mixture is not None
        draws, copies = slice(first_draw, first_draw + WIDTH), self.copies[batch]
        each = simulator.choices or (simulator,)
        coef = np.array([np.vstack([one.coef[:, draws], np.ones(WIDTH)]) for one in each])
        sd = np.array([one.sd for one in each])
        fixed = np.zeros((len(each), len(covariates.rows), WIDTH, len(donors.number) + WIDTH))
        fixed[..., :-WIDTH] = np.einsum("jpd,knp->jkdn", coef, covariates.rows)
        # The whole survey's donors are a sample too. Its top groups get weights that areas share.
        rng = np.random.default_rng([simulator.key, first_draw])
        luck = rng.exponential(size=(WIDTH, donors.groups[0, -1] + 1)) + 1e-6
        parts = self.copies if self.one_by_one else np.ones_like(self.copies)
        start = running(parts)
        added = np.zeros((len(sums.tables) + 1, parts[batch].sum(), WIDTH))
        longest = copies.max() + WIDTH
        add_households(
            simulator.curve.kernel,
            fixed.reshape(len(each), -1, fixed.shape[-1]),
            np.ascontiguousarray(covariates.loading[batch]),
            np.ascontiguousarray(np.einsum("ap,jpd->jad", covariates.own[batch], coef)),
            np.pad(donors.trials, (0, WIDTH)),
            np.pad(self.layout.design.problem.trials, (0, WIDTH)),
            donors.start,
            donors.size,
            np.ascontiguousarray(running(luck[:, donors.groups[0]] * donors.weight)),
            mixture.pool[batch],
            mixture.bounds[batch],
            mixture.concentration[batch],
            copies,
            simulator.keyed(combine(self.places.identity[-1, batch], 0)),
            known,
            np.array([one.keyed(self.places.take(batch).new) for one in each]),
            start[batch] - start[batch.start],
            int(self.one_by_one),
            sd,
            np.sqrt((sd[:, self.places.hidden] ** 2).sum(axis=1)),
            effects,
            spreads,
            first_draw,
            np.empty(longest, dtype=np.int64),
            np.empty(len(donors.weight) + 1, dtype=np.int64),
            np.empty((1 + len(each), longest)),
            added,
        )
        rows = slice(start[batch.start], start[batch.stop])
        size = self.size[rows, None]
        if self.size_varies:
            size = added[-1] * size
            size = size if self.layout.design.exposure is not None else np.rint(size)
        added[:-1] *= size / np.maximum(added[-1], 1e-300)
        added[-1] = size
        for table, values in zip((*sums.tables, sums.size), added, strict=True):
            assert table is not None
            if self.one_by_one:
                table[self.domain[rows], draws] += values
            else:
                np.add.at(table[:, draws], self.domain[rows], values)
