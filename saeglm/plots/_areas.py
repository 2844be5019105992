"""Figures with one mark an area."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates(
    frame: Any, ax: Axes | None = None, *, sort: bool = True, direct: bool = False
) -> Axes:
    """Each area's estimate with its interval.

    Up to 60 areas are named, one a line. More are drawn side by side, by rank.

    Parameters
    ----------
    frame : DataFrame or AreaEstimates
        Columns ``estimate``, ``lower`` and ``upper``. With ``sampled``, areas that have no sample
        take another colour.
    ax : Axes, optional
    sort : bool
        Order the areas by their estimates, or else keep the table's order.
    direct : bool
        Also mark the ``direct`` estimates.
    """
    frame = canvas.table(frame, ["estimate", "lower", "upper"] + ["direct"] * direct)
    if sort:
        frame = frame.sort_values("estimate", kind="stable")
    count = len(frame)
    named = count <= canvas.MOST_NAMED
    ax = canvas.axes(ax, (6.0, 1.4 + 0.19 * count) if named else (7.0, 4.0))
    frame = frame.assign(_place=np.arange(1, count + 1))

    def mark(rows: pd.DataFrame, column: str, **style: Any) -> None:
        value, place = rows[column], rows["_place"]
        ax.scatter(*((value, place) if named else (place, value)), **canvas.dots(count) | style)

    for label, colour, rows in canvas.by_sampling(frame):
        (ax.hlines if named else ax.vlines)(
            rows["_place"],
            rows["lower"],
            rows["upper"],
            color=colour,
            linewidth=min(1.5, max(0.25, 300 / count)),
            alpha=0.7 if named else min(0.4, max(0.02, 800 / count)),
            rasterized=count > 5000,
            label=label,
        )
    mark(frame, "estimate", color="black", zorder=3, alpha=1)
    if direct:
        mark(frame, "direct", color=canvas.GREY, marker="x", linewidths=0.9, label="Direct")

    kind = canvas.area_kind(frame.index)
    if named:
        ax.set_yticks(frame["_place"], [canvas.text(key) for key in frame.index], fontsize="small")
        ax.set(xlabel="Estimate and interval", ylabel=kind)
        ax.set_ylim((0.3, count + 0.7) if sort else (count + 0.7, 0.3))
    else:
        order = "rank of estimate" if sort else "row"
        ax.set(xlabel=f"{kind}, by {order} ({count:,} in all)", ylabel="Estimate and interval")
        ax.margins(x=0.01)
    canvas.legend(ax)
    return ax


def against_direct(frame: Any, ax: Axes | None = None) -> Axes:
    """Direct estimates against the model's, with the 45-degree and least-squares lines.

    Direct estimates are noisy but unbiased, so under a sound model they scatter about the
    45-degree line (the bias diagnostic). Shrinkage makes the least-squares line steeper.

    Parameters
    ----------
    frame : DataFrame or AreaEstimates
        Columns ``estimate`` and ``direct``. Areas with no direct estimate are left out.
    ax : Axes, optional
    """
    pairs = canvas.table(frame, ["estimate", "direct"])[["estimate", "direct"]].dropna()
    if pairs.empty:
        raise InputError("No area has a direct estimate, so there is nothing to compare.")
    model, direct = pairs.to_numpy(float).T
    ax = _diagonal_scatter(ax, model, direct, line_label="Equality")
    if np.ptp(model) > 0:
        line = np.polynomial.Polynomial.fit(model, direct, 1)
        ax.plot(*line.linspace(2), color=canvas.ORANGE, label="Least squares")
    ax.set(xlabel="Model estimate", ylabel="Direct estimate")
    canvas.legend(ax)
    return ax


def cv_by_sample_size(frame: Any, ax: Axes | None = None, *, limit: float | None = None) -> Axes:
    """Coefficients of variation against sample size, of the model and of the direct estimates.

    One above 100% is drawn as a triangle at 100%.

    Parameters
    ----------
    frame : DataFrame or AreaEstimates
        Columns ``cv`` and ``n``, and optionally ``direct`` with ``direct_se``.
    ax : Axes, optional
    limit : float, optional
        Draw a line at the highest CV fit to publish, such as 0.2.
    """
    from matplotlib.ticker import NullFormatter, PercentFormatter, ScalarFormatter

    frame = canvas.table(frame, ["cv", "n"])
    ax = canvas.axes(ax)

    def mark(cv: pd.Series, colour: str, label: str) -> None:
        # One estimate near zero would otherwise flatten all the rest.
        style: dict[str, Any] = canvas.dots(len(frame)) | {"color": colour}
        size = frame["n"]
        ax.scatter(size[cv <= 1], cv[cv <= 1], label=label, **style)
        ax.scatter(size[cv > 1], cv[cv > 1].clip(upper=1), marker="^", **style)

    if {"direct", "direct_se"} <= set(frame.columns):
        direct_cv = frame["direct_se"] / frame["direct"].abs().where(frame["direct"] != 0)
        mark(direct_cv, canvas.GREY, "Direct")
    mark(frame["cv"].abs(), canvas.BLUE, "Model")
    if limit is not None:
        ax.axhline(limit, color=canvas.ORANGE, linestyle="--", linewidth=1, label="Limit")
    if frame["n"].max() > 30 * max(frame["n"].median() / 3, 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)  # Keeps the areas with no sample.
        ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        ax.set_xlim(0.8 * frame["n"].min() or -0.4, 1.25 * frame["n"].max())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="Sample size", ylabel="Coefficient of variation", ylim=(0, None))
    canvas.legend(ax)
    return ax


def agreement(
    first: Any,
    second: Any,
    ax: Axes | None = None,
    *,
    column: Hashable = "estimate",
    names: tuple[str, str] = ("First", "Second"),
) -> Axes:
    """One method against another, area by area, on the 45-degree line.

    Parameters
    ----------
    first, second : DataFrame or AreaEstimates
        Drawn across and up. Rows are paired by their index, in any order.
    ax : Axes, optional
    column : str
        What to compare, such as ``"estimate"``, ``"se"`` or ``"cv"``.
    names : (str, str)
        The two methods' names, for the axes.
    """
    across, up = (canvas.table(source, [column])[column] for source in (first, second))
    for index in (across.index, up.index):
        if index.has_duplicates:
            repeated = listing(index[index.duplicated()].unique())
            raise InputError(f"Areas are paired by the index, which repeats {repeated}.")
    place = up.index.to_flat_index().get_indexer(across.index.to_flat_index())
    shared = place >= 0
    if not shared.any():
        raise InputError(
            f"The two tables share no area: one has {listing(across.index)}, "
            f"the other {listing(up.index)}."
        )
    if lone := len(across) + len(up) - 2 * shared.sum():
        warn(f"{lone:,} areas are in only one of the two tables, and are not drawn.", DataWarning)
    ax = _diagonal_scatter(ax, across.to_numpy(float)[shared], up.to_numpy(float)[place[shared]])
    ax.set(xlabel=canvas.text(names[0]), ylabel=canvas.text(names[1]), title=canvas.title(column))
    return ax


def coverage(frame: Any, ax: Axes | None = None, *, nominal: float = 0.95) -> Axes:
    """How often each area's interval covered the truth in a study.

    Parameters
    ----------
    frame : DataFrame or StudyResults
        A ``coverage`` column, indexed by area, or by ``estimator`` and area. With
        ``coverage_mcse``, bars span two Monte Carlo errors each way. With ``truth``, the areas are
        in its order. With ``sampled``, areas that have no sample take open marks.
    ax : Axes, optional
    nominal : float
        The coverage that the intervals claim.
    """
    from matplotlib.ticker import PercentFormatter

    frame = canvas.table(frame, ["coverage"])
    if "estimator" in frame.index.names:
        names = frame.index.unique("estimator")
        parts = {name: frame.xs(name, level="estimator") for name in names}
    else:
        parts = {"Coverage": frame}
    together = pd.concat(parts.values())
    areas = (together.sort_values("truth") if "truth" in together else together).index.unique()
    named = len(areas) <= canvas.MOST_NAMED
    ax = canvas.axes(ax, (max(7.0, 0.17 * len(areas)) if named else 7.0, 4.0))
    ax.axhline(nominal, color=canvas.GREY, linewidth=1)

    shifts = np.linspace(-0.4, 0.4, len(parts) + 2)[1:-1]
    style: dict[str, Any] = canvas.dots(len(frame)) | {"linewidths": 0.8, "zorder": 3}
    for (name, rows), shift, colour in zip(parts.items(), shifts, cycle(canvas.PALETTE)):
        place, rate = areas.get_indexer(rows.index) + shift, rows["coverage"].to_numpy(float)
        if named and "coverage_mcse" in rows:
            reach = 2 * rows["coverage_mcse"].to_numpy(float)
            ax.vlines(place, rate - reach, np.minimum(rate + reach, 1), color=colour, linewidth=0.7)
        filled = rows["sampled"].to_numpy(bool) if "sampled" in rows else np.full(len(rows), True)
        ax.scatter(place[filled], rate[filled], color=colour, label=canvas.text(name), **style)
        ax.scatter(place[~filled], rate[~filled], color="white", edgecolors=colour, **style)
    if "sampled" in frame and not frame["sampled"].all():
        ax.scatter([], [], color="white", edgecolors=canvas.GREY, label="Not sampled", **style)

    if named:
        labels = [canvas.text(key) for key in areas]
        upright = sum(map(len, labels)) > 60
        ax.set_xticks(range(len(areas)), labels, rotation=90 * upright, fontsize="small")
    order = ", from the lowest true value to the highest" if "truth" in frame else ""
    ax.set(xlabel=canvas.area_kind(areas) + order, ylabel="Coverage")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.legend(ax)
    return ax


def _diagonal_scatter(
    ax: Axes | None, across: np.ndarray, up: np.ndarray, line_label: str | None = None
) -> Axes:
    """Points on square axes with equal limits, so that equality is the diagonal."""
    ax = canvas.axes(ax, (4.6, 4.6))
    ax.scatter(across, up, color=canvas.BLUE, **canvas.dots(len(across)))
    ends = (*ax.get_xlim(), *ax.get_ylim())
    limits = (min(ends), max(ends))
    ax.plot(limits, limits, color=canvas.GREY, linewidth=1, label=line_label)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    return ax
