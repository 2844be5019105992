"""What every figure shares: checked input, new Axes, colours, and labels that stay text."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from saeglm.errors import InputError, InputTypeError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours stay apart for colour-blind readers.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

MOST_NAMED = 60  # Beyond this many areas, their names would overlap on an axis.

_TITLES = {
    "estimate": "Estimate",
    "se": "Standard error",
    "cv": "Coefficient of variation",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "direct": "Direct estimate",
    "direct_se": "Standard error of the direct estimate",
    "n": "Sample size",
    "reliability": "Reliability",
}


def table(source: Any, needs: Iterable[Hashable]) -> pd.DataFrame:
    """`source` as a frame that has some rows and the columns `needs`."""
    frame = source.to_frame() if hasattr(type(source), "to_frame") else source
    if not isinstance(frame, pd.DataFrame):
        raise InputTypeError(
            f"A plot takes a pandas frame or area estimates, not {type(source).__name__}."
        )
    for column in needs:
        if column not in frame.columns:
            raise InputError(
                f"This plot needs a column {column!r}. {suggestion(column, frame.columns)}"
            )
    if frame.empty:
        raise InputError("The table to plot has no rows.")
    return frame


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """The caller's Axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, new = pyplot.subplots(figsize=size, layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def text(label: object) -> str:
    """A label from the data, which matplotlib will not read as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return " / ".join(map(str, parts)).replace("$", r"\$")


def title(column: Hashable) -> str:
    """A column's name in words."""
    return _TITLES.get(str(column), text(column))


def area_kind(index: pd.Index) -> str:
    """What the rows are, such as ``district / ward``."""
    return text(tuple(name for name in index.names if name is not None)) or "area"


def dots(count: int) -> dict[str, Any]:
    """Marker settings under which `count` points neither vanish nor merge into a blot."""
    return {
        "s": min(22.0, max(2.0, 400 / max(count, 1) ** 0.5)),
        "alpha": 0.85 if count < 500 else 0.45,
        "linewidths": 0,
        "rasterized": count > 5000,
    }


def by_sampling(frame: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """The label, colour and rows of the sampled areas and of the others, where there are any."""
    sampled = frame["sampled"].astype(bool) if "sampled" in frame else pd.Series(True, frame.index)
    parts = [("Sampled", BLUE, frame[sampled]), ("Not sampled", ORANGE, frame[~sampled])]
    return [part for part in parts if len(part[2])]


def legend(ax: Axes) -> None:
    """A legend above the data, if there is more than one thing to tell apart."""
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) < 2:
        return
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(handles), 3),
        frameon=False,
        borderaxespad=0.2,
    )
    for handle in box.legend_handles:
        if handle is not None:  # Marks made faint for a crowd must still show in the key.
            handle.set(alpha=1, **{"sizes": [22]} if hasattr(handle, "set_sizes") else {"lw": 1.5})
