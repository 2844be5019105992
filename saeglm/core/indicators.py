"""What `estimate` works out for each domain: its ``target``.

An indicator keeps tables with a row for each domain and a column for each draw. It adds the
unobserved people to them, a part of the population at a time, and then turns them into its draws.
The tables are sums, so those of different chunks or workers are merged by adding them.

Shapes use K for domains, D for draws and m for a population's distinct rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, runtime_checkable

import numpy as np


@dataclass(frozen=True, eq=False)
class DomainDraws:
    """An indicator, on the outcome's own scale, by domain and draw.

    Attributes
    ----------
    mean : (K, D) float
        Its expectation given the draw's parameters and effects, observed outcomes included.
        Groups that the survey lacks have an effect drawn with the draw's standard deviations.
    variance : (K, D) float
        Its variance given the same: the noise of the unobserved outcomes.
    outcome : (K, D) float
        A draw of the target itself, with that mean and variance.
    expected : (K,) float
        The average of `mean` over the draws: a point estimate whose levels add up.
    """

    mean: np.ndarray
    variance: np.ndarray
    outcome: np.ndarray
    expected: np.ndarray


@dataclass(frozen=True, eq=False)
class People:
    """Unobserved people, with their linear predictors.

    Attributes
    ----------
    domain : (m,) int
        Their rows of the tables.
    count : (m, 1) float
        The number of people, or of trials, that each stands for.
    eta, sd : (m, D) float
        `sd` is the spread about `eta` of what is not drawn: a normal outcome's noise, and the
        effects of any grouping that the population does not identify.
    """

    domain: np.ndarray
    count: np.ndarray
    eta: np.ndarray
    sd: np.ndarray


class Predictor(Protocol):
    """A part of the population, with a fit's draws."""

    def add_moments(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Add the mean and variance of its total outcome to these tables, in compiled code."""

    def people(self) -> Iterator[People]:
        """Its people, in blocks of bounded size."""


class Finished(Protocol):
    """Some domains, once the whole population has been read."""

    @property
    def size(self) -> np.ndarray:
        """(K, 1), or (K, D) where households are bootstrapped: N."""

    @property
    def shift(self) -> np.ndarray:
        """Shaped like `size`: the excess of `add_moments`, if the outcome's transform adds one."""

    def observed(self, value: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(K, 1): the sum of ``value(y)`` over the people whose outcomes were observed."""

    def draw(self, mean: np.ndarray, variance: np.ndarray, noise: str | None = None) -> np.ndarray:
        """(K, D): totals over the others. `noise` is as in `Curve`; by default the outcome's."""


@runtime_checkable
class Indicator(Protocol):
    """One figure for each domain. It must pickle, for a census on a cluster."""

    @property
    def key(self) -> str:
        """Its name."""

    @property
    def needs(self) -> Literal["moments", "people"]:
        """What `add` asks of its predictor. Area means and sizes give the first alone."""

    @property
    def tables(self) -> int:
        """The number of its tables."""

    def add(self, tables: Sequence[np.ndarray], predictor: Predictor) -> None:
        """Add a part of the population to the tables: the one place where rows meet draws."""

    def finish(self, tables: Sequence[np.ndarray], domains: Finished) -> DomainDraws:
        """The draws of some domains, from their rows of the tables."""


@dataclass(frozen=True)
class Sum:
    """The outcome's total, or its mean."""

    key: str
    needs: Literal["moments"] = field(default="moments", init=False, repr=False)
    tables = 2

    def scale(self, size: np.ndarray) -> np.ndarray:
        """What the total is divided by, in domains of this `size`."""
        return size if self.key == "mean" else np.ones((len(size), 1))

    def add(self, tables: Sequence[np.ndarray], predictor: Predictor) -> None:
        predictor.add_moments(*tables)

    def finish(self, tables: Sequence[np.ndarray], domains: Finished) -> DomainDraws:
        (mean, variance), scale = tables, self.scale(domains.size)
        known = domains.observed(np.asarray) - domains.shift
        outcome = (domains.draw(mean, variance) + known) / scale
        expected = (mean.mean(axis=1) + known.mean(axis=1)) / scale.mean(axis=1)
        return DomainDraws((mean + known) / scale, variance / scale**2, outcome, expected)


INDICATORS = {key: Sum(key) for key in ("mean", "total")}
