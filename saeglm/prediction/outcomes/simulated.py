"""Quantiles, inequality and the user's own figures, from each domain's simulated people. Private.

A domain's random numbers depend on its identity and its bins alone, and so not on the order of the
rows, the chunks or the threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from saeglm.core.targets import Custom, Gini, Measure, Quantile, QuintileShare, Theil
from saeglm.errors import InputError, InputTypeError
from saeglm.kernels import outcomes
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks
from saeglm.population.bins import Bins
from saeglm.population.cells import Observed
from saeglm.prediction.outcomes.blocks import BLOCK_CELLS, Drawn

_KINDS = {
    Quantile: outcomes.QUANTILE,
    Gini: outcomes.GINI,
    QuintileShare: outcomes.QUINTILE_SHARE,
    Theil: outcomes.THEIL,
}
# People times draws: in the arrays that are sorted, which should stay in the cache, and in a task.
_CELLS_AT_ONCE, _CELLS_PER_TASK = 1 << 15, 1 << 21
_MOST_CUSTOM = 20_000_000


def runs_by_domain(parts: Sequence[Bins], domains: np.ndarray) -> np.ndarray:
    """(parts, K + 1): where the runs of each of the sorted `domains` start, and where they end."""
    starts = [np.append(part.domain.searchsorted(domains), len(part.domain)) for part in parts]
    return np.array(starts, np.int64).reshape(len(parts), len(domains) + 1)


def simulate(
    drawn: Drawn,
    parts: Sequence[Bins],
    targets: Sequence[Measure],
    domains: np.ndarray,
    seen: Observed,
    keys: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found`, (Q, K, D). `seen` is `at` the `domains`, which have these random `keys`."""
    count, order = drawn.simulator.count, domains.argsort()
    starts = runs_by_domain(parts, domains[order])
    # A user's function may well ignore weights that it takes to be ones, so it gets everybody.
    is_custom = any(isinstance(target, Custom) for target in targets)
    most = 2**60 if is_custom else 2 * outcomes.CROWD_NODES
    batch = starts.sum(axis=0)[:-1] // max(1, BLOCK_CELLS // count)
    for chosen in np.split(np.arange(len(order)), np.flatnonzero(np.diff(batch)) + 1):
        own = starts[:, chosen[0] : chosen[-1] + 2]
        has_runs = own[:, -1] > own[:, 0]
        here = [p.of_runs(a, b) for p, (a, b) in zip(parts, own[:, [0, -1]], strict=True) if b > a]
        own = own[has_runs] - own[has_runs, :1]
        own += (own[:, -1].cumsum() - own[:, -1])[:, None]
        block: Any = drawn.block(here) if here else None  # Or else everyone was observed.
        units, before = np.zeros(0, np.int64), np.zeros(1, np.int64)
        if here:
            units = np.rint(block.people**2 / block.squares).clip(1, 2**60).astype(np.int64)
            columns = np.where(units > most, outcomes.CROWD_NODES, units)
            before = np.append(0, columns.cumsum())[block.starts]
        tasks = []
        for at, domain in enumerate(order[chosen]):
            runs = np.concatenate([units[:0], *map(np.arange, own[:, at], own[:, at + 1])])
            width = int((before[runs + 1] - before[runs]).sum())
            if is_custom and width > _MOST_CUSTOM:
                raise InputError(
                    f"A Custom indicator gets every row of an area, and one area has {width:,}. "
                    f"The limit is {_MOST_CUSTOM:,}. Choose a finer by=, or a built-in indicator."
                )
            fill = partial(outcomes.simulate, block, drawn.back, runs, units, most, keys[domain])
            inputs = targets, fill, width, seen.within(slice(domain, domain + 1))
            step = max(1, _CELLS_PER_TASK // width) if width else count
            tasks += [
                (*inputs, first, found[:, domain, first : first + step])
                for first in range(0, count, step)
            ]
        run_tasks(lambda task: _measure(*task), tasks)


def _measure(
    targets: Sequence[Measure],
    fill: partial,
    width: int,
    seen: Observed,
    first: int,
    found: np.ndarray,
) -> None:
    """Fill `found`, (Q, draws from `first`), for a domain with `width` simulated values."""
    size, count = width + len(seen.y), found.shape[1] if width else 1
    y, weight, packed = np.empty((3, min(count, max(1, _CELLS_AT_ONCE // size)), size))
    y[:, width:], weight[:, width:] = seen.y, seen.members
    mask, work = np.uint64(2 ** size.bit_length() - 1), np.zeros((5, width + WIDTH))
    kind = np.array([next((_KINDS[k] for k in _KINDS if isinstance(t, k)), -1) for t in targets])
    level = np.array([getattr(target, "level", 0) for target in targets], float)
    for start in range(0, count, len(y)):
        y, weight, packed = (each[: count - start] for each in (y, weight, packed))
        values = np.empty((len(targets), len(y)))
        if width:
            fill(first + start, width, y, weight, work)
        if kind.max() >= 0:
            # Sorting numbers that carry their columns in their last bits beats an argsort.
            outcomes.label(y.view(np.uint64), mask, packed.view(np.uint64))
            packed.sort(axis=1)
            outcomes.measure(packed.view(np.uint64), mask, y, weight, kind, level, values)
        for at, target in enumerate(targets):
            if isinstance(target, Custom):
                values[at] = list(map(partial(_called, target), y, weight))
        found[:, slice(start, start + len(y)) if width else slice(None)] = values


def _called(target: Custom, y: np.ndarray, weight: np.ndarray) -> float:
    value = target.function(y.copy(), weight.copy())
    if not isinstance(value, Real | np.bool_):
        raise InputTypeError(
            f"The function of {target.key!r} must return one number for an area, and it returned "
            f"a value of type {type(value).__name__}."
        )
    return float(value)
