"""Coefficients that vary between independent groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import ClassVar

import numpy as np

from saeglm.core.priors import Parameter
from saeglm.core.terms.base import Grouping
from saeglm.core.terms.blocks import Block, Loading, Monomial, Power
from saeglm.core.terms.nested import Tree
from saeglm.core.terms.structured import Structure

_FAR = 3.0  # In sds: a mean this far from zero makes an intercept an extrapolation.


@dataclass(frozen=True, eq=False)
class Slopes(Structure):
    """``(1 + x | g)``, with the (n, q) `covariates` called `names`.

    Each covariate adds a grouping, whose effects are slopes in the covariate's own units. The
    prior of their sd is on the slope for one sd of the covariate (one root mean square, with no
    intercept). Correlation matrices are uniform. A covariate far from zero, such as a year, would
    tie its slope to the intercept, so working values and priors have it centred.
    """

    covariates: np.ndarray
    names: tuple[str, ...]
    has_intercept: bool = True
    is_correlated: bool = True
    has_independent_groups: ClassVar[bool] = True

    def label(self, name: str) -> str:
        left = " + ".join([str(int(self.has_intercept)), *self.names])
        return f"({left} {'|' if self.is_correlated else '||'} {name})"

    def take(self, rows: np.ndarray) -> Slopes:
        return replace(self, covariates=self.covariates[rows])

    @cached_property
    def _units(self) -> list[float]:
        """Those of a group's effects, of which the intercept is the first if there is one."""
        size, spread = np.sqrt((self.covariates**2).mean(axis=0)), self.covariates.std(axis=0)
        spread = np.where(self.has_intercept & (spread > 1e-9 * size), spread, size)
        return [1.0] * self.has_intercept + (1 / np.where(spread > 0, spread, 1)).tolist()

    @cached_property
    def _centres(self) -> np.ndarray:
        """By effect: the value of its covariate at which the working intercept stands."""
        if not (self.has_intercept and self.is_correlated):
            return np.zeros(len(self._units))
        mean = self.covariates.mean(axis=0)
        return np.append(0, mean * (np.abs(mean) * self._units[1:] > _FAR))

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], int]:
        """The parameter that relates each two correlated effects."""
        width = len(self._units)
        pairs = combinations(range(width), 2) if self.is_correlated else ()
        return {pair: width + number for number, pair in enumerate(pairs)}

    def parameters(self, name: str) -> list[Parameter]:
        keys = [name] * self.has_intercept + [f"{each}|{name}" for each in self.names]
        names = ["Intercept"] * self.has_intercept + list(self.names)
        return [
            *(Parameter(key, unit=unit) for key, unit in zip(keys, self._units, strict=True)),
            *(Parameter(f"{names[j]},{names[i]}|{name}", kind="cor") for j, i in self._pairs),
        ]

    def groupings(self, chain: list[Grouping]) -> list[Grouping]:
        top, end = chain[0], chain[-1].groups.stop
        columns = np.moveaxis(self.covariates, -1, 0)
        slopes = [
            replace(
                top,
                name=f"{name}|{top.name}",
                first=end + j * top.size,
                covariate=name,
                values=values,
            )
            for j, (name, values) in enumerate(zip(self.names, columns, strict=True))
        ]
        return [replace(top, has_effect=self.has_intercept), *chain[1:], *slopes]

    def blocks(self, tree: Tree) -> list[Block]:
        groupings = [0] * self.has_intercept + [tree.depth + j for j in range(len(self.names))]
        loadings: list[list[Loading]] = [[] for _ in groupings]
        for i, (grouping, unit) in enumerate(zip(groupings, self._units, strict=True)):
            left: Monomial = (Power(i),)  # The part of its sd that earlier effects do not explain
            for j in range(i * self.is_correlated):
                partial = self._pairs[j, i]
                loadings[j].append(Loading(grouping, (*left, Power(partial)), unit))
                left = (*left, Power(partial, 0, 0.5, 0.5))
            loadings[i].append(Loading(grouping, left, unit))
        for grouping, centre in zip(groupings, self._centres, strict=True):
            for each in loadings if centre else ():
                each += [Loading(0, m, -centre * unit) for g, m, unit in each if g == grouping]
        weight = tree.weight[tree.level(0)]
        return [Block(len(weight), each, weight=weight) for each in loadings]

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        return np.pad(theta[:, : len(self._units)], [(0, 0), (1 - self.has_intercept, 0)])

    def root(self, theta: np.ndarray) -> np.ndarray:
        """(D, 1 + q, 1 + q): times standard normal noise, a new group's intercept and slopes."""
        root = theta[:, : len(self._units), None] * self._root(self._partial(theta))
        absent = int(not self.has_intercept)
        return np.pad(root, [(0, 0), (absent, 0), (absent, 0)])

    @property
    def working_prior(self) -> Monomial:
        """Lewandowski, Kurowicka and Joe (2009)."""
        powers = {at: (len(self._units) - 2 - j) / 2 for (j, _), at in self._pairs.items()}
        return tuple(Power(at, 0, power, power) for at, power in powers.items())

    def reported(self, point: np.ndarray) -> np.ndarray:
        return self._moved(self._whole(point), -self._centres)

    def working(self, theta: np.ndarray) -> np.ndarray:
        return self._partial(self._moved(theta, self._centres))

    def _moved(self, theta: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The parameters once the intercept has gained `shift` times the effects."""
        if not shift.any():
            return theta
        theta, root = theta.copy(), self._root(self._partial(theta))
        intercept = np.einsum(
            "...i,...ij->...j", theta[..., : len(shift)] * np.r_[1, shift[1:]], root
        )
        theta[..., 0] = np.linalg.norm(intercept, axis=-1)
        for i in range(1, len(shift)):
            product = (intercept * root[..., i, :]).sum(axis=-1)
            theta[..., self._pairs[0, i]] = (product / np.maximum(theta[..., 0], 1e-300)).clip(
                -1, 1
            )
        return theta

    def _whole(self, point: np.ndarray) -> np.ndarray:
        """With correlations for the partial ones."""
        theta, root = point.copy(), self._root(point)
        for (j, i), at in self._pairs.items():
            theta[..., at] = (root[..., i, :] * root[..., j, :]).sum(axis=-1).clip(-1, 1)
        return theta

    def _partial(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `_whole`."""
        point = theta.copy()
        # A correlation is linear in its partial correlation, given those that come before it.
        for (j, _), at in self._pairs.items():
            if j > 0:
                point[..., at] = 0
                base = self._whole(point)[..., at]
                point[..., at] = 1
                reach = np.maximum(self._whole(point)[..., at] - base, 1e-12)
                point[..., at] = ((theta[..., at] - base) / reach).clip(-1, 1)
        return point

    def _root(self, point: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the correlation matrix."""
        root = np.tile(np.eye(len(self._units)), (*point.shape[:-1], 1, 1))
        for (j, i), at in self._pairs.items():
            root[..., i, j] = root[..., i, i] * point[..., at]
            root[..., i, i] *= np.sqrt(1 - point[..., at] ** 2)
        return root
