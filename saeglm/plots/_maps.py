"""Maps of area estimates and of their uncertainty."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import pairwise
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import (
    DataWarning,
    InputError,
    InputTypeError,
    listing,
    require,
    suggestion,
    warn,
)
from saeglm.plots import _canvas as canvas

# The columns that are in the outcome's units, by the scale that they share.
_SCALES = {
    **dict.fromkeys(("estimate", "direct", "lower", "upper", "median"), "level"),
    **dict.fromkeys(("se", "direct_se"), "error"),
}
_COLOURS = {"exceedance": "RdBu_r", **dict.fromkeys(("se", "cv", "direct_se"), "Oranges")}
# From dark to light, so that they also differ in grey.
RELIABILITY = {"reliable": canvas.BLUE, "caution": "#E69F00", "unreliable": "#F6E8C3"}
_NO_ESTIMATE = {"color": "#eeeeee", "edgecolor": "#999999", "hatch": "////", "linewidth": 0.2}
_COLOUR_BAR = {"orientation": "horizontal", "shrink": 0.5, "pad": 0.03, "aspect": 25}
_LEGEND = {"frameon": False, "fontsize": "small", "handlelength": 1.4, "handleheight": 1.1}
_BELOW = _LEGEND | {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}


def area_map(
    frame: Any,
    shapes: Any,
    on: Hashable | list[Hashable] | None = None,
    *,
    columns: str | Sequence[str] = ("estimate", "se"),
    ax: Any = None,
    title: str | None = None,
    percent: bool | None = None,
    **style: Any,
) -> Any:
    """Maps of the estimate and its uncertainty, side by side.

    A frame's codes must equal the shapes'. `AreaEstimates` also match ``7`` with ``"007"``.
    A shape with no estimate is hatched, and an area with no shape is named in a warning.

    Parameters
    ----------
    frame : DataFrame or AreaEstimates
        Indexed by area code.
    shapes : GeoDataFrame
    on : str or list of str, optional
        The columns of `shapes` that hold the codes, one for each level of the index. By default,
        those named as the index is.
    columns : str or sequence of str
        What to map, one panel each. Estimates, direct estimates and limits share one scale, and so
        do their standard errors. See `AreaEstimates.plot_map` for reliability and exceedance.
    ax : Axes or sequence of Axes, optional
        One for each of `columns`.
    title : str, optional
        What is estimated. `AreaEstimates` know their own.
    percent : bool, optional
        Show the estimates and their errors as percentages, as `AreaEstimates` of shares are.
    **style
        Passed to ``GeoDataFrame.plot``: ``cmap``, ``vmin``, ``vmax`` and so on. With
        ``scheme="quantiles"`` or another of mapclassify's, the areas are coloured in ``k`` classes.

    Returns
    -------
    Axes if `columns` is one name, or else an array of Axes.
    """
    if hasattr(type(frame), "plot_map"):  # Estimates know what they are.
        given = {k: v for k, v in {"title": title, "percent": percent}.items() if v is not None}
        return frame.plot_map(shapes, on, columns=columns, ax=ax, **given, **style)
    names = [columns] if isinstance(columns, str) else list(columns)
    frame = canvas.table(frame, names)
    row = rows_of_shapes(frame.index, shapes, on)
    panels = _new_panels(len(names), shapes) if ax is None else np.ravel(ax)
    if len(panels) != len(names):
        raise InputError(
            f"Mapping {listing(names)} takes {len(names)} Axes, and ax has {len(panels)}. "
            "To draw one map, name one column: columns='estimate'."
        )

    flags = {name: code for code, name in enumerate(RELIABILITY)}
    values = {}
    for name in names:
        column = frame[name]
        if name == "reliability":
            column = column.astype(object).map(flags).where(frame.get("estimate", column).notna())
        values[name] = np.where(row >= 0, column.to_numpy(float, na_value=np.nan)[row], np.nan)
    for name, panel in zip(names, panels, strict=True):
        peers = [values[k] for k in names if _SCALES.get(k, [k]) == _SCALES.get(name, [name])]
        is_share = name in ("cv", "exceedance") or bool(percent and name in _SCALES)
        is_share |= bool(percent) and not set(names) & {*_SCALES, "n", "N"}  # A user's columns
        _draw(panel, shapes, name, values[name], peers, is_share, dict(style))
        words = "Model estimate" if name == "estimate" and "direct" in names else canvas.title(name)
        heading = [canvas.text(title or ""), frame.attrs.get(name, words)]
        panel.set_title("\n".join(fill(line, 50) for line in heading if line), fontsize=11)
        panel.set_axis_off()
    return panels[0] if isinstance(columns, str) else panels


def colour_limits(columns: Sequence[np.ndarray]) -> tuple[float, float]:
    """The range of the values, less those further from their central 80% than that is wide."""
    kept = []
    for column in columns:
        values = np.sort(column[np.isfinite(column)])
        if len(values) >= 8:
            tail = max(1, len(values) // 10)
            low, high = values[tail], values[-1 - tail]
            if low < high:
                values = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
        kept += [*values[:1], *values[-1:]]
    return (min(kept), max(kept)) if kept else (0.0, 1.0)


def _draw(
    panel: Any,
    shapes: Any,
    name: str,
    values: np.ndarray,
    peers: list[np.ndarray],
    is_share: bool,
    style: dict[str, Any],
) -> None:
    """One map with its key, on a scale that serves all the `peers`."""
    from matplotlib import cm, colors, patches, ticker

    has_key, key = style.pop("legend", True), dict(style.pop("legend_kwds", None) or {})
    gap: dict[str, Any] = (
        _NO_ESTIMATE | {"label": "No estimate"} | (style.pop("missing_kwds", None) or {})
    )
    scheme, cax = style.pop("scheme", None), style.pop("cax", None)
    options = {"k": style.pop("k", 5)} | (style.pop("classification_kwds", None) or {})
    cmap, labels = style.pop("cmap", _COLOURS.get(name, "viridis")), []
    low, high = (0.0, 1.0) if name == "exceedance" else colour_limits(peers)
    vmin, vmax = style.pop("vmin", None), style.pop("vmax", None)
    norm = colors.Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
    norm = style.pop("norm", None) or norm
    pooled = np.concatenate([peer[np.isfinite(peer)] for peer in peers])
    if name == "reliability":
        cmap = colors.ListedColormap([*RELIABILITY.values()])
        labels = [flag.capitalize() for flag in RELIABILITY]
    elif scheme is not None and len(pooled):
        classify = require("mapclassify", "maps", "A map in classes").classify
        bins = classify(pooled, scheme, **options).bins
        limits = np.r_[min(pooled.min(), bins[0]), bins]
        number = key.get("fmt") or _class_format(limits, is_share)
        labels = [f"{number.format(a)} to {number.format(b)}" for a, b in pairwise(limits)]
        values = np.where(np.isnan(values), np.nan, np.searchsorted(bins[:-1], values))
    scale = cm.ScalarMappable(colors.Normalize(0, len(labels) - 1) if labels else norm, cmap)

    known = ~np.isnan(values)
    style = {"edgecolor": "#555555", "linewidth": min(0.4, 30 / len(shapes))} | style
    layer = shapes[[shapes.geometry.name]].assign(_value=values)
    if known.any():
        layer[known].plot("_value", ax=panel, cmap=scale.cmap, norm=scale.norm, **style)
    handles = [patches.Patch(facecolor=tuple(c)) for c in scale.to_rgba(np.arange(len(labels)))]
    labels, is_smooth = list(key.pop("labels", labels)), not labels
    if not known.all():
        labels.append(gap.pop("label"))
        layer[~known].plot(ax=panel, aspect=panel.get_aspect() if known.any() else "auto", **gap)
        handles.append(patches.Patch(fc=gap["color"], ec=gap["edgecolor"], hatch=gap["hatch"]))
    if has_key and is_smooth:
        norm.autoscale_None(pooled)
        beyond = (values < norm.vmin).any() + 2 * (values > norm.vmax).any()
        bar = _COLOUR_BAR | {"extend": ("neither", "min", "max", "both")[beyond]}
        if is_share:
            bar["format"] = ticker.FuncFormatter(lambda x, _: f"{100 * x:.6g}%")
        if type(norm) is colors.Normalize:
            bar["ticks"] = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
        cax = panel.figure.colorbar(scale, ax=panel, cax=cax, **bar | key).ax
        if handles:
            cax.legend(handles, labels, loc="center left", bbox_to_anchor=(1.05, 0.5), **_LEGEND)
    elif has_key:
        key = {k: v for k, v in key.items() if k not in ("fmt", "interval")}
        panel.legend(handles, labels, **_BELOW | key)


def _class_format(limits: np.ndarray, is_share: bool) -> str:
    """A format with enough decimals to tell the classes' limits apart."""
    steps = np.diff(np.unique(limits))
    step = steps.min() if len(steps) else abs(limits[0]) or 1
    decimals = 1 - int(np.floor(np.log10(step) + 1e-9))
    return f"{{:.{max(0, decimals - 2)}%}}" if is_share else f"{{:,.{max(0, decimals)}f}}"


