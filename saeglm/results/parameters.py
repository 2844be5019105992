"""A fit's coefficients and variances, on the user's scale and with the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeglm.core.priors import Parameter
from saeglm.engines.records import PointRecord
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
    variances : (k,) float
        The squares of the `others`.
    draws : (chains, draws, p + k) float or None
        Posterior draws of the coefficients and then of the standard deviations.
    ess : (p + k,) float or None
        The effective sizes of draws that are not a Markov chain. Chains are judged from `draws`.
    """

    coef_names: Sequence[str]
    others: Sequence[Parameter]
    coef: np.ndarray
    coef_cov: np.ndarray
    variances: np.ndarray
    draws: np.ndarray | None = None
    ess: np.ndarray | None = None

    @classmethod
    def of(cls, fit: Fit) -> Parameters:
        """A record's parameters, with exact moments where a grid gives them."""
        record, basis = fit.record, fit.design.problem.basis
        names = fit.design.encoder.names, fit.design.problem.parameters
        coef, variances = record.coef @ basis.T, record.theta**2
        if isinstance(record, PointRecord):
            return cls(*names, coef, basis @ record.coef_cov @ basis.T, variances)
        draws = np.concatenate([coef, record.theta], axis=-1)
        if grid := record.grid:
            mean, cov = grid.coef_moments()
            moments = basis @ mean, basis @ cov @ basis.T, np.array([grid.mass @ grid.variance])
            return cls(*names, *moments, draws, record.ess)
        pooled = coef.reshape(-1, len(basis))
        mean = pooled.mean(axis=0)
        cov = (pooled - mean).T @ (pooled - mean) / max(len(pooled) - 1, 1)
        return cls(*names, mean, cov, variances.mean(axis=(0, 1)), draws, record.ess)

    @property
    def variance_names(self) -> list[str]:
        """What each of the `others` belongs to."""
        return [each.key for each in self.others]

    @property
    def names(self) -> list[str]:
        """The labels of the last axis of `draws`."""
        return [*self.coef_names, *(each.name for each in self.others)]

    def by_coef(self, values: np.ndarray) -> pd.Series:
        """A labelled copy of one value a coefficient."""
        return pd.Series(values, index=list(self.coef_names), dtype=float, copy=True)
