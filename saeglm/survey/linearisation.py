"""How a sample was drawn, and the linearised variances that follow, on arrays.

Work is done on the (domain, cluster) pairs that occur, so its cost is linear in the rows however
many domains there are. Shapes use n for rows, S for stages of sampling and D for domains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from saeglm.survey.statistics import Scores, Statistic

# A variance this small beside the rows' own squares is rounding error from a sum that cancels.
_CANCELLED = 1e-20
# The same for a difference of sums of squares, which keeps fewer digits.
_SQUARES_CANCELLED = 1e-12


@dataclass(frozen=True, eq=False)
class Sampling:
    """How each row came into the sample. Replicates and calibration are its subclasses.

    Attributes
    ----------
    weight : (n,) float
    stratum, cluster : (S, n) int
        Codes, distinct across parents. The strata of a later stage are the clusters of the one
        before it.
    drawn : (S, n) int
        The number of clusters drawn in the row's stratum, in the whole sample.
    fraction : (S, n) float
        The share of the stratum's clusters that was drawn; zero without a correction.
    single_cluster : str
        The policy for a stratum with one cluster (see `SurveyDesign`).
    calibration : str or None
        The method by which `weight` was calibrated, or "R" if it came calibrated from there.
    """

    weight: np.ndarray
    stratum: np.ndarray
    cluster: np.ndarray
    drawn: np.ndarray
    fraction: np.ndarray
    single_cluster: str = "fail"
    calibration: str | None = None

    @classmethod
    def simple(cls, weight: np.ndarray, cluster: np.ndarray | None = None) -> Sampling:
        """One stratum whose clusters, or else rows, were drawn with replacement."""
        codes = np.arange(weight.size) if cluster is None else pd.factorize(cluster)[0]
        codes = codes[None, :]
        drawn = np.full_like(codes, codes.max() + 1)
        return cls(weight, np.zeros_like(codes), codes, drawn, np.zeros(codes.shape))

    def take(self, rows: np.ndarray) -> Self:
        """Some rows, as a domain: the clusters that they leave out still count as drawn."""
        by_stage = ("stratum", "cluster", "drawn", "fraction")
        taken = {name: getattr(self, name)[:, rows] for name in by_stage}
        return replace(self, weight=self.weight[rows], **taken)

    @property
    def has_later_stages(self) -> bool:
        """Whether the sampling within clusters adds to a variance."""
        return len(self.cluster) > 1 and bool(self.fraction[0].any())

    def variance(self, statistic: Statistic, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        """(D,) each: the statistic's variance, and the number of replicates that lack it."""
        count, lost = statistic.count, np.zeros(statistic.count, int)
        if scores.slope.any():
            return self.joint_variance(*scores.matrices(self.weight, statistic)), lost
        rows = np.flatnonzero(statistic.domain >= 0)
        inside, domain = _part(self, rows), statistic.domain[rows]
        score, variance, reach = (
            inside.weight * scores.own[rows],
            np.zeros(count),
            np.ones(len(rows)),
        )
        for stage, fraction in enumerate(inside.fraction):
            variance += _stage_variance(inside, stage, score, reach, domain, count)
            reach = reach * fraction
        variance[variance <= _CANCELLED * np.bincount(domain, score**2, count)] = 0
        return variance, lost

    def freedom(self, domain: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(D,) each: a domain's number of clusters, and its degrees of freedom."""
        rows = np.flatnonzero(domain >= 0)
        return _degrees_of_freedom(_part(self, rows), domain[rows], count)

    def joint_variance(
        self, own: sparse.csr_array, shared: sparse.csr_array, loading: np.ndarray
    ) -> np.ndarray:
        """The variances of the totals of the (n, D) scores ``own + shared @ loading``.

        That matrix is dense, so it is never formed: the square is expanded instead.
        """
        sums, factor = _squares(self)
        own, shared = sums @ own, sums @ shared
        scaled = sparse.diags_array(factor) @ shared
        rest = (shared.T @ scaled) @ loading + 2 * (scaled.T @ own).toarray()
        squares = (own * own).T
        variance = squares @ factor + (rest * loading).sum(axis=0)
        return np.where(variance > _SQUARES_CANCELLED * (squares @ np.abs(factor)), variance, 0)


def _part(sampling: Sampling, rows: np.ndarray) -> Sampling:
    """The stages of some distinct rows, in order. Usually they are all, and need no copy."""
    return sampling if len(rows) == len(sampling.weight) else Sampling.take(sampling, rows)


def pair_codes(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the pairs of codes that occur. Also return, for each pair, a row that has it."""
    codes, pairs = pd.factorize(first * (second.max(initial=0) + 1) + second)
    row = np.empty(pairs.size, np.int64)
    row[codes] = np.arange(codes.size)
    return codes, row


def _stage_variance(
    sampling: Sampling,
    stage: int,
    score: np.ndarray,
    reach: np.ndarray,
    domain: np.ndarray,
    count: int,
) -> np.ndarray:
    """The variance between one stage's clusters. `reach` is the earlier stages' fraction."""
    cell, cell_row = pair_codes(domain, sampling.cluster[stage])
    part, first_cell = pair_codes(domain[cell_row], sampling.stratum[stage, cell_row])
    row = cell_row[first_cell]
    drawn, fraction = sampling.drawn[stage, row], sampling.fraction[stage, row]

    totals = np.bincount(cell, score)
    centre = np.bincount(part, totals) / drawn
    single = (drawn == 1) & (fraction < 1)
    if sampling.single_cluster == "adjust":
        # The mean of the clusters that were drawn beside it: at the first stage, those of all the
        # strata that the domain reaches. At a later stage it stands alone in its parent.
        peers = domain[row] if stage == 0 else np.arange(row.size)
        mean = np.bincount(peers, centre * drawn)[peers] / np.bincount(peers, drawn)[peers]
        centre = np.where(single, mean, centre)
    # A cluster with no member of the domain has a total of zero.
    squares = np.bincount(part, (totals - centre[part]) ** 2)
    squares = squares + (drawn - np.bincount(part)) * centre**2
    scale = reach[row] * (1 - fraction) * drawn / np.maximum(drawn - 1, 1)
    variance = np.bincount(domain[row], scale * squares, count)
    if sampling.single_cluster == "average":
        usable = np.bincount(domain[row], ~single, count)
        variance = variance * np.bincount(domain[row], minlength=count) / np.maximum(usable, 1)
    if stage == 0 and sampling.single_cluster in ("average", "remove"):
        variance = np.where(np.bincount(domain[row], ~single, count) > 0, variance, np.nan)
    return variance


def _squares(sampling: Sampling) -> tuple[sparse.csr_array, np.ndarray]:
    """`sums` and `factor`, such that a total's variance is ``factor @ (sums @ score) ** 2``."""
    n = len(sampling.weight)
    sums, factors, reach = [], [], np.ones(n)
    for stage, (drawn, fraction) in enumerate(zip(sampling.drawn, sampling.fraction, strict=True)):
        single, left = (drawn == 1) & (fraction < 1), reach * (1 - fraction)
        (cluster, of_cluster), (stratum, of_stratum) = (
            pair_codes(np.zeros(n, int), codes[stage])
            for codes in (sampling.cluster, sampling.stratum)
        )
        scale = left * (drawn > 1) * drawn / np.maximum(drawn - 1, 1)
        if sampling.single_cluster == "average":
            scale *= of_stratum.size / max((~single[of_stratum]).sum(), 1)
        sums += [
            sparse.csr_array((np.ones(n), (codes, np.arange(n)))) for codes in (cluster, stratum)
        ]
        factors += [scale[of_cluster], -(scale / drawn)[of_stratum]]
        if sampling.single_cluster == "adjust" and stage == 0 and single.any():
            # Their squares about their own mean, and that mean's distance from the mean of all.
            factors[0] += (single * left)[of_cluster]
            total = (single * left)[of_cluster].sum()
            mean = single * left / total
            sums.append(sparse.csr_array(np.array([mean, mean - 1 / drawn[of_stratum].sum()])))
            factors.append(np.array([-total, total]))
        reach = reach * fraction
    return sparse.vstack(sums, format="csr"), np.concatenate(factors)


def _degrees_of_freedom(
    sampling: Sampling, domain: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A stratum loses one only where the domain is in all its clusters.

    The usual "clusters less strata" would leave none to a small area whose clusters lie in
    different strata.
    """
    # Clusters that were certain to be drawn add no variance: their own clusters stand in for them.
    stages = len(sampling.drawn)
    stage = np.minimum((sampling.fraction == 1).cumprod(axis=0).sum(axis=0), stages - 1)
    own = (stage, np.arange(domain.size))
    _, cell_row = pair_codes(domain, sampling.cluster[own] * stages + stage)
    stratum = sampling.stratum[own] * stages + stage
    part, first_cell = pair_codes(domain[cell_row], stratum[cell_row])
    row = cell_row[first_cell]
    clusters = np.bincount(domain[cell_row], minlength=count)
    free = np.minimum(np.bincount(part), sampling.drawn[own][row] - 1)
    df = np.minimum(np.bincount(domain[row], free, count).astype(np.int64), clusters - 1)
    return clusters, np.maximum(df, 1)