def rows_of_shapes(
    areas: pd.Index, shapes: Any, on: Hashable | list[Hashable] | None
) -> np.ndarray:
    """Each shape's row among `areas`, or -1."""
    if not isinstance(shapes, require("geopandas", "maps", "A map").GeoDataFrame):
        raise InputTypeError(
            f"shapes must be a GeoDataFrame, not {type(shapes).__name__}. "
            "Read a file of shapes with geopandas.read_file."
        )
    keys = list(areas.names) if on is None else on if isinstance(on, list) else [on]
    if len(keys) != areas.nlevels:
        raise InputError(
            f"The areas are keyed by {listing(areas.names)}, so on= must name "
            f"{areas.nlevels} of the shapes' columns, not {len(keys)}."
        )
    if not set(keys) <= set(shapes.columns):
        shapes = shapes.reset_index()
    for key in keys:
        if key not in shapes.columns:
            raise InputError(
                f"The shapes have no column {key!r}: name the one with the area codes in on=. "
                + suggestion(key, shapes.columns)
            )
    if areas.has_duplicates:
        raise InputError(f"The table repeats the areas {listing(areas[areas.duplicated()])}.")
    codes = pd.DataFrame(shapes[keys]).set_index(keys).index
    row = areas.to_flat_index().get_indexer(codes.to_flat_index())
    if (row < 0).all():
        raise InputError(
            f"No area code is among the shapes: the estimates have {listing(areas)}, "
            f"and the shapes have {listing(codes)}."
        )
    lost = areas.delete(row[row >= 0])
    if len(lost):
        warn(f"{len(lost):,} areas have no shape and are not drawn: {listing(lost)}.", DataWarning)
    return row


def _new_panels(count: int, shapes: Any) -> np.ndarray:
    """Axes side by side, or one above another for a wide country."""
    from matplotlib import pyplot

    west, south, east, north = shapes.total_bounds
    tallness = float(np.clip((north - south) / (east - west or 1), 0.3, 1.6))
    rows, across, width = (count, 1, 7.0) if tallness < 0.5 else (1, count, 4.5)
    size = (across * width, rows * (width * tallness + 1))
    return np.ravel(pyplot.subplots(rows, across, figsize=size, layout="compressed")[1])
