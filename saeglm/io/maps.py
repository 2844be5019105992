"""Reads a map of neighbours, in any of its forms, as one frame of pairs."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError, SaeglmError, listing, require
from saeglm.io.files import locate, read_whole
from saeglm.io.frames import as_frame
from saeglm.io.options import Options
from saeglm.tables.codes import CodeMatcher, distinct_codes
from saeglm.tables.columns import is_missing, numeric_column, require_columns
from saeglm.tables.spellings import code_text, loose_text
from saeglm.tables.value_labels import has_labels

_SHAPE_FILES = (".shp", ".geojson", ".gpkg", ".fgb", ".gml", ".kml", ".topojson")
_FORMS = (
    "a frame of pairs (a third column is a weight), a GeoDataFrame, a dict of lists, a libpysal W "
    "or Graph, a square frame with the areas' codes as its index and columns, or the path of one"
)
_NO_PAIRS = (
    "The map has no pair of neighbours. If it was made from shapes, they must be polygons that "
    "touch; for points, give a libpysal graph of the nearest neighbours."
)


def read_neighbours(source: Any, column: str) -> pd.DataFrame:
    """The checked pairs of ``neighbours=``, with the columns area, neighbour and weight.

    An area with no neighbours is paired with itself at a weight of zero. Reading the result again
    changes nothing. `column` is where a GeoDataFrame has its codes.
    """
    if isinstance(source, str | os.PathLike):
        source = _read_file(locate(source))
    if type(source).__module__.startswith("libpysal"):
        if hasattr(source, "adjacency"):
            return _checked(source.adjacency.reset_index())
        source = source.to_W() if hasattr(source, "to_W") else source
        return _checked(_from_lists({code: source[code] for code in source.id_order}))
    if isinstance(source, Mapping) and not _is_table(source):
        return _checked(_from_lists(source))
    if isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "sindex"):
        return _checked(_from_shapes(source, column))
    try:
        frame = as_frame(source, "neighbours")
    except InputTypeError:
        raise InputTypeError(
            f"neighbours= takes {_FORMS}; not a {type(source).__name__}."
        ) from None
    if (square := _as_square(frame)) is not None:
        return _checked(_from_square(square))
    if frame.shape[1] > 2 and frame.columns[0] == "Unnamed: 0" and frame.iloc[:, 0].is_unique:
        frame = frame.iloc[:, 1:]  # The row numbers that pandas and R write by default.
    if frame.shape[1] not in (2, 3):
        raise InputError(
            f"neighbours= has {len(frame):,} rows and the columns {listing(frame.columns)}. It "
            f"takes {_FORMS}."
        )
    return _checked(frame)


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    area, neighbour, *rest = (
        frame.iloc[:, at].reset_index(drop=True) for at in range(frame.shape[1])
    )
    if (is_alone := is_missing(neighbour)).all():
        raise InputError(_NO_PAIRS)
    if is_missing(area).any():
        raise InputError(
            f"The map lacks the first code of {is_missing(area).sum():,} of its pairs. Fill it in, "
            "or remove those pairs."
        )
    weight = np.ones(len(area))
    if rest:
        weight[~is_alone] = numeric_column(rest[0][~is_alone], allow_missing=True)
    weight[is_alone] = 0
    area, neighbour = (
        area.astype(object),
        neighbour.astype(object).mask(is_alone, area.astype(object)),
    )
    # The two columns may spell their codes differently, as '007' and 7.
    known = distinct_codes(area.rename("neighbours"))[1].to_frame(index=False, name="neighbours")
    found = CodeMatcher(known).match(neighbour.to_frame("neighbours"))[0]
    neighbour = neighbour.mask(found >= 0, known["neighbours"].to_numpy(object)[found])
    both = pd.concat([area, neighbour])
    both = both if has_labels(pd.Index(both, dtype=object)) else both.infer_objects()
    positions, codes = distinct_codes(both.rename("neighbours"))
    first, second = positions.reshape(2, -1)
    pairs = pd.DataFrame({"area": codes[first], "neighbour": codes[second]}, dtype=codes.dtype)
    pairs["weight"] = weight
    numbered = pd.DataFrame({"first": first, "second": second, "weight": weight})
    is_repeat = numbered.duplicated().to_numpy()
    is_second = numbered.duplicated(["first", "second"]).to_numpy() & ~is_repeat
    for is_wrong, fault, remedy in (
        (np.isnan(weight), "missing weights", "Fill them in, or drop the column of weights."),
        (weight < 0, "negative weights", "A weight is positive, or zero for no link."),
        (
            (first == second) & (weight > 0),
            "areas paired with themselves",
            "An area is not its own neighbour: remove those pairs, or set the diagonal to zero.",
        ),
        (is_second, "pairs given twice with different weights", "Give each pair one weight."),
    ):
        if is_wrong.any():
            shown = zip(codes[first[is_wrong]], codes[second[is_wrong]], strict=True)
            raise InputError(f"The map has {fault}: {listing(shown)}. {remedy}")
    if not weight.any():
        raise InputError(_NO_PAIRS)
    return pairs[~is_repeat].reset_index(drop=True)


def _is_table(source: Mapping) -> bool:
    """Whether a dict holds the columns of a frame of pairs, and not each area's neighbours."""
    if len(source) not in (2, 3) or any(np.ndim(each) != 1 for each in source.values()):
        return False
    listed = {code_text(code) for each in source.values() for code in each}
    return len(set(map(len, source.values()))) == 1 and listed.isdisjoint(map(code_text, source))


