"""What every kind of random effect offers to prediction and to the results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from saeglm.core.priors import Parameter


@dataclass(frozen=True, eq=False)
class Grouping:
    """One set of groups, such as the wards, each of which has an effect.

    Attributes
    ----------
    first : int
        A term numbers all its groups together. These are ``first`` to ``first + size - 1``.
    rows : (n,) int
        Each row's group, counted from zero.
    weight, reach : (size,) float
        Each group's survey weight given its parent, and the product of that and its ancestors'.
    """

    name: str
    first: int
    size: int
    rows: np.ndarray
    weight: np.ndarray
    reach: np.ndarray

    @property
    def groups(self) -> slice:
        """Its groups among those of the term."""
        return slice(self.first, self.first + self.size)

    def first_rows(self) -> np.ndarray:
        """The first row of each group."""
        first = np.zeros(self.size, dtype=np.int64)
        first[self.rows[::-1]] = np.arange(len(self.rows))[::-1]
        return first


class Term(Protocol):
    """One summand right of the formula's bar. A whole nested chain is one term."""

    @property
    def groupings(self) -> Sequence[Grouping]:
        """From the top down. Each lies within the one before."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """What the distribution of its effects depends on."""

    @property
    def size(self) -> int:
        """The number of its groups, in all its groupings."""

    def ancestors(self, groups: np.ndarray, level: int) -> np.ndarray:
        """The group in the grouping `level` at or above each of `groups`; -1 if there is none."""

    def at_rows(self, effect: np.ndarray) -> np.ndarray:
        """(n,): what the term adds to the linear predictor, given each group's own effect."""

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        """(D, groupings): the sd of the effect of a group that the survey lacks, in each draw."""

    def reweighted(self, weight: np.ndarray) -> Self:
        """The same term, with another survey weight for each of its groups."""
