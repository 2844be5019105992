"""Sampling designs. All draw without replacement, and know each row's chance of selection."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.studies._columns import Columns, check_complete, check_count, group_codes, names


@dataclass(frozen=True)
class Selection:
    """One sample: the positions of its rows, their chances, and the design's structure.

    The last stage took a simple random sample of `unit` (or of rows) within each `within`.
    """

    rows: np.ndarray
    probability: np.ndarray
    last_stage_fraction: np.ndarray
    within: list[str] = field(default_factory=list)
    unit: list[str] = field(default_factory=list)
    clustered: bool = False  # Whether the `within` groups were themselves sampled.


class SamplingDesign(Protocol):
    """What `run_study` asks of a design."""

    def draw(self, population: pd.DataFrame, rng: np.random.Generator) -> Selection: ...


@dataclass(frozen=True)
class SimpleSampling:
    """A simple random sample.

    Parameters
    ----------
    n : int
        How many rows to draw, or how many of `unit`.
    unit : str or list of str, optional
        Draw whole groups, such as ``["ward", "household"]``, with all their rows.
    """

    n: int
    _: KW_ONLY
    unit: Columns = None

    def __post_init__(self) -> None:
        check_count("n", self.n)

    def draw(self, population: pd.DataFrame, rng: np.random.Generator) -> Selection:
        """Draw one sample."""
        everyone = group_codes(population, None)
        rows, fraction = _draw_within(population, everyone, self.unit, np.array([self.n]), rng)
        if fraction[0] == 1:
            raise InputError(f"n={self.n:,} takes the whole population. Choose a smaller sample.")
        return Selection(rows, fraction, fraction, unit=names(self.unit))


@dataclass(frozen=True)
class StratifiedSampling:
    """A simple random sample from each stratum. One that is too small is taken whole.

    Parameters
    ----------
    strata : str or list of str
    n : int or mapping
        How many rows, or how many of `unit`, from each stratum. A mapping gives each stratum its
        own number; those it leaves out are not sampled.
    unit : str or list of str, optional
        Draw whole groups, such as households. Their codes nest within strata.
    """

    strata: str | list[str]
    n: int | Mapping[Hashable, int] | pd.Series
    _: KW_ONLY
    unit: Columns = None

    def __post_init__(self) -> None:
        if isinstance(self.n, Mapping | pd.Series):
            for stratum, size in self.n.items():
                check_count(f"n[{stratum!r}]", size, least=0)
            check_count("The sum of n", sum(size for _, size in self.n.items()))
        else:
            check_count("n", self.n)

    def draw(self, population: pd.DataFrame, rng: np.random.Generator) -> Selection:
        """Draw one sample."""
        stratum = group_codes(population, self.strata)
        if isinstance(self.n, Mapping | pd.Series):
            keys = population.groupby(names(self.strata), observed=True).size().index
            if unknown := [key for key, _ in self.n.items() if key not in keys]:
                raise InputError(
                    f"n names the strata {listing(unknown)}; the population has {listing(keys)}."
                )
            wanted = np.array([self.n.get(key, 0) for key in keys])
        else:
            wanted = np.full(stratum.max() + 1, self.n)
        rows, fraction = _draw_within(population, stratum, self.unit, wanted, rng)
        return Selection(rows, fraction, fraction, names(self.strata), names(self.unit))


@dataclass(frozen=True)
class TwoStagePPS:
    """Clusters with probability proportional to size, then a simple random sample from each.

    The first stage is systematic, in a random order, so the chances are exactly proportional.
    A cluster too large for that is always taken, and one with fewer than `n` is taken whole.

    Parameters
    ----------
    cluster : str or list of str
    clusters : int
        How many clusters to draw.
    n : int
        How many rows, or how many of `unit`, from each of them.
    unit : str or list of str, optional
        Draw whole groups, such as households. Their codes nest within clusters.
    size : str, optional
        A column with the cluster's size on each of its rows. By default the size is the number of
        rows, or of `unit`, which makes the sample self-weighting.
    first_stage_seed : int, optional
        Keep the same clusters, drawn with this seed, in every replicate.
    """

    cluster: str | list[str]
    clusters: int
    n: int
    _: KW_ONLY
    unit: Columns = None
    size: str | None = None
    first_stage_seed: int | None = None

    def __post_init__(self) -> None:
        check_count("clusters", self.clusters)
        check_count("n", self.n)
        if self.first_stage_seed is not None:
            check_count("first_stage_seed", self.first_stage_seed, least=0)

    def draw(self, population: pd.DataFrame, rng: np.random.Generator) -> Selection:
        """Draw one sample."""
        cluster = group_codes(population, self.cluster)
        size = self._sizes(population, cluster)
        if self.clusters > len(size):
            raise InputError(f"clusters={self.clusters:,}, but the population has {len(size):,}.")
        chance = _proportional_chances(size, self.clusters)
        fixed = self.first_stage_seed
        chosen = _systematic(chance, rng if fixed is None else np.random.default_rng(fixed))
        rows, fraction = _draw_within(population, cluster, self.unit, self.n * chosen, rng)
        probability = chance[cluster[rows]] * fraction
        return Selection(rows, probability, fraction, names(self.cluster), names(self.unit), True)

    def _sizes(self, population: pd.DataFrame, cluster: np.ndarray) -> np.ndarray:
        if self.size is None:
            return np.bincount(_units(population, cluster, self.unit)[1]).astype(float)
        check_complete(population, self.size)
        given = pd.to_numeric(population[self.size], errors="coerce").to_numpy(float)
        size = given[np.unique(cluster, return_index=True)[1]]
        if not np.all(np.isfinite(given) & (given > 0) & (given == size[cluster])):
            raise InputError(
                f"size={self.size!r} must be a positive number, constant within each cluster."
            )
        return size


def _units(
    population: pd.DataFrame, group: np.ndarray, unit: Columns
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sampling unit, and each unit's group."""
    if not names(unit):
        return np.arange(len(population)), group
    code = group_codes(population, unit)
    pairs, unit_of_row = np.unique(group * (code.max() + 1) + code, return_inverse=True)
    return unit_of_row, pairs // (code.max() + 1)


def _draw_within(
    population: pd.DataFrame,
    group: np.ndarray,
    unit: Columns,
    wanted: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of ``wanted[g]`` random units from each group g, and their sampling fractions."""
    unit_of_row, group_of_unit = _units(population, group, unit)
    available = np.bincount(group_of_unit)
    shuffled = np.argsort(group_of_unit + rng.random(len(group_of_unit)))  # Groups stay together.
    place, starts = np.empty_like(shuffled), available.cumsum() - available
    place[shuffled] = np.arange(len(shuffled)) - starts.repeat(available)
    rows = np.flatnonzero((place < wanted[group_of_unit])[unit_of_row])
    return rows, np.minimum(wanted / available, 1)[group[rows]]


def _proportional_chances(size: np.ndarray, count: int) -> np.ndarray:
    """Chances that sum to `count`, proportional to `size` except where that would pass 1."""
    chance = count * size / size.sum()
    while (chance > 1).any():
        certain = chance >= 1
        chance[certain] = 1
        chance[~certain] = (count - certain.sum()) * size[~certain] / size[~certain].sum()
    return chance


def _systematic(chance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lay the chances end to end in a random order, and take those hit by points one apart."""
    order = rng.permutation(len(chance))
    points_passed = np.floor(np.cumsum(chance[order]) + rng.random())
    chosen = np.empty(len(chance), bool)
    chosen[order] = np.diff(points_passed, prepend=0) > 0
    return chosen
