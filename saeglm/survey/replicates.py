"""Replicate weights: the variances that they give, and how they are made from a design.

Shapes use n for rows, R for replicates and D for domains.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from saeglm.errors import ApproximationWarning, InputError, warn
from saeglm.survey.linearisation import Sampling, pair_codes
from saeglm.survey.statistics import Scores, Statistic

_MOST_JACKKNIFE = 10_000
# Estimates that differ by this share of their size differ by rounding error.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Sampling):
    """A sample whose variances are ``scale * rscales @ (replicate estimates - centre) ** 2``.

    Attributes
    ----------
    table : R arrays
        The weights, or for replicates that were made here, the clusters' factors.
    entry : (n,) int, optional
        Each row's place in those arrays, if it is not its own number.
    are_factors : bool
        Whether they multiply `weight`.
    mse : bool
        Whether the centre is the full sample's estimate, and not the replicates' mean.
    alike : (n,) int, optional
        Where clusters are not given, what stands in for them: rows whose weights move together.
    df : int
        The whole sample's degrees of freedom.
    """

    kind: str
    table: Sequence[np.ndarray]
    entry: np.ndarray | None = None
    are_factors: bool = False
    scale: float
    rscales: np.ndarray
    mse: bool
    alike: np.ndarray | None = None
    df: int

    def weights(self) -> Iterator[np.ndarray]:
        """Each replicate's (n,) weights in turn."""
        for column in self.table:
            values = column if self.entry is None else column[self.entry]
            yield values * self.weight if self.are_factors else values.astype(float, copy=False)

    def take(self, rows: np.ndarray) -> Self:
        entry = rows if self.entry is None else self.entry[rows]
        alike = None if self.alike is None else self.alike[rows]
        return replace(super().take(rows), entry=entry, alike=alike)

    def variance(self, statistic: Statistic, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        """A replicate that lacks a domain's statistic is left out for that domain, as in R."""
        full = statistic.value(self.weight)

        def estimate(weight: np.ndarray) -> np.ndarray:
            if statistic.is_smooth or self.kind not in ("jk1", "jkn"):
                return statistic.value(weight)
            # The jackknife is inconsistent where a statistic jumps, so its tangent stands in.
            change = weight - self.weight
            own = statistic.outcome.sums(change * scores.own)
            return full + own + scores.slope * (change @ scores.shared)

        found = np.array([estimate(weight) for weight in self.weights()])
        counts = (self.rscales > 0)[:, None]
        is_known = np.isfinite(found) & counts
        change = np.where(is_known, found - full, 0)
        if not self.mse:
            change -= is_known * change.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        variance = self.scale * self.rscales @ change**2
        variance[np.abs(change).max(axis=0) <= _ROUNDING * np.abs(full)] = 0
        return variance, (counts & ~is_known).sum(axis=0)

    def freedom(self, domain: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self.alike is None:
            clusters, df = super().freedom(domain, count)
        else:
            cell_row = pair_codes(domain + 1, self.alike)[1]
            clusters = np.bincount(domain[cell_row] + 1, minlength=count + 1)[1:]
            df = clusters - 1
        return clusters, df.clip(1, self.df)


def stages_of(sampling: Sampling) -> dict[str, Any]:
    """The fields that every kind of sampling has."""
    return {field.name: getattr(sampling, field.name) for field in fields(Sampling)}


def given_replicates(
    sampling: Sampling, table: Sequence[np.ndarray], has_clusters: bool, **formula: Any
) -> Replicated:
    """`sampling` with a file's replicate weights. `formula` is kind, scale, rscales and mse."""
    blend = np.zeros(len(sampling.weight))
    for share, column in zip(np.cos(np.arange(len(table))), table, strict=True):
        blend += share * column
    blend = np.rint(1e8 * blend / np.where(sampling.weight == 0, 1, sampling.weight))
    _, first, alike = np.unique(blend, return_index=True, return_inverse=True)
    # As in R, the degrees of freedom are the weights' rank less one. Some of the rows show it.
    rows = first[:: max(len(first) // (4 * len(table)), 1)]
    some = np.array([column[rows] for column in table], dtype=float)
    some /= np.maximum(np.abs(some).max(axis=0), np.finfo(float).tiny)
    df = max(int(np.linalg.matrix_rank(some @ some.T, hermitian=True, rtol=1e-10)) - 1, 1)
    alike = None if has_clusters else alike  # type: ignore[assignment]
    return Replicated(**stages_of(sampling), table=table, alike=alike, df=df, **formula)


def make_replicates(
    sampling: Sampling, kind: str, count: int, seed: int | None, mse: bool
) -> Replicated:
    """Jackknife or bootstrap replicates of a design's clusters."""
    if kind == "bootstrap":
        entry, table, rscales = _bootstrap(sampling, count, np.random.default_rng(seed))
    else:
        entry, table, rscales = _jackknife(sampling, kind)
    made: dict[str, Any] = {"table": list(table), "entry": entry, "are_factors": True}
    made |= {"kind": kind, "scale": 1.0, "rscales": rscales, "mse": mse}
    return Replicated(**stages_of(sampling), **made, df=max(len(table) - 1, 1))


def _clusters(sampling: Sampling, stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Number all the clusters that were drawn, stratum by stratum, those with no rows too.

    Returns each row's number; each number's stratum; a row of each stratum; and the factor by
    which the policy for single clusters multiplies the variance.
    """
    _, row, stratum = np.unique(sampling.stratum[stage], return_index=True, return_inverse=True)
    pairs = stratum * (sampling.cluster[stage].max() + 1) + sampling.cluster[stage]
    _, first, cluster = np.unique(pairs, return_index=True, return_inverse=True)
    drawn = sampling.drawn[stage, row]
    absent = drawn - np.bincount(stratum[first])
    usable = ((drawn > 1) | (sampling.fraction[stage, row] == 1)).sum()
    factor = len(row) / max(usable, 1) if sampling.single_cluster == "average" else 1.0
    number = cluster + (absent.cumsum() - absent)[stratum]
    return number, np.repeat(np.arange(len(row)), drawn), row, factor


def _jackknife(sampling: Sampling, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each replicate drops one cluster, and raises the weights of the others in its stratum."""
    entry, stratum, row, factor = _clusters(sampling, 0)
    if kind == "jk1" and len(row) > 1:
        raise InputError(f"'jk1' is for a design with no strata, not {len(row):,}. Use 'jkn'.")
    if len(stratum) > _MOST_JACKKNIFE:
        raise InputError(
            f"The jackknife needs a replicate for each of the {len(stratum):,} sampling units, and "
            f"makes at most {_MOST_JACKKNIFE:,}. Use 'bootstrap'."
        )
    if sampling.has_later_stages:
        warn(
            "The jackknife leaves out the sampling within clusters, so its errors are too small "
            "where a large share of the clusters was drawn. 'bootstrap' counts every stage.",
            ApproximationWarning,
        )
    drawn, left = sampling.drawn[0, row][stratum], 1 - sampling.fraction[0, row][stratum]
    dropped = np.flatnonzero((left > 0) & ((drawn > 1) | (sampling.single_cluster == "adjust")))
    if not dropped.size:
        raise InputError("No stratum has a cluster that the jackknife can drop. Use 'bootstrap'.")
    size = drawn[dropped]
    raised = (size / np.maximum(size - 1, 1))[:, None]
    table = np.where(stratum[dropped, None] == stratum, raised, 1)
    table[np.arange(dropped.size), dropped] = 0
    table[size == 1] += 1 / len(stratum)  # A single cluster is set against the mean of all.
    return entry, table, factor * left[dropped] / raised[:, 0]


def _bootstrap(
    sampling: Sampling, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rao and Wu's (1988): draw all but one of a stratum's clusters, with replacement.

    Each stage's factors are drawn in towards one until they give a total its linearised variance.
    """
    stages = len(sampling.cluster) if sampling.has_later_stages else 1
    _, kept, entry = np.unique(sampling.cluster[stages - 1], return_index=True, return_inverse=True)
    table, reach, mean_square = np.ones((count, len(kept))), 1.0, 1.0
    clusters = [_clusters(sampling, stage) for stage in range(stages)]
    overall = max(each[-1] for each in clusters)  # In the weights it would make some negative.
    for stage, (number, stratum, row, factor) in enumerate(clusters):
        number, drawn = number[kept], sampling.drawn[stage, row]
        size, fraction = drawn[stratum[number]], sampling.fraction[stage, kept]
        is_signed = (size == 1) & (sampling.single_cluster == "adjust" and stage == 0)
        variance = (
            factor / overall * reach * (1 - fraction) * ((size > 1) | is_signed) / mean_square
        )
        sd, raised = np.sqrt(variance), size / np.maximum(size - 1, 1)
        start, among = (np.repeat(each, drawn - 1) for each in (drawn.cumsum() - drawn, drawn))
        for factors in table:
            picks = start + (rng.random(among.size) * among).astype(np.int64)
            times = np.bincount(picks, minlength=len(stratum))[number] * raised
            times[is_signed] = 2 * rng.integers(2, size=is_signed.sum())
            factors *= 1 + sd * (times - 1)
        reach, mean_square = reach * fraction, mean_square * (1 + variance)
    return entry, table, np.full(count, overall / (count - 1))
