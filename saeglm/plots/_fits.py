"""Figures that check a fit: its draws and its group effects."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from saeglm.core.priors import RANGES
from saeglm.errors import InputError
from saeglm.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trace(posterior: Any, parameter: Hashable, ax: Axes | None = None) -> Axes:
    """A parameter's draws in the order in which they were made, one line a chain.

    Parameters
    ----------
    posterior : DataFrame
        ``fit.posterior``: a column a parameter, indexed by ``chain`` and ``draw``.
    parameter : str
        A column, such as ``"sd(ward)"``.
    ax : Axes, optional
    """
    chains = _chains(posterior, parameter)
    ax = canvas.axes(ax, (7.0, 3.0))
    for (name, draws), colour in zip(chains.items(), cycle(canvas.PALETTE)):
        marker = "." if len(draws) == 1 else ""  # One draw makes no line.
        ax.plot(draws, color=colour, linewidth=0.5, alpha=0.7, marker=marker, label=f"Chain {name}")
    ax.set(xlabel="Draw", ylabel=canvas.text(parameter), xmargin=0.01)
    if len(chains) <= len(canvas.PALETTE):
        canvas.legend(ax)
    return ax


def density(
    posterior: Any,
    parameter: Hashable,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    label: str | None = None,
) -> Axes:
    """A parameter's posterior density, with its equal-tailed interval shaded.

    Parameters
    ----------
    posterior : DataFrame
        ``fit.posterior``, or any frame of draws with a column a quantity.
    parameter : str
        A column, such as ``"sd(ward)"``.
    ax : Axes, optional
        Pass the same Axes again, with a `label`, to lay one fit over another.
    alpha : float
        The share of the posterior left unshaded.
    label : str, optional
        The curve's name in the legend.
    """
    from scipy.stats import gaussian_kde

    draws = canvas.table(posterior, [parameter])[parameter].dropna().to_numpy(float)
    if len(np.unique(draws)) < 2:
        raise InputError(f"The draws of {parameter!r} do not vary, so they have no density.")
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha!r}.")
    kernel = gaussian_kde(draws)
    reach = 3 * np.sqrt(kernel.covariance.item())
    grid = np.linspace(draws.min() - reach, draws.max() + reach, 400)
    # Fold back what the kernel spills beyond the parameter's range.
    kind, bracket, _ = str(parameter).partition("(")
    low, high = RANGES.get(kind * len(bracket), (-np.inf, np.inf))
    grid = np.linspace(max(grid[0], low), min(grid[-1], high), grid.size)
    height = kernel(grid) + sum(kernel(2 * end - grid) for end in (low, high) if np.isfinite(end))

    ax = canvas.axes(ax, (5.0, 3.2))
    colour = canvas.PALETTE[len(ax.lines) % len(canvas.PALETTE)]
    ax.plot(grid, height, color=colour, label=None if label is None else canvas.text(label))
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
    inside = np.linspace(lower, upper, 200)
    shade = ax.fill_between(inside, np.interp(inside, grid, height), color=colour, alpha=0.2, lw=0)
    shade.sticky_edges.y.append(0)
    ax.autoscale_view()
    ax.set(xlabel=canvas.text(parameter), ylabel="Posterior density")
    canvas.legend(ax)
    return ax


def normal_plot(effects: Any, ax: Axes | None = None, *, extremes: int = 3) -> Axes:
    """Estimated group effects against normal quantiles, with a line through the quartiles.

    Look for stray groups. Estimated effects are shrunk, so the slope is below the grouping's
    standard deviation, and those of very small groups fall in steps even when the model holds.

    Parameters
    ----------
    effects : DataFrame
        One of ``fit.random_effects``: a column ``estimate``, and optionally ``se``, which gives
        bars of one standard error each way for up to 200 groups.
    ax : Axes, optional
    extremes : int
        How many of the largest effects to name.
    """
    effects = canvas.table(effects, ["estimate"]).sort_values("estimate")
    value, count = effects["estimate"].to_numpy(float), len(effects)
    quantile = special.ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))  # Blom's scores

    ax = canvas.axes(ax, (5.0, 4.0))
    if "se" in effects and count <= 200:
        error = effects["se"].to_numpy(float)
        ax.vlines(quantile, value - error, value + error, color=canvas.BLUE, alpha=0.25, lw=0.8)
    ax.scatter(quantile, value, color=canvas.BLUE, **canvas.dots(count))
    low, high = np.quantile(value, [0.25, 0.75])
    slope = (high - low) / (2 * special.ndtri(0.75))
    ax.axline((0, (low + high) / 2), slope=slope, color=canvas.GREY, linewidth=1)
    named = np.argsort(-np.abs(value))[:extremes]
    for row in named:
        # Names step away from the end of the curve, so that those of close points stay apart.
        side = 1 if quantile[row] > 0 else -1
        further_out = np.sum(side * named > side * row)
        ax.annotate(
            canvas.text(effects.index[row]),
            (quantile[row], value[row]),
            xytext=(0, -side * (22 + 14 * further_out)),
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": canvas.GREY, "linewidth": 0.5},
        )
    ax.set(xlabel="Normal quantile", ylabel=f"Effect of {canvas.area_kind(effects.index)}")
    return ax


def _chains(posterior: Any, parameter: Hashable) -> dict[Hashable, np.ndarray]:
    draws: pd.Series = canvas.table(posterior, [parameter])[parameter]
    if "chain" not in draws.index.names:
        return {0: draws.to_numpy(float)}
    return {name: chain.to_numpy(float) for name, chain in draws.groupby(level="chain")}
