"""Keeps surveyed groups' effects from one chunk of a census to the next. Private."""

from __future__ import annotations

from typing import Any

import numpy as np

from saeglm.engines.records import Draws

_MOST_CELLS = 1 << 24


class RememberedDraws:
    """`Draws` that work out an effect once, however many chunks of an unsorted census ask for it.

    Only the first term's first `groups` are kept, or as many of them as 128 MB holds.
    Threads that race write the same numbers, so there is no lock.
    """

    def __init__(self, draws: Draws, groups: int) -> None:
        self.coef, self.theta, self._draws = draws.coef, draws.theta, draws
        self._table = np.empty((min(groups, _MOST_CELLS // len(self.coef)), len(self.coef)))
        self._is_held = np.zeros(len(self._table), dtype=bool)

    def __reduce__(self) -> tuple[Any, ...]:
        """The table stays behind: each worker of a cluster fills its own."""
        return RememberedDraws, (self._draws, len(self._table))

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        """See `Draws.effects`."""
        has_room = (groups < len(self._table)) & (term == 0)
        held = has_room.copy()
        held[has_room] = self._is_held[groups[has_room]]
        effects = np.empty((len(groups), len(self.coef)))
        effects[held] = self._table[groups[held]]
        if not held.all():
            effects[~held] = self._draws.effects(term, groups[~held])
            fresh = has_room & ~held
            self._table[groups[fresh]] = effects[fresh]
            self._is_held[groups[fresh]] = True
        return effects
