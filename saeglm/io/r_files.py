"""Finds the data frame in one of R's files. The package rdata parses it, and R is not needed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from saeglm.errors import InputError, listing, require
from saeglm.io.r_columns import ATTRIBUTES, KINDS, NA_INTEGER, RVector

_IS_LATIN1, _IS_UTF8 = 1 << 2, 1 << 3


def read_r_frame(path: Path, encoding: str | None) -> RVector:
    """The data frame in an RDS file, or the only one in a saved workspace.

    Bytes that are not valid in the encoding are kept, as Python's surrogate escapes.
    """
    parser = require("rdata.parser", "io", "Reading R's files")
    known = parser.DEFAULT_ALTREP_MAP
    compact = {
        b"wrap_list": known[b"wrap_real"],
        **known,
        b"deferred_string": _keeping_gaps(known[b"deferred_string"]),
    }
    with warnings.catch_warnings():
        # It tells the two kinds of file apart itself, and then warns of the name's ending.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = parser.parse_file(path, altrep_constructor_dict=compact)
    native = encoding or parsed.extra.encoding or "utf-8"
    root = _vector(parsed.object, native)
    objects = {path.stem: root}
    if parsed.object.info.type.name == "LIST":
        objects = {name: _vector(node, native) for name, node in _pairs(parsed.object)}
    elif root.kind == "list" and "data.frame" not in root.get("class") and root.get("names"):
        objects = dict(zip(root.get("names"), root.values, strict=True))
    frames = [value for value in objects.values() if "data.frame" in value.get("class")]
    if len(frames) != 1:
        raise InputError(
            f"{path.name} holds {len(frames)} data frames, among {listing(objects)}. In R, save "
            "the one that you need with saveRDS()."
        )
    return frames[0]


def _vector(node: Any, native: str) -> RVector:
    kind = KINDS.get(node.info.type.name)
    if kind is None:
        return RVector("other", [], {})
    pairs = _pairs(node.attributes)
    attributes = {name: _vector(value, native) for name, value in pairs if name in ATTRIBUTES}
    values: Any = node.value
    if kind == "list":
        values = [_vector(part, native) for part in values]
    elif kind == "character":
        values = [_text(cell, native) for cell in values]
    elif kind != "double":
        values = np.ma.filled(values.astype(np.int32), NA_INTEGER)
    return RVector(kind, values, attributes)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _text(cell: Any, native: str) -> str | None:
    if cell.value is None:
        return None
    mark = cell.info.gp
    encoding = "cp1252" if mark & _IS_LATIN1 else "utf-8" if mark & _IS_UTF8 else native
    return cell.value.decode(encoding, "surrogateescape")


def _keeping_gaps(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """R stores ``as.character(numbers)`` as the numbers, and rdata would spell out their NAs."""

    def expand_with_gaps(state: Any) -> Any:
        numbers = state.value[0]
        gaps = np.isnan(np.ma.filled(numbers.value.astype(float), np.nan))
        numbers.value = np.ma.filled(numbers.value, 0)
        info, cells = expand(state)
        for row in np.flatnonzero(gaps):
            cells[row].value = None
        return info, cells

    return expand_with_gaps
