"""Sums a census over its nodes, in the domains where that is quicker and accurate. Private."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from saeglm.core.curves import Curve
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import row_blocks, run_tasks
from saeglm.population.cells import make_cells
from saeglm.population.linking import Layout
from saeglm.prediction.nodes import ALONE, ROWS, SKETCH, WHOLE, Grid, Nodes
from saeglm.prediction.simulator import Simulator

# A domain needs this many rows, and this many for each node, which costs more than a row.
_FEWEST_ROWS, _ROWS_PER_NODE = 100, 3
# The noise of a total can stand for new groups' effects if it is spread over this many of them.
_FEWEST_GROUPS = 10
# Groups of this many rows are worth nodes of their own.
_LARGE_GROUP = 40
# The error allowed in any draw, in posterior sd; and the share of it that the probes may show.
_ALLOWED_ERROR, _SHOWN = 0.05, 0.3


def add_nodes(
    nodes: Nodes,
    grid: Grid,
    layout: Layout,
    simulator: Simulator,
    tables: list[np.ndarray],
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the empty `rows` of the mean and variance `tables`, which are those of the domains.

    The nodes are used up. Returns which domains are done, and which of the rest may gain from
    nodes for each group.
    """
    done, is_large = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=bool)
    if nodes.rows is None:
        return done, is_large
    figures, domain = nodes.figures, nodes.rows.domain
    cost = _ROWS_PER_NODE * np.bincount(domain, minlength=len(rows)) + 2 * figures[:, WHOLE]
    done, inflation = figures[:, ROWS] >= np.maximum(cost, _FEWEST_ROWS), np.ones(len(rows))
    if grid.sd is not None:
        squares, alone = figures[:, SKETCH:], figures[:, ALONE]
        squares **= 2
        together = squares.sum(axis=1)
        done &= together**2 >= _FEWEST_GROUPS * np.einsum("ij,ij->i", squares, squares)
        size = np.divide(together, alone, out=np.ones(len(rows)), where=alone > 0)
        is_large = (size >= _LARGE_GROUP) | (figures[:, WHOLE] > 2 * _LARGE_GROUP)
        is_large &= ~done & (figures[:, ROWS] >= _FEWEST_ROWS)
        # The variance between hidden groups is then that of these and of any others.
        variances = np.median(simulator.unseen, axis=0) ** 2
        own = variances[layout.area.first + layout.depth - 1]
        shared = (simulator.group_sizes * variances)[nodes.rows.places.hidden].sum()
        inflation += (size - 1) * own / max(shared, 1e-300)
        del squares
    nodes.figures = figures = np.empty((0, 0))

    (mean, variance), error = tables, np.zeros((2, len(tables[0]), WIDTH))
    for part in nodes.whole:
        if (used := done[part.domain]).any():
            simulator.predictor(make_cells(*part.take(used)), rows).add_moments(mean, variance)
    if (used := done[domain]).any():
        cells, nodes.rows = make_cells(*nodes.rows.take(used)), None
        domain, weights = cells.domain.repeat(np.diff(cells.run_rows)[:, 0]), cells.multiplier
        # A group shares its effect, but not its rows' own dispersion, so that needs two passes.
        weights[:, 2] *= inflation[domain] if simulator.dispersion is None else 1
        first, *others = (np.bincount(domain, values) for values in weights.T[:3])
        ratios = (np.array(others) / first.clip(1e-300)).T[domain]
        cells = replace(cells, multiplier=(weights := np.hstack([weights, ratios])))
        tilted = replace(simulator, tilts=simulator.padded(grid.tilts))
        tilted.predictor(cells, rows).add_moments(mean, variance)
        if simulator.dispersion is not None and (inflation != 1).any():
            more = replace(cells, multiplier=weights.copy())
            more.multiplier[:, [1, -2]] = 0
            more.multiplier[:, [2, -1]] *= inflation[domain, None] - 1
            replace(tilted, dispersion=None).predictor(more, rows).add_moments(0 * mean, variance)
        # The probes' weights less their whole ones give the error, at the first draws' effects.
        probing = np.zeros((weights.shape[1] - 5, WIDTH))
        probing[: len(grid.tilts), : len(grid.chosen)] = grid.tilts[:, grid.chosen]
        probing[-len(grid.chosen) :] = -np.eye(len(grid.chosen), WIDTH)
        weights[:, 1:3] = weights[:, :1] * ratios
        replace(simulator, tilts=probing).predictor(cells, rows).add_moments(*error)
        error[..., len(grid.chosen) :] = 0

    def check(block: slice) -> None:
        own = rows[block][done[block]]
        means, variances = mean[own, : simulator.count], variance[own, : simulator.count]
        is_close = _is_close(simulator.curve, means, variances, np.abs(error[:, own]))
        mean[own[~is_close]] = variance[own[~is_close]] = 0
        done[block][done[block].copy()] = is_close

    run_tasks(check, row_blocks((len(rows), simulator.width)))
    return done, is_large


@np.errstate(all="ignore")
def _is_close(
    curve: Curve, mean: np.ndarray, variance: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """By domain, whether the probes' `error` in the mean and in the variance is small enough."""
    allowed = _ALLOWED_ERROR * np.sqrt(mean.var(axis=1) + variance.mean(axis=1))
    probed = np.arange(WIDTH).clip(max=mean.shape[1] - 1)
    # An error that is in proportion to the figure is largest in the draw where that is.
    in_noise = (error[1] / (2 * variance[:, probed] + 1e-300)).max(axis=1)
    worst = [error[0].max(axis=1) / _SHOWN, in_noise * np.sqrt(variance.max(axis=1))]
    if curve.has_heavy_tail:
        worst.append((error[0] / (mean[:, probed] + 1e-300)).max(axis=1) * mean.max(axis=1))
    is_possible = (variance.min(axis=1) >= 0) & (mean.min(axis=1) >= curve.bounds[0])
    return is_possible & (np.max(worst, axis=0) <= allowed)
