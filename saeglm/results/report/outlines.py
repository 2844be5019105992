"""Boundaries as SVG paths."""

from __future__ import annotations

from typing import Any

import numpy as np

from saeglm.errors import InputError, listing, require

# Points are moved to a grid this wide. Unlike simplifying each shape, that keeps borders shared.
_GRID = 2400


def outlines(shapes: Any) -> dict[str, Any]:
    """A path for each shape, with north at the top, and the `width` and `height` that hold them."""
    shapely = require("shapely", "maps", "A map")
    kinds = set(shapes.geom_type[~shapes.is_empty].dropna())
    if not kinds or not kinds <= {"Polygon", "MultiPolygon"}:
        raise InputError(f"The shapes must be polygons, and they have {listing(kinds) or 'none'}.")
    parts, shape = shapely.get_parts(shapes.geometry.to_numpy(), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if shapes.crs is not None and shapes.crs.is_geographic:
        x, y = points.T
        if np.ptp(x % 360) < np.ptp(x) - 1:  # The country spans the 180th meridian.
            x %= 360
        x *= np.cos(np.radians(y.min() + y.max()) / 2)
    points[:, 1] *= -1
    points -= points.min(axis=0)
    points = np.rint(points * _GRID / points.max()).astype(np.int64)
    paths = [""] * len(shapes)
    pieces = np.split(points, np.searchsorted(ring, np.arange(1, len(rings))))
    for owner, piece in zip(shape[part], pieces, strict=True):
        steps = np.diff(piece, axis=0)
        moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())) or "0 0"
        paths[owner] += f"M{piece[0, 0]} {piece[0, 1]}l{moves.replace(' -', '-')}z"
    width, height = points.max(axis=0).tolist()
    return {"paths": paths, "width": width, "height": height}
