"""A nested chain whose top groups have a structure: a map, an order in time, or slopes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from saeglm.core.priors import Parameter
from saeglm.core.terms.base import Grouping
from saeglm.core.terms.blocks import Block, Monomial
from saeglm.core.terms.nested import Nested, Tree, chain_blocks


class Structure(ABC):
    """The joint distribution of the effects of a term's top groups.

    The last axis of `theta` begins with its own `parameters`.

    Attributes
    ----------
    has_independent_groups : bool
        Only then can the top groups have been sampled, and carry survey weights.
    """

    has_independent_groups: ClassVar[bool] = False

    @abstractmethod
    def label(self, name: str) -> str:
        """How a formula writes it, for the grouping `name`."""

    @abstractmethod
    def blocks(self, tree: Tree) -> list[Block]:
        """Its latent vectors."""

    def parameters(self, name: str) -> list[Parameter]:
        """Its standard deviations come first."""
        return [Parameter(name)]

    def groupings(self, chain: list[Grouping]) -> list[Grouping]:
        """The chain's groupings, and then any of its own."""
        return chain

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        """(D, 1 + its own groupings): the sd of an effect that is related to no known one."""
        return theta[:, :1]

    def take(self, rows: np.ndarray) -> Self:
        """For these of the rows."""
        return self

    @property
    def facts(self) -> Mapping[str, int]:
        """Counts for the summary."""
        return {}

    @property
    def working_prior(self) -> Monomial:
        """The density of the working values at which the bounded parameters are uniform."""
        return ()

    def reported(self, point: np.ndarray) -> np.ndarray:
        """`theta` at these working values, whose sds are already in the reported units."""
        return point

    def working(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `reported`."""
        return theta


@dataclass(frozen=True, eq=False)
class Structured:
    """The `Term` ``bym2(district)/household``, and its like.

    The top level of `tree` has every group of the `structure`, with rows or without. Its
    parameters are those of the structure, and then an sd for each lower grouping.
    """

    tree: Tree
    structure: Structure

    def __post_init__(self) -> None:
        if not self.structure.has_independent_groups:
            weight = np.where(self.tree.parent < 0, 1.0, self.tree.weight)
            object.__setattr__(self, "tree", replace(self.tree, weight=weight))

    @cached_property
    def _chain(self) -> Nested:
        return Nested(self.tree)

    @property
    def label(self) -> str:
        top, *lower = self.tree.names
        return "/".join([self.structure.label(top), *lower])

    @cached_property
    def groupings(self) -> list[Grouping]:
        return self.structure.groupings(self._chain.groupings)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self.structure.parameters(self.tree.names[0]), *self._chain.parameters[1:]]

    @property
    def size(self) -> int:
        return sum(grouping.size for grouping in self.groupings)

    @property
    def row_weight(self) -> np.ndarray:
        return self._chain.row_weight

    @cached_property
    def blocks(self) -> list[Block]:
        top_sd = len(self.parameters) - self.tree.depth
        return [*self.structure.blocks(self.tree), *chain_blocks(self.tree, top_sd)[1:]]

    @property
    def facts(self) -> Mapping[str, int]:
        return self.structure.facts

    def ancestors(self, groups: np.ndarray, level: int) -> np.ndarray:
        if level >= self.tree.depth:
            own = self.groupings[level].groups
            return np.where((groups >= own.start) & (groups < own.stop), groups, -1)
        in_chain = groups < self._chain.size
        return np.where(in_chain, self._chain.ancestors(groups * in_chain, level), -1)

    def at_rows(self, effect: np.ndarray) -> np.ndarray:
        parts = (effect[each.first + each.rows].T * each.values for each in self.groupings)
        return np.transpose(sum(parts))

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        own, lower = self.structure.unseen(theta), theta[:, theta.shape[1] - self.tree.depth + 1 :]
        return np.column_stack([own[:, :1], lower, own[:, 1:]])

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, tree=self._chain.take(rows).tree, structure=self.structure.take(rows))

    def reweighted(self, weight: np.ndarray) -> Self:
        return replace(self, tree=self._chain.reweighted(weight[: self._chain.size]).tree)
