"""Says whom a bootstrap copies into an area: its own respondents, or those around it. Private.

A donor is a surveyed group of the last level, such as a household; or a surveyed row, where the
areas are themselves the last level. An area's donors are a draw from a Dirichlet process about a
mixture of its own, its parents' and the whole survey's. The shares and the concentration are those
that give a nested normal model's mean and variance to the area's average donor. So an area keeps
to its own donors if it has many, or if areas differ much, and one with none varies as areas do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_GRID = (np.arange(64) + 0.5) / 64
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Mixture:
    """The S sources of donors for each of A areas, from the whole survey down to the area.

    Attributes
    ----------
    pool : (A, S, 2) int
        A run of donors.
    bounds : (A, S + 1) float
        The running total of the sources' shares.
    concentration : (A,) float
    """

    pool: np.ndarray
    bounds: np.ndarray
    concentration: np.ndarray


@dataclass(frozen=True, eq=False)
class Donors:
    """D donors, in the order of their groups.

    Attributes
    ----------
    number : (n,) int
        Each fitted row's donor.
    trials, amount : (n,) float
        The trials that each row stands for in its donor, and what it adds to N.
    weight : (D,) float
    groups : (levels, D) int
        Each donor's group, in the levels down to the areas'. Only surveyed groups are counted.
    surveyed : (G,) int
        Those groups, as the model numbers them.
    start : (D + 1,) int
        Each donor's first row.
    """

    number: np.ndarray
    trials: np.ndarray
    amount: np.ndarray
    weight: np.ndarray
    groups: np.ndarray
    surveyed: np.ndarray
    start: np.ndarray

    @classmethod
    def of(
        cls,
        groups: np.ndarray,
        depth: int,
        trials: np.ndarray,
        exposure: np.ndarray,
        weight: np.ndarray,
    ) -> Donors:
        """The donors for the areas of level ``depth - 1``. `groups` is `Layout.survey_groups`."""
        surveyed = np.unique(groups)
        groups = surveyed.searchsorted(groups)
        number = groups[-1] - groups[-1, 0] if depth < len(groups) else np.arange(len(trials))
        start = number.searchsorted(np.arange(number[-1] + 2))
        weight = np.bincount(number, weight / weight.mean()) / np.diff(start)
        own = groups[:depth, start[:-1]]
        return cls(number, trials, trials * exposure, weight, own, surveyed, start)

    def numbered(self, groups: np.ndarray) -> np.ndarray:
        """Some of the model's groups as `groups` counts them; -1 for those with no sample."""
        return np.where(np.isin(groups, self.surveyed), self.surveyed.searchsorted(groups), -1)

    @property
    def size(self) -> np.ndarray:
        """(D,)."""
        return np.bincount(self.number, self.amount)

    def typical_size(self, own: np.ndarray) -> np.ndarray:
        """(A,): the mean size of the donors in the deepest surveyed group among `own`."""
        pool = self._pools(own)[:, -1]
        weight, size = (running(v)[pool] @ [-1, 1] for v in (self.weight, self.weight * self.size))
        return size / weight

    def mixture(self, own: np.ndarray, predictor: np.ndarray, sizes_matter: bool) -> Mixture:
        """The sources for areas in the groups `own`, (levels, A), which are -1 where new.

        Areas are taken to differ as much as they do in the rows' linear `predictor`, or in the
        donors' sizes if those matter and differ more.
        """
        centred = predictor - np.average(predictor, weights=self.amount)
        centred *= np.ptp(predictor) > _TINY * np.abs(predictor).max()
        figures = [np.bincount(self.number, self.amount * centred), *[self.size] * sizes_matter]
        ratios = [self._ratios(values) for values in figures if _varies(values)]
        between = np.max(ratios, axis=0) if ratios else np.ones(len(own))

        # Variances are in units of that between the donors of one area.
        noises = [1 / self._effective_counts()]
        for level in range(len(own) - 1, 0, -1):
            precision = 1 / (between[level] + noises[0])
            noises.insert(0, 1 / np.bincount(self._parents(level), precision))
        shares, variance = np.ones((own.shape[1], 1)), np.zeros(own.shape[1])
        for level, (spread, noise) in enumerate(zip(between, noises, strict=True)):
            gain = spread / (spread + noise[(own[level] - self.groups[level, 0]).clip(0)])
            gain *= own[level] >= 0
            shares = np.column_stack([shares * (1 - gain[:, None]), gain])
            variance = (1 - gain) * spread + (1 - gain) ** 2 * variance
        bounds = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
        return Mixture(self._pools(own), bounds / bounds[:, -1:], 1 / variance)

    def _pools(self, own: np.ndarray) -> np.ndarray:
        """(A, levels + 1, 2): all donors, then each group's, or its parent's if it is new."""
        pool = np.tile([0, len(self.weight)], (own.shape[1], len(own) + 1, 1))
        for level, (donors, group) in enumerate(zip(self.groups, own, strict=True)):
            runs = donors.searchsorted(group[group >= 0, None] + [0, 1])
            pool[group >= 0, level + 1 :] = runs[:, None]
        return pool

    def _parents(self, level: int) -> np.ndarray:
        """Each group's parent, counted from zero. The top groups all have one."""
        first = np.flatnonzero(np.diff(self.groups[level], prepend=-1))
        return self.groups[level - 1, first] - self.groups[level - 1, 0] if level else 0 * first

    def _effective_counts(self) -> np.ndarray:
        area = self.groups[-1] - self.groups[-1, 0]
        return np.bincount(area, self.weight) ** 2 / np.bincount(area, self.weight**2)

    def _ratios(self, values: np.ndarray) -> np.ndarray:
        """(levels,): the variance between each level's groups, over that within an area.

        Each is a posterior mean, under a flat prior on the sd, so that chance never makes it zero.
        """
        values, area = (values - values.mean()) / values.std(), self.groups[-1] - self.groups[-1, 0]
        mean = np.bincount(area, self.weight * values) / np.bincount(area, self.weight)
        spare = len(values) - len(mean)
        # One more degree of freedom, at half the total variance, serves areas of one donor each.
        within = (((values - mean[area]) ** 2).sum() + 0.5) / (spare + 1)
        noise, ratios = within / self._effective_counts(), []
        for level in reversed(range(len(self.groups))):
            parent, variances = self._parents(level), (1.5 * _GRID**2) ** 2
            fits = np.array([_pooled(mean, noise + variance, parent)[0] for variance in variances])
            between = np.average(variances, weights=_GRID * np.exp(fits - fits.max()))
            _, mean, noise = _pooled(mean, noise + between, parent)
            ratios.append(between / within)
        return np.array(ratios[::-1])


def running(values: np.ndarray) -> np.ndarray:
    """Running totals along the last axis, from zero."""
    return np.insert(values.cumsum(axis=-1), 0, 0, axis=-1)


def _varies(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > _TINY * np.abs(values).max())


def _pooled(
    mean: np.ndarray, variance: np.ndarray, parent: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The restricted log-likelihood of normal means about their parents', and those with noise."""
    precision = np.bincount(parent, 1 / variance)
    centre = np.bincount(parent, mean / variance) / precision
    squares = ((mean - centre[parent]) ** 2 / variance).sum()
    return -(np.log(variance).sum() + np.log(precision).sum() + squares) / 2, centre, 1 / precision
