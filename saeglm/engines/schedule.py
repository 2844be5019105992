"""How many draws a sampler makes, and whether they fit in memory."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from saeglm.errors import InputError, InputTypeError

_MOST_BYTES = 2**32


@dataclass(frozen=True)
class Schedule:
    """Each chain drops `warmup` sweeps, and then keeps every `thin`-th until it has `draws`."""

    draws: int
    warmup: int
    chains: int
    thin: int

    def __post_init__(self) -> None:
        for name, least in ("draws", 1), ("warmup", 0), ("chains", 1), ("thin", 1):
            check_count(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.draws * self.chains < 2:
            raise InputError("One draw cannot describe a posterior. Raise draws= or chains=.")

    @property
    def sweeps(self) -> int:
        """The length of one chain."""
        return self.warmup + self.draws * self.thin


def check_count(name: str, value: object, least: int) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")


def check_room(draws: int, numbers_each: int, remedy: str = "Lower draws=.") -> None:
    """Refuse a run that would hold too many numbers."""
    size = 8 * int(draws) * numbers_each
    if size > _MOST_BYTES:
        raise InputError(
            f"{draws:,} draws would take {size / 1e9:,.1f} GB, and the limit is "
            f"{_MOST_BYTES / 1e9:.1f} GB. {remedy}"
        )


def room_for_draws(schedule: Schedule, parameters: int) -> np.ndarray:
    """An empty (chains, draws, parameters) array, unless it would be too large."""
    remedy = "Lower draws=, and raise thin= to run as long."
    check_room(schedule.chains * schedule.draws, parameters, remedy)
    return np.empty((schedule.chains, schedule.draws, parameters))
