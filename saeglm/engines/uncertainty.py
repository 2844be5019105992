"""What the intervals of a fit that is not Bayesian need from its engine."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from saeglm.engines.records import Details, Draws


class Plausible(Protocol):
    """Values that the parameters might have had in place of their estimates."""

    @property
    def theta(self) -> np.ndarray:
        """(B, k): equally likely values."""

    @property
    def centre(self) -> np.ndarray:
        """(k,): the value about which they vary. No sd in it is zero."""

    @property
    def details(self) -> Details:
        """Facts about how they were found."""

    def posterior(self, theta: np.ndarray, count: int, seed: int) -> Draws:
        """Draws given the observed data, from an equal mixture over the rows of `theta`."""


class Uncertainty(Protocol):
    """The errors of one `PointRecord`. Random draws come in pairs with opposite deviations."""

    @property
    def intervals(self) -> tuple[str, ...]:
        """The values of ``interval=`` that it supports, with the default first."""

    @property
    def columns(self) -> int:
        """The width of a root of the covariance of the coefficients and the effects."""

    def at_estimates(self, count: int) -> Draws:
        """Draws that all stand at the estimates."""

    def skewed(self, count: int, seed: int) -> Draws | None:
        """The effects' posterior at the estimates, if they take its mean and not its mode."""

    def averaged(self, count: int, seed: int) -> Draws:
        """A normal model's draws over which the empirical best predictor averages."""

    def steps(self, column: np.ndarray, step: float, seed: int) -> Draws:
        """Draw d stands `step` from the estimates, along ``column[d]`` of that root.

        If `column` has fewer than `columns` values, some share a draw, with random signs.
        """

    def naive(self, count: int, seed: int) -> Draws:
        """Draws of the coefficients and the effects, with `theta` at its estimate."""

    def foreseen(self, seed: int) -> Plausible | None:
        """What `plausible` would give, by a formula, if its refits are costly."""

    def plausible(self, replicates: int, seed: int, progress: bool | None) -> Plausible:
        """About `replicates` values of `theta`."""
