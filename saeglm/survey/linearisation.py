"""Design-based domain estimates and their linearised variances, on arrays.

Work is done on the (domain, cluster) pairs that occur, so its cost is linear in the rows however
many domains there are. Shapes use n for rows, S for stages of sampling and D for domains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

# A variance this small beside the rows' own squares is rounding error from a sum that cancels.
_CANCELLED = 1e-20


@dataclass(frozen=True, eq=False)
class Sampling:
    """How each row came into the sample.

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
    """

    weight: np.ndarray
    stratum: np.ndarray
    cluster: np.ndarray
    drawn: np.ndarray
    fraction: np.ndarray
    single_cluster: str = "fail"

    @classmethod
    def simple(cls, weight: np.ndarray, cluster: np.ndarray | None = None) -> Sampling:
        """One stratum whose clusters, or else rows, were drawn with replacement."""
        codes = np.arange(weight.size) if cluster is None else pd.factorize(cluster)[0]
        codes = codes[None, :]
        drawn = np.full_like(codes, codes.max() + 1)
        return cls(weight, np.zeros_like(codes), codes, drawn, np.zeros(codes.shape))

    def take(self, rows: np.ndarray) -> Sampling:
        """Some rows, as a domain: the clusters that they leave out still count as drawn."""
        by_stage = ("stratum", "cluster", "drawn", "fraction")
        taken = {name: getattr(self, name)[:, rows] for name in by_stage}
        return replace(self, weight=self.weight[rows], **taken)


@dataclass(frozen=True, eq=False)
class DomainEstimates:
    """Direct estimates by domain. Every attribute has the shape (D,).

    Attributes
    ----------
    estimate : float
        NaN for a domain with no rows.
    se : float
        NaN where the design gives no variance, as for a mean within one cluster.
    n, size : float
        The sum of the rows' sizes, without and with the weights.
    kish : float
        The effective sample size that the weights alone leave.
    srs_variance : float
        The variance under simple random sampling of the same rows, with replacement.
    df : int
        Degrees of freedom of `se`.
    enumerated : bool
        Whether every row of the domain was certain to be drawn.
    """

    estimate: np.ndarray
    se: np.ndarray
    n: np.ndarray
    size: np.ndarray
    kish: np.ndarray
    srs_variance: np.ndarray
    df: np.ndarray
    enumerated: np.ndarray


def pair_codes(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the pairs of codes that occur. Also return, for each pair, a row that has it."""
    codes, pairs = pd.factorize(first * (second.max(initial=0) + 1) + second)
    row = np.empty(pairs.size, np.int64)
    row[codes] = np.arange(codes.size)
    return codes, row


def domain_estimates(
    sampling: Sampling,
    y: np.ndarray,
    size: np.ndarray,
    domain: np.ndarray,
    count: int,
    total: bool = False,
) -> DomainEstimates:
    """The weighted total of `y`, or its ratio to that of `size`, in each of `count` domains.

    `size` holds ones for a plain mean. Rows whose `domain` is -1 are left out.
    """
    rows = np.flatnonzero(domain >= 0)
    sampling, y, size, domain = sampling.take(rows), y[rows], size[rows], domain[rows]
    weight = sampling.weight

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(domain, values, count).astype(float)

    members, population, weight_sum = sums(np.ones(y.size)), sums(weight * size), sums(weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sums(weight * y) / population
        residual = y - ratio[domain] * size
        # Rounding in the ratio must not pass for variation in a constant outcome.
        residual[(sums(residual**2) <= 1e-28 * sums(y**2))[domain]] = 0
        score = weight * y if total else weight * residual / population[domain]
        srs_variance = sums(weight * residual**2) * weight_sum / (members - 1)
        srs_variance /= 1.0 if total else population**2
        kish = population**2 / sums(weight**2 * size)

    variance, reach = np.zeros(count), np.ones(y.size)
    for stage in range(len(sampling.cluster)):
        variance += _stage_variance(sampling, stage, score, reach, domain, count)
        reach = reach * sampling.fraction[stage]
    clusters, df = _degrees_of_freedom(sampling, domain, count)
    enumerated = (sums(reach < 1) == 0) & (members > 0)
    vanished = variance <= _CANCELLED * sums(score**2)
    variance[vanished] = 0
    variance[vanished & (clusters <= 1) & ~enumerated] = np.nan
    estimate = np.where(members > 0, sums(weight * y) if total else ratio, np.nan)
    return DomainEstimates(
        estimate, np.sqrt(variance), sums(size), population, kish, srs_variance, df, enumerated
    )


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


def _degrees_of_freedom(
    sampling: Sampling, domain: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each domain's number of clusters, and its degrees of freedom.

    A stratum loses one only where the domain is in all its clusters. The usual "clusters less
    strata" would leave none to a small area whose clusters lie in different strata.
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
