"""Effects of equally spaced times, in one series or in one for each group."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from saeglm.core.priors import Parameter
from saeglm.core.terms.blocks import Block, Loading, Power
from saeglm.core.terms.nested import Tree
from saeglm.core.terms.structured import Structure


@dataclass(frozen=True, eq=False)
class Temporal(Structure):
    """Independent `series` over the same `times`. Time t of series g is group ``g * times + t``.

    Effects and noise in its methods are (series, times, D), and `theta` is (D, k).
    """

    times: int
    series: int = 1

    @property
    def facts(self) -> Mapping[str, int]:
        return {"times": self.times} | ({"series": self.series} if self.series > 1 else {})

    def extend(
        self, theta: np.ndarray, known: np.ndarray, noise: np.ndarray, backwards: bool = False
    ) -> np.ndarray:
        """The effects 1, 2, ... steps after the `known` ones, or before them, from normal noise."""
        path = list(np.moveaxis(known[:, ::-1] if backwards else known, 1, 0)[-2:])
        for step in np.moveaxis(noise, 1, 0):
            path.append(self._next(theta, path, step))
        return np.stack(path, axis=1)[:, len(path) - noise.shape[1] :]

    @abstractmethod
    def new_series(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Series of groups that the survey lacks, over its `times`, from normal noise."""

    @abstractmethod
    def _next(self, theta: np.ndarray, path: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
        """One step beyond `path`."""

    def _each(self, matrix: sparse.sparray) -> sparse.sparray:
        return sparse.kron(sparse.eye_array(self.series), matrix, format="csr")

    def _written(self, function: str, name: str) -> str:
        group, colon, time = name.rpartition(":")
        return f"{group}{colon}{function}({time})"


@dataclass(frozen=True, eq=False)
class RandomWalk(Temporal):
    """Independent differences of the first or second `order`. It needs more times than that.

    A series sums to zero. About its level, or its line in the second order, it has a geometric mean
    variance of one. The line's slope has a flat prior, so the second order has one series only.
    All that leaves out the `margins`: the numbers of times before the data and after them. So
    asking for forecasts changes nothing else.
    """

    order: int = 1
    margins: tuple[int, int] = (0, 0)

    def label(self, name: str) -> str:
        return self._written(f"rw{self.order}", name)

    @cached_property
    def _trends(self) -> np.ndarray:
        """What the differences do not see, between the margins, with the level in the last row."""
        times = self.times - sum(self.margins)
        # Off centre, the line is zero at no time, and so can be eliminated in any order.
        line = np.arange(times) - (times - 1) / 2 + 0.25
        return np.array([line, np.ones(times)])[-self.order :]

    @cached_property
    def step_sd(self) -> float:
        """The sd of a difference, when the term's is one."""
        # The walk is C e, for C the repeated running sum. Take its trends off its variances.
        trends = np.linalg.qr(self._trends.T)[0]
        first_column, back = np.eye(1, len(trends))[0], trends[::-1]
        for _ in range(self.order):
            first_column, back = first_column.cumsum(), back.cumsum(axis=0)
        pulled = back[::-1]
        for _ in range(self.order):
            pulled = pulled.cumsum(axis=0)
        removed = (2 * pulled - trends @ (back.T @ back)) * trends
        return float(np.exp(-np.log((first_column**2).cumsum() - removed.sum(axis=1)).mean() / 2))

    def blocks(self, tree: Tree) -> list[Block]:
        differences = sparse.eye_array(self.times, format="csr") / self.step_sd
        for _ in range(self.order):
            differences = differences[1:] - differences[:-1]
        walk = Block(
            self.series * self.times,
            [Loading(0, (Power(0),))],
            [(self._each(differences.T @ differences), ())],
            self._each(sparse.csr_array(np.pad(self._trends, [(0, 0), self.margins]))),
        )
        along = (np.arange(self.times) - self.margins[0]) / (self._trends.shape[1] - 1)
        line = Block(1, [Loading(0, (), 2 * along - 1)], precision=[])
        return [walk, line][: self.order]

    def new_series(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        assert self.order == 1
        walk = theta[:, 0] * self.step_sd * noise.cumsum(axis=1)
        return walk - walk.mean(axis=1, keepdims=True)

    def _next(self, theta: np.ndarray, path: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
        expected = path[-1] if self.order == 1 else 2 * path[-1] - path[-2]
        return expected + theta[:, 0] * self.step_sd * noise


class Autoregression(Temporal):
    """The stationary autoregression of the first order. Its sd is the marginal one."""

    def label(self, name: str) -> str:
        return self._written("ar1", name)

    def parameters(self, name: str) -> list[Parameter]:
        return [Parameter(name), Parameter(name, kind="rho")]

    def blocks(self, tree: Tree) -> list[Block]:
        lag, own = (sparse.eye_array(self.times, k=k, format="csr") for k in (-1, 0))
        parts = own, -lag - lag.T, lag.T @ lag + lag @ lag.T - own
        terms = [(self._each(part), (Power(1, n, -1, -1),)) for n, part in enumerate(parts)]
        return [Block(self.series * self.times, [Loading(0, (Power(0),))], terms)]

    def new_series(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        first = theta[:, 0] * noise[:, :1]
        return np.concatenate([first, self.extend(theta, first, noise[:, 1:])], axis=1)

    def _next(self, theta: np.ndarray, path: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
        sd, rho = theta[:, 0], theta[:, 1]
        return rho * path[-1] + sd * np.sqrt(1 - rho**2) * noise
