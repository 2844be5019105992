"""What every kind of random effect offers to prediction and to the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from saeglm.core.priors import Parameter
from saeglm.core.terms.blocks import Block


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
    covariate, values
        For slopes: the name of the covariate that an effect multiplies, and its value in each row.
    has_effect : bool
        False for the intercepts of ``(0 + x | g)``, which are zero and have no sd.
    """

    name: str
    first: int
    size: int
    rows: np.ndarray
    weight: np.ndarray
    reach: np.ndarray
    covariate: str | None = None
    values: np.ndarray | float = 1.0
    has_effect: bool = True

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
    def label(self) -> str:
        """How a formula writes it."""

    @property
    def groupings(self) -> Sequence[Grouping]:
        """From the top down, each within the one before. Slopes of the top groups come last."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """What the distribution of its effects depends on."""

    @property
    def size(self) -> int:
        """The number of its groups, in all its groupings."""

    @property
    def row_weight(self) -> np.ndarray:
        """(n,): the product of the survey weights of each row's groups."""

    @property
    def blocks(self) -> Sequence[Block]:
        """Its effects as the sparse engine sees them, from the top down."""

    @property
    def facts(self) -> Mapping[str, int]:
        """Counts for the summary, such as a map's islands."""

    def ancestors(self, groups: np.ndarray, level: int) -> np.ndarray:
        """The group in the grouping `level` at or above each of `groups`; -1 if there is none."""

    def at_rows(self, effect: np.ndarray) -> np.ndarray:
        """(n,): what the term adds to the linear predictor, given each group's own effect."""

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        """(D, groupings): the sd of the effect of a group that the survey lacks, in each draw."""

    def take(self, rows: np.ndarray) -> Self:
        """The same groups, with these of the rows."""

    def reweighted(self, weight: np.ndarray) -> Self:
        """The same term, with another survey weight for each of its groups."""
