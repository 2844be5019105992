"""Effects of the areas of a map."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from saeglm.core.priors import Parameter
from saeglm.core.terms.blocks import Block, Loading, Monomial, Power
from saeglm.core.terms.nested import Tree
from saeglm.core.terms.structured import Structure
from saeglm.kernels.ordering import constrained_normal


@dataclass(frozen=True, eq=False)
class Spatial(Structure):
    """A structure on a map. `weights` is square, and positive where two areas are neighbours."""

    weights: sparse.sparray

    @cached_property
    def component(self) -> np.ndarray:
        """The number of each area's connected part of the map."""
        return csgraph.connected_components(self.weights > 0, directed=False)[1]

    @property
    def is_island(self) -> np.ndarray:
        """Whether each area is without neighbours."""
        return np.bincount(self.component)[self.component] == 1

    @property
    def facts(self) -> Mapping[str, int]:
        """An island counts as a component too."""
        return {
            "areas": len(self.component),
            "components": int(self.component.max()) + 1,
            "islands": int(self.is_island.sum()),
        }


class Icar(Spatial):
    """The intrinsic conditional autoregression. A pair given one way counts both ways.

    Each component sums to zero, and has a geometric mean variance of one (Sørbye and Rue, 2014).
    An island is standard normal (Freni-Sterrantino, Ventrucci and Rue, 2018).
    """

    def label(self, name: str) -> str:
        return f"icar({name})"

    def blocks(self, tree: Tree) -> list[Block]:
        return [self._field((Power(0),))]

    def _field(self, scale: Monomial) -> Block:
        precision, sums = self._scaled
        return Block(len(self.component), [Loading(0, scale)], [(precision, ())], sums)

    @cached_property
    def _scaled(self) -> tuple[sparse.sparray, sparse.sparray]:
        component, size = self.component, np.bincount(self.component)
        weights = sparse.csr_array(self.weights, dtype=float)
        weights = weights.maximum(weights.T)
        precision = sparse.diags_array(weights.sum(axis=1) + self.is_island) - weights
        members = np.ones(len(component)), (component, np.arange(len(component)))
        sums = sparse.csr_array(members)[np.flatnonzero(size > 1)]
        variances, _ = constrained_normal(precision, sums)
        scale = np.exp(np.bincount(component, np.log(variances)) / size)
        return sparse.diags_array(scale[component]) @ precision, sums


class Bym2(Icar):
    """An independent effect plus an `Icar`, which has a share of the variance (Riebler, 2016)."""

    def label(self, name: str) -> str:
        return f"bym2({name})"

    def parameters(self, name: str) -> list[Parameter]:
        return [Parameter(name), Parameter(name, kind="spatial_share")]

    def blocks(self, tree: Tree) -> list[Block]:
        own = Loading(0, (Power(0), Power(1, 0, minus=0.5)))
        return [Block(len(self.component), [own]), self._field((Power(0), Power(1, 0.5)))]


class Sar(Spatial):
    """The simultaneous autoregression u = rho W u + e, in which e has the sd."""

    def label(self, name: str) -> str:
        return f"sar({name})"

    def parameters(self, name: str) -> list[Parameter]:
        return [Parameter(name), Parameter(name, kind="rho")]

    @cached_property
    def standardised(self) -> sparse.sparray:
        """W: the weights, with each row but an island's summing to one."""
        weights = sparse.csr_array(self.weights, dtype=float)
        totals = weights.sum(axis=1)
        return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights

    def blocks(self, tree: Tree) -> list[Block]:
        w, size = self.standardised, len(self.component)
        terms = [(sparse.eye_array(size), ()), (-w - w.T, (Power(1),)), (w.T @ w, (Power(1, 2),))]
        return [Block(size, [Loading(0, (Power(0),))], terms)]
