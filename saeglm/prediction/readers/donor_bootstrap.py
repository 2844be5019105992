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
        # Every pass must choose the same donors, so only the first one's coefficients count.
        if self._mixture is None:
            exposure = self.donors.amount / self.donors.trials
            coef = np.append(np.median(simulator.coef, axis=1), 1)
            predictor = self.covariates.alike @ coef - np.log(exposure)
            own = self.donors.numbered(self.places.group)
            self._mixture = self.donors.mixture(own, predictor, self.size_varies)
        spreads = simulator.integration(np.zeros(len(simulator.sd), dtype=bool))[0]
        # The copies' effects are always drawn.
        for batch, known, effects, _ in replace(simulator, integrate=False).batches(self.places):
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
        coef = np.vstack([simulator.coef[:, draws], np.ones(WIDTH)])
        fixed = np.zeros((len(covariates.rows), WIDTH, len(donors.number) + WIDTH))
        fixed[..., :-WIDTH] = np.einsum("pd,knp->kdn", coef, covariates.rows)
        # The whole survey's donors are a sample too. Its top groups get weights that areas share.
        rng = np.random.default_rng([simulator.key, first_draw])
        luck = rng.exponential(size=(WIDTH, donors.groups[0, -1] + 1)) + 1e-6
        parts = self.copies if self.one_by_one else np.ones_like(self.copies)
        start = running(parts)
        added = np.zeros((3, parts[batch].sum(), WIDTH))
        longest = copies.max() + WIDTH
        add_households(
            simulator.curve.kernel,
            fixed.reshape(-1, fixed.shape[2]),
            np.ascontiguousarray(covariates.loading[batch]),
            np.ascontiguousarray(np.einsum("ap,pd->ad", covariates.own[batch], coef)),
            np.pad(donors.trials, (0, WIDTH)),
            donors.start,
            donors.size,
            np.ascontiguousarray(running(luck[:, donors.groups[0]] * donors.weight)),
            mixture.pool[batch],
            mixture.bounds[batch],
            mixture.concentration[batch],
            copies,
            simulator.keyed(combine(self.places.identity[-1, batch], 0)),
            known,
            simulator.keyed(self.places.take(batch).new),
            start[batch] - start[batch.start],
            int(self.one_by_one),
            simulator.sd,
            np.sqrt((simulator.sd[self.places.hidden] ** 2).sum(axis=0)),
            effects,
            spreads,
            first_draw,
            np.empty(longest, dtype=np.int64),
            np.empty(len(donors.weight) + 1, dtype=np.int64),
            np.empty((2, longest)),
            added,
        )
        rows = slice(start[batch.start], start[batch.stop])
        size = self.size[rows, None]
        if self.size_varies:
            size = added[2] * size
            size = size if self.layout.design.exposure is not None else np.rint(size)
        added[:2] *= size / np.maximum(added[2], 1e-300)
        added[2] = size
        for table, values in zip((*sums.tables, sums.size), added, strict=True):
            assert table is not None
            if self.one_by_one:
                table[self.domain[rows], draws] += values
            else:
                np.add.at(table[:, draws], self.domain[rows], values)
