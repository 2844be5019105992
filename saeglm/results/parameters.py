"""A fit's coefficients and other parameters, on the user's scale and with the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saeglm.core.families.ordinal import Ordinal
from saeglm.core.path import Path
from saeglm.core.priors import Parameter
from saeglm.core.problem import Problem
from saeglm.core.tunable import PARAMETERS
from saeglm.engines.records import PointRecord, Record
from saeglm.engines.sparse.sampler import StoredDraws
from saeglm.engines.transform_path import move
from saeglm.results.request import Fit


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that the shared results, summaries and diagnostics need to know about a fit.

    Attributes
    ----------
    coef_names : sequence of str
    others : sequence of Parameter
    coef : (p,) float
    coef_cov : (p, p) float
    theta, squares : (k,) float
        The `others` and their squares: estimates, or posterior means.
    draws : (chains, draws, p + k) float or None
        Posterior draws of the coefficients and then of the `others`.
    ess : (p + k,) float or None
        The effective sizes of draws that are not a Markov chain. Chains are judged from `draws`.
    """

    coef_names: Sequence[str]
    others: Sequence[Parameter]
    coef: np.ndarray
    coef_cov: np.ndarray
    theta: np.ndarray
    squares: np.ndarray
    draws: np.ndarray | None = None
    ess: np.ndarray | None = None

    @classmethod
    def of(cls, fit: Fit) -> Parameters:
        """A record's parameters, with exact moments where a grid gives them."""
        record, joint = fit.record, fit.design.problem.joint
        labels = getattr(fit.design, "coef_labels", fit.design.encoder.names)
        basis, names = joint.basis, (labels, joint.parameters)
        if path := getattr(fit.design, "path", None):
            names = names[0], [*names[1], PARAMETERS[path.tunable.name]]
            record = _with_transform(fit.design.problem, record, path)
        if isinstance(family := fit.design.problem.family, Ordinal):
            ends = zip(family.categories, family.categories[1:], strict=False)
            own = [each for each in names[1] if each.kind != "gap"]
            names = names[0][1:], [*own, *(Parameter(f"{a}|{b}", kind="cut") for a, b in ends)]
            theta, gaps = np.split(record.theta, [len(own)], axis=-1)
            cuts = family.cuts(gaps) - record.coef @ basis[:1].T
            record, basis = replace(record, theta=np.concatenate([theta, cuts], -1)), basis[1:]
        coef, theta = record.coef @ basis.T, record.theta
        if isinstance(record, PointRecord):
            return cls(*names, coef, basis @ record.coef_cov @ basis.T, theta, theta**2)
        draws = np.concatenate([coef, theta], axis=-1)
        if grid := record.grid:
            mean, cov = grid.coef_moments()
            sd, variance = (np.array([grid.mass @ grid.variance**power]) for power in (0.5, 1))
            return cls(*names, basis @ mean, basis @ cov @ basis.T, sd, variance, draws, record.ess)
        pooled = np.vstack(coef)
        mean = pooled.mean(axis=0)
        cov = (pooled - mean).T @ (pooled - mean) / max(len(pooled) - 1, 1)
        moments = theta.mean(axis=(0, 1)), (theta**2).mean(axis=(0, 1))
        for at in np.flatnonzero([each.has_no_mean for each in names[1]]):
            moments[0][at] = np.median(theta[..., at])
        return cls(*names, mean, cov, *moments, draws, record.ess)

    @property
    def is_sd(self) -> np.ndarray:
        """Which of the `others` are standard deviations."""
        return np.array([each.kind == "sd" for each in self.others])

    @property
    def variances(self) -> np.ndarray:
        """The `squares` of the standard deviations."""
        return self.squares[self.is_sd]

    @property
    def variance_names(self) -> list[str]:
        """What each of the `variances` belongs to."""
        return [each.key for each in self.others if each.kind == "sd"]

    @property
    def names(self) -> list[str]:
        """The labels of the last axis of `draws`."""
        return [*self.coef_names, *(each.name for each in self.others)]

    def by_coef(self, values: np.ndarray) -> pd.Series:
        """A labelled copy of one value a coefficient."""
        return pd.Series(values, index=list(self.coef_names), dtype=float, copy=True)


def _with_transform(problem: Problem, record: Record, path: Path) -> Record:
    """The record with the transform's parameter at the end of `theta`, and its draws moved."""
    if isinstance(record, PointRecord):
        return replace(record, theta=np.append(record.theta, path.estimate))
    coef, theta = (part.reshape(-1, part.shape[-1]) for part in (record.coef, record.theta))
    moved, way = move(path, problem, StoredDraws(problem, coef, theta, np.empty(0)))
    theta = np.column_stack([moved.theta, way.value]).reshape(*record.coef.shape[:2], -1)
    ess = None if record.ess is None else np.append(record.ess, len(coef))
    return replace(record, coef=moved.coef.reshape(record.coef.shape), theta=theta, ess=ess)
