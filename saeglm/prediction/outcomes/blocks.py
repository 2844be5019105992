"""Gives a population's bins their draws, a block at a time. Private."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saeglm.core.way_back import WayBack
from saeglm.kernels.outcomes import Back, Block
from saeglm.population.bins import PEOPLE, SQUARES, Binning, Bins
from saeglm.population.cells import make_cells
from saeglm.prediction.simulator import Simulator

# The most runs times draws in a block, unless one domain needs more.
BLOCK_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Drawn:
    """One pass's draws, with each one's way back to the outcome's own scale."""

    simulator: Simulator
    binning: Binning
    way: WayBack
    back: Back

    def block(self, parts: Sequence[Bins]) -> Block:
        """The runs of the `parts`, one part after another."""
        simulator, lengths = self.simulator, [len(part.identity) for part in parts]
        effect, sd = np.empty((2, sum(lengths), simulator.width))
        hidden, shared = np.empty((2, len(parts), simulator.width))
        firsts = np.cumsum([0, *lengths])
        for at, (part, count) in enumerate(zip(parts, lengths, strict=True)):
            # A row with no covariates has its groups' effects for its predictor.
            x, own = np.zeros((count, len(simulator.coef))), firsts[at] + np.arange(count)
            cells = make_cells(x, np.zeros(count), np.ones((3, count)), part.places, own)
            for people in simulator.people(cells):
                effect[people.domain], sd[people.domain] = people.eta, people.sd
            variances = simulator.sd[part.places.hidden] ** 2
            hidden[at] = variances.sum(axis=0)
            shared[at] = simulator.group_sizes[part.places.hidden] @ variances
        run = np.concatenate([part.run + first for part, first in zip(parts, firsts, strict=False)])
        coef = np.column_stack([np.ones(simulator.count), simulator.draws.coef])
        return Block(
            x=np.ascontiguousarray(np.vstack([part.x for part in parts])),
            variance=np.concatenate([self.binning.variance(part) for part in parts]),
            people=np.concatenate([part.sums[:, PEOPLE] for part in parts]),
            squares=np.concatenate([part.sums[:, SQUARES] for part in parts]),
            starts=run.searchsorted(np.arange(firsts[-1] + 1)),
            effect=effect,
            sd=sd,
            part=np.arange(len(parts)).repeat(lengths),
            hidden=hidden,
            sharers=shared / np.maximum(hidden, 1e-300),
            coef=np.ascontiguousarray(coef),
        )

    def with_draws(self, simulator: Simulator, draws: slice) -> Drawn:
        """For a `simulator` of some of the draws. Only `back` follows them, and not `way`."""
        back = self.back._replace(values=self.back.values[draws], shapes=self.back.shapes[draws])
        return replace(self, simulator=simulator, back=back)
