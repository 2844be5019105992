"""Maps of area estimates and of their uncertainty."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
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

_UNCERTAINTIES = ("se", "cv", "direct_se")
_NO_ESTIMATE = {"color": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "////", "linewidth": 0.2}
_COLOUR_BAR = {"orientation": "horizontal", "shrink": 0.7, "pad": 0.02, "aspect": 30}


def area_map(
    frame: Any,
    shapes: Any,
    on: Hashable | list[Hashable] | None = None,
    *,
    columns: str | Sequence[str] = ("estimate", "se"),
    ax: Any = None,
    **style: Any,
) -> Any:
    """Maps of the estimate and its uncertainty, side by side.

    Codes must be equal as they stand. `AreaEstimates.plot_map` also matches ``7`` with ``"007"``.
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
        What to map, one panel each.
    ax : Axes or sequence of Axes, optional
        One for each of `columns`.
    **style
        Passed to ``GeoDataFrame.plot``: ``cmap``, ``vmin``, ``vmax`` and so on. With
        ``scheme="quantiles"`` or another of mapclassify's, the areas are coloured in ``k`` classes.

    Returns
    -------
    Axes if `columns` is one name, or else an array of Axes.
    """
    geopandas = require("geopandas", "maps", "A map")
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputTypeError(
            f"shapes must be a GeoDataFrame, not {type(shapes).__name__}. "
            "Read a file of shapes with geopandas.read_file."
        )
    if has_classes := style.get("scheme") is not None:
        require("mapclassify", "maps", "A map in classes")
    names = [columns] if isinstance(columns, str) else list(columns)
    frame = canvas.table(frame, names)
    row = _rows_of_shapes(frame.index, shapes, on)
    panels = _new_panels(len(names), shapes) if ax is None else np.ravel(ax)
    if len(panels) != len(names):
        raise InputError(
            f"Mapping {listing(names)} takes {len(names)} Axes, and ax has {len(panels)}. "
            "To draw one map, name one column: columns='estimate'."
        )

    for name, panel in zip(names, panels, strict=True):
        values = np.where(row >= 0, frame[name].to_numpy(float, na_value=np.nan)[row], np.nan)
        defaults = {
            "cmap": "Oranges" if name in _UNCERTAINTIES else "viridis",
            "edgecolor": "#555555",
            "linewidth": min(0.4, 30 / len(shapes)),
            "legend": True,
            "missing_kwds": _NO_ESTIMATE | {"label": "No estimate"}
            if np.isnan(values).any()
            else None,
        }
        layer = geopandas.GeoDataFrame({"value": values}, geometry=shapes.geometry.values)
        legend = _class_legend(values) if has_classes else _COLOUR_BAR
        legend = legend | (style.get("legend_kwds") or {})
        layer.plot("value", ax=panel, **defaults | style | {"legend_kwds": legend})
        panel.set_title(canvas.title(name))
        panel.set_axis_off()
    return panels[0] if isinstance(columns, str) else panels


def _class_legend(values: np.ndarray) -> dict[str, Any]:
    """A legend below the map, with enough decimals to tell the classes' limits apart."""
    distinct = np.unique(values[np.isfinite(values)])
    spread = np.ptp(np.quantile(distinct, [0.25, 0.75])) if len(distinct) > 1 else 1
    decimals = max(0, 1 - int(np.floor(np.log10(spread))))
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3, "handlelength": 1}
    return place | {"fmt": f"{{:.{decimals}f}}", "frameon": False, "fontsize": "small"}


def _rows_of_shapes(
    areas: pd.Index, shapes: pd.DataFrame, on: Hashable | list[Hashable] | None
) -> np.ndarray:
    """Each shape's row among `areas`, or -1."""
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
