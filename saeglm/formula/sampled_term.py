"""Finds, among several terms, the chain of sampling units down which the survey weights go."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeglm.core.terms.temporal import Temporal
from saeglm.formula.effects import Chain, Effects
from saeglm.formula.nesting import compact, count_groups, lie_within
from saeglm.formula.weights import level_of

# Terms that explain this much less of the weights' variance than the best are as good as it is.
_CLOSE = 0.1


def choose_sampled_term(
    chains: Sequence[Chain],
    survey_weights: object,
    final: np.ndarray,
    clusters: Sequence[np.ndarray],
) -> int:
    """The term that the user or the design names; failing that, the one that the weights follow.

    Among equals it is the one with the most groups. The order of the formula plays no part.
    """
    keys = survey_weights if isinstance(survey_weights, Mapping) else ()

    def is_named(chain: Chain) -> bool:
        return any(level_of(key, chain) is not None for key in keys)

    def is_drawn(chain: Chain) -> bool:
        pairs = ((rows, unit) for rows in chain.levels for unit in clusters)
        return any(lie_within(rows, unit) and lie_within(unit, rows) for rows, unit in pairs)

    def is_of_units(chain: Chain) -> bool:
        """Times are not, nor are the cells in which other terms cross."""
        others = {name for other in chains if other is not chain for name in other.keys[-1]}
        is_cell = chain.keys[0].shape[1] > 1 and others.issuperset(chain.keys[-1])
        return not (is_cell or isinstance(chain.structure, Temporal))

    candidates = list(chains)
    for test in (is_named, is_drawn, is_of_units):
        candidates = list(filter(test, candidates)) or candidates
    shares = [max(_explained(np.log(final), rows) for rows in each.levels) for each in candidates]
    close = [c for c, share in zip(candidates, shares, strict=True) if share > max(shares) - _CLOSE]
    return chains.index(
        max(close, key=lambda c: (count_groups(c.levels[-1]), not c.encoders, c.names))
    )


def with_parents(effects: Effects, at: int, frame: pd.DataFrame) -> tuple[Effects, int]:
    """The terms with the one `at` joined to those that it lies within, and where it now stands.

    The model stays the same, but ``(1 | ward) + (1 | ward:household)`` can then be weighted level
    by level. A term written later is a parent only if the sampled one names its columns.
    """
    chains = list(effects.chains)
    while (chain := chains[at]).structure is None:
        parents = [
            other
            for number, other in enumerate(chains)
            if number < at or set(other.keys[-1]) < set(chain.keys[0])
            if not isinstance(other.structure, Temporal)
            and count_groups(other.levels[-1]) < len(chain.keys[0])
            and lie_within(chain.levels[0], other.levels[-1])
        ]
        if not parents:
            break
        joined = parent = max(parents, key=lambda other: count_groups(other.levels[-1]))
        for name, keys in zip(chain.names, chain.keys, strict=True):
            joined = joined.extended(name, list(keys), frame)
        chains = [joined if each is parent else each for each in chains if each is not chain]
        at = chains.index(joined)
    return replace(effects, chains=tuple(chains)), at


def _explained(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of the variance that lies between groups, adjusted for their number."""
    groups = compact(groups)
    sizes = np.bincount(groups)
    if len(sizes) == len(values) or np.ptp(values) < 1e-9:
        return 0.0
    within = values - (np.bincount(groups, values) / sizes)[groups]
    return float(1 - within @ within / (len(values) - len(sizes)) / values.var(ddof=1))
