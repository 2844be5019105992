"""The state of a chain's Student t effects: see `kernels.student`.

An estimated df keeps its coordinate among the chain's parameters, but nothing depends on that.
"""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import RANGES
from saeglm.core.terms.student import student_of
from saeglm.engines.sparse.latent import LatentModel
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.latent import System
from saeglm.kernels.student import Tails


def start_tails(model: LatentModel, sites: System, rng: np.random.Generator) -> Tails | None:
    """With any df drawn from its prior. None if all the effects are normal."""
    layout, place, found, first = model.layout, np.zeros(model.size, np.int64), [], 0
    for term in model.problem.terms:
        if student := student_of(term):
            loading = [each.groups.start for each in layout.columns].index(first)
            column = layout.columns[loading]
            run = [each.row[0] for each in layout.prior].index(column.node[0])
            nodes = model.rank[column.node].astype(np.uint32)
            place[nodes] = sites.run_start[run] + np.arange(len(nodes))
            own = (student.df,) * 2 if student.df else RANGES["df"]
            found.append((loading, column.powers[:, 0].argmax(), own, nodes))
        first += term.size
    if not found:
        return None
    *columns, by_term = zip(*found, strict=True)
    loadings, scales, limits = map(np.array, columns)
    df = 1 / rng.uniform(*1 / limits.T[::-1])
    every = np.cumsum([0, *map(len, by_term)]), np.concatenate(by_term)
    rooms = np.empty((2, model.size, WIDTH))
    return Tails(loadings, scales, limits, df, *every, place, np.ones(model.size), *rooms)


def with_tails(sites: System, tails: Tails, anchor: np.ndarray) -> tuple[System, np.ndarray]:
    """Copies of the `sites` and of the coordinates' `anchor`, as a chain now has them."""
    amount, anchor = sites.amount.copy(), anchor.copy()
    amount[tails.place[tails.nodes]] *= tails.precision[tails.nodes]
    anchor[tails.scale] *= np.exp(-1 / tails.df)
    return sites._replace(amount=amount), anchor
