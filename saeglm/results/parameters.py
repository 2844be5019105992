"""A fit's coefficients and variances, on the user's scale and with the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that the shared results, summaries and diagnostics need to know about a fit.

    Attributes
    ----------
    coef_names : sequence of str
    groupings : sequence of str
    coef : (p,) float
    coef_cov : (p, p) float
    variances : (L,) or (L + 1,) float
        One a grouping, and then the residual variance if the model has one.
    draws : (chains, draws, p + len(variances)) float or None
        Posterior draws of the coefficients and then of the standard deviations.
    ess : (p + len(variances),) float or None
        The effective sizes of draws that are not a Markov chain. Chains are judged from `draws`.
    """

    coef_names: Sequence[str]
    groupings: Sequence[str]
    coef: np.ndarray
    coef_cov: np.ndarray
    variances: np.ndarray
    draws: np.ndarray | None = None
    ess: np.ndarray | None = None

    @classmethod
    def from_draws(
        cls,
        coef_names: Sequence[str],
        groupings: Sequence[str],
        coef: np.ndarray,
        sd: np.ndarray,
        ess: np.ndarray | None = None,
    ) -> Parameters:
        """Posterior moments, from `coef` and `sd` with the axes (chain, draw, parameter)."""
        pooled = coef.reshape(coef.shape[0] * coef.shape[1], -1)
        mean = pooled.mean(axis=0)
        cov = (pooled - mean).T @ (pooled - mean) / max(len(pooled) - 1, 1)
        draws = np.concatenate([coef, sd], axis=-1)
        return cls(coef_names, groupings, mean, cov, (sd**2).mean(axis=(0, 1)), draws, ess)

    @property
    def has_scale(self) -> bool:
        """Whether the last variance is a residual one."""
        return len(self.variances) > len(self.groupings)

    @property
    def variance_names(self) -> list[str]:
        """The groupings, and then "residual" if there is such a variance."""
        return [*self.groupings, *["residual"] * self.has_scale]

    @property
    def names(self) -> list[str]:
        """The labels of the last axis of `draws`."""
        return [*self.coef_names, *(f"sd({name})" for name in self.variance_names)]

    def by_coef(self, values: np.ndarray) -> pd.Series:
        """A labelled copy of one value a coefficient."""
        return pd.Series(values, index=list(self.coef_names), dtype=float, copy=True)