def _from_lists(lists: Mapping) -> pd.DataFrame:
    pairs = []
    for area, others in lists.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise InputTypeError(
                f"A dict of neighbours has a list for each area, but for {area!r} it has "
                f"{others!r}. For a single neighbour, write [{others!r}]."
            )
        weights = others if isinstance(others, Mapping) else dict.fromkeys(others, 1.0)
        pairs += [(area, *each) for each in weights.items()] or [(area, area, 0.0)]
    return pd.DataFrame(pairs, columns=["area", "neighbour", "weight"], dtype=object)


def _from_shapes(shapes: Any, column: str) -> pd.DataFrame:
    """Areas that share at least a point. An area may have several rows."""
    columns, index = getattr(shapes, "columns", ()), shapes.index
    if column in columns:
        codes = shapes[column]
    elif column in index.names:
        codes = index.get_level_values(column)
    elif index.nlevels == 1 and (index.name or not pd.api.types.is_integer_dtype(index)):
        codes = index
    else:  # Whole numbers with no name may be what a filter left of the row numbers.
        require_columns(pd.DataFrame(shapes), [column], "the shapes")
    own, codes = distinct_codes(pd.Series(codes, name=column))
    first, second = own[shapes.sindex.query(shapes.geometry, predicate="intersects")]
    first, second = np.append(first, own), np.append(second, own)
    return pd.DataFrame({0: codes[first], 1: codes[second], "weight": 1.0 * (first != second)})


def _as_square(frame: pd.DataFrame) -> pd.DataFrame | None:
    """The frame with its columns in the order of its index, if both have the same codes."""
    if frame.shape[1] == len(frame) + 1 > 2:  # As a file has it, with the index first.
        frame = frame.set_index(frame.columns[0])
    if frame.shape[1] != len(frame) or (len(frame) < 4 and type(frame.columns) is pd.RangeIndex):
        return None
    down, across = (pd.Index([loose_text(code_text(c)) for c in axis]) for axis in frame.axes)
    if not down.is_unique or set(down) != set(across):
        return None
    return frame.iloc[:, across.get_indexer(down)]


def _from_square(square: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for at, (_, values) in enumerate(square.items()):
        weights = numeric_column(values, allow_missing=True)
        rows = np.union1d(np.flatnonzero(weights), [at])
        parts.append((rows, np.full(len(rows), at), weights[rows]))
    first, second, weight = map(np.concatenate, zip(*parts, strict=True))
    return pd.DataFrame({0: square.index[first], 1: square.index[second], "weight": weight})


def _read_file(path: Path) -> Any:
    suffix = path.suffix.lower()
    try:
        if suffix == ".gal":
            return _read_gal(path)
        if suffix == ".json":
            found = json.loads(path.read_bytes())
            if not isinstance(found.get("type"), str):
                return found
        if suffix in (*_SHAPE_FILES, ".json") or _is_zipped_shapefile(path):
            return require("geopandas", "maps", "Reading boundaries").read_file(path)
        table = read_whole(path, Options(may_be_square=True))
        if suffix in (".parquet", ".geoparquet") and "geometry" in table.columns:
            return require("geopandas", "maps", "Reading boundaries").read_parquet(path)
        return table
    except (SaeglmError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(
            f"{path.name} cannot be read as a map ({error}). Check that the file is complete, and "
            "that its extension fits its format."
        ) from error


def _is_zipped_shapefile(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return False
    with ZipFile(path) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())


def _read_gal(path: Path) -> pd.DataFrame:
    """After a header with their number: each area, its count of neighbours, and their codes."""
    header, _, body = path.read_text(encoding="utf-8-sig").strip().partition("\n")
    count, words, lists = int(header.split()[:2][-1]), body.split()[::-1], {}
    while len(words) > 1:
        area, size = words.pop(), int(words.pop())
        if not 0 <= size <= len(words):
            raise ValueError(f"it lacks some of the {size} neighbours of {area!r}")
        lists[area] = [words.pop() for _ in range(size)]
    if words or len(lists) != count:
        raise ValueError(f"its header says {count:,} areas, and it lists {len(lists):,}")
    return _from_lists(lists)
