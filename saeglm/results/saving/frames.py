"""Data frames as plain values and numeric arrays, and back, with their dtypes and codes exact."""

from __future__ import annotations

import datetime
import decimal
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputTypeError, require
from saeglm.tables.value_labels import Label, codebooks, has_labels, with_codebooks

# The cells that JSON has no word for, as text: name -> (type, reader). Subclasses come first.
_CELLS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Context(prec=1_000, Emax=1_000).create_decimal),
}
# pandas takes other names too: text of any width, or a time zone to be read from any file.
_CELL_DTYPES = re.compile(
    r"object|str|string|boolean|(U?Int|Float)\d+|Sparse\[(bool|u?int\d+|float\d+|object), [\w.]+\]"
    r"|datetime64\[\w+, (?!dateutil)[\w/:+-]+\]"
)
_LONGEST_OF_NULLS = 10_000_000


def pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """The frame as lists, dicts and numeric arrays."""
    index = frame.index
    books = [[name, list(book.items())] for name, book in codebooks(frame).items() if name in frame]
    return {
        **({"codebooks": books} if books else {}),
        "columns": [_pack_named(name, column) for name, column in frame.items()],
        "index": [
            _pack_named(name, _as_column(index.get_level_values(level)))
            for level, name in enumerate(index.names)
        ],
    }


def count_rows(packed: dict[str, Any]) -> int:
    """The length of a packed frame, from its arrays' shapes alone. Its columns must agree on it."""
    shapes = {s for _, column in [*packed["index"], *packed["columns"]] for s in _shapes(column)}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"the columns of a table have the shapes {sorted(shapes)[:5]}")
    return shapes.pop()[0] if shapes else 0


def _shapes(packed: dict[str, Any]) -> list[tuple[int, ...]]:
    if packed["kind"] == "interval":
        return _shapes(packed["left"]) + _shapes(packed["right"])
    if packed["kind"] == "arrow":  # Its array is a stream of bytes.
        return []
    return [packed["codes" if packed["kind"] in ("category", "cells") else "values"].shape]


def unpack_frame(packed: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `pack_frame`."""
    levels = [_as_index(_unpack(column), name) for name, column in packed["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    columns = {name: _unpack(column) for name, column in packed["columns"]}
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the columns of a table differ in length")
    frame = pd.DataFrame(columns, index=range(len(index))).set_axis(index)
    return with_codebooks(frame, {name: dict(book) for name, book in packed.get("codebooks", [])})


def _pack_named(name: Any, column: pd.Series) -> list[Any]:
    try:
        return [name, _pack(column)]
    except InputTypeError as error:
        where = "the index" if name is None else f"the column {name!r}"
        raise InputTypeError(
            f"The fit cannot be saved, because {where} holds {error}. Convert it to text or to "
            "numbers, and fit again."
        ) from None


def _pack(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"kind": "numpy", "values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "category",
            "codes": column.cat.codes.to_numpy(),
            "levels": _pack(_as_column(dtype.categories)),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.IntervalDtype):  # The levels that pd.cut makes.
        left, right = (_pack(pd.Series(ends)) for ends in (column.array.left, column.array.right))
        return {"kind": "interval", "left": left, "right": right, "closed": dtype.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "values": column.array.asi8, "dtype": str(dtype)}
    if isinstance(dtype, pd.ArrowDtype):
        return {"kind": "arrow", "values": _to_arrow(column)}
    if isinstance(dtype, pd.StringDtype):
        name = "string" if dtype.na_value is pd.NA else "str"
        return {"kind": "cells", "dtype": name, "storage": dtype.storage, **_pack_cells(column)}
    if not _CELL_DTYPES.fullmatch(str(dtype)):
        raise InputTypeError(f"values of type {dtype}")
    return {"kind": "cells", "dtype": str(dtype), **_pack_cells(column)}


def _unpack(packed: dict[str, Any]) -> pd.Series:
    match packed["kind"]:
        case "numpy":
            return pd.Series(packed["values"])
        case "category":
            dtype = pd.CategoricalDtype(_as_index(_unpack(packed["levels"])), packed["ordered"])
            return pd.Series(pd.Categorical.from_codes(packed["codes"], dtype=dtype))
        case "interval":
            left, right = _unpack(packed["left"]), _unpack(packed["right"])
            return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, packed["closed"]))
        case "period":
            return pd.Series(pd.arrays.PeriodArray(packed["values"], dtype=packed["dtype"]))
        case "arrow":
            return _from_arrow(packed["values"])
    levels = np.fromiter(map(_unpack_cell, packed["levels"]), object, len(packed["levels"]))
    return _with_dtype(pd.Series(levels[packed["codes"]], dtype=object), packed)


def _with_dtype(cells: pd.Series, packed: dict[str, Any]) -> pd.Series:
    if not _CELL_DTYPES.fullmatch(packed["dtype"]):
        raise ValueError(f"a column has the type {packed['dtype']!r}")
    if "storage" not in packed:
        return cells.astype(packed["dtype"])
    if packed["dtype"] == "str" and not isinstance(pd.Series(["text"]).dtype, pd.StringDtype):
        return cells  # Before pandas 3, the ordinary dtype of text is object.
    text = cells.astype(packed["dtype"])
    if packed["storage"] == "python" and text.dtype.storage != "python":
        return cells.astype("string[python]") if packed["dtype"] == "string" else text
    return text


def _pack_cells(column: pd.Series) -> dict[str, Any]:
    """Each distinct cell once. Cells that are equal but of different types, 1 and True, differ."""
    numbers: dict[tuple[type, str], int] = {}
    levels: list[Any] = []
    codes = np.empty(len(column), dtype=np.int64)
    for row, cell in enumerate(column.to_numpy(dtype=object)):
        codes[row] = numbers.setdefault((type(cell), repr(cell)), len(numbers))
        if len(levels) < len(numbers):
            levels.append(_pack_cell(cell))
    return {"codes": codes, "levels": levels}


def _pack_cell(cell: Any) -> Any:
    if isinstance(cell, Label):
        return ["label", str(cell), cell.code, cell.label]
    if cell is None or isinstance(
        cell, bool | int | float | str | np.bool_ | np.integer | np.floating
    ):
        return cell
    for name, (kind, _) in _CELLS.items():
        if isinstance(cell, kind):
            return [name, str(cell)]
    raise InputTypeError(f"values of type {type(cell).__name__}")


def _unpack_cell(cell: Any) -> Any:
    if isinstance(cell, list) and cell[0] == "label":
        return Label(*cell[1:])
    return _CELLS[cell[0]][1](cell[1]) if isinstance(cell, list) else cell


def _as_column(index: pd.Index) -> pd.Series:
    # Left to itself, pandas would copy labels into plain text.
    return pd.Series(index, dtype=object) if has_labels(index) else index.to_series()


def _as_index(column: pd.Series, name: Any = None) -> pd.Index:
    return pd.Index(column, dtype=column.dtype, name=name)


def _to_arrow(column: pd.Series) -> np.ndarray:
    """The bytes of an Arrow stream, which alone keeps every Arrow type."""
    arrow = require("pyarrow", "io", "Saving an Arrow column")
    table = arrow.table({"values": arrow.array(column)})
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _from_arrow(stream: np.ndarray) -> pd.Series:
    arrow = require("pyarrow", "io", "A fit that was saved with Arrow columns")
    data = stream.tobytes()
    for message in arrow.ipc.MessageReader.open_stream(data):
        is_current = message.metadata_version == arrow.ipc.MetadataVersion.V5
        if not is_current or _is_compressed(message):
            raise ValueError("an Arrow column is not stored as saeglm stores them")
    values = arrow.ipc.open_stream(data).read_all().column(0)
    if len(values) > max(8 * len(data), _LONGEST_OF_NULLS):
        raise ValueError(f"an Arrow column claims {len(values):,} rows")
    values.validate(full=True)  # Arrow trusts a stream's offsets unless it is asked not to.
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


def _is_compressed(message: Any) -> bool:
    """Whether an Arrow message would unpack, without a bound. pyarrow does not say.

    Its metadata are FlatBuffers tables. Field 2 of a message is its batch, field 1 of a
    dictionary's batch is the batch of values, and field 3 of that is the compression.
    """
    data = message.metadata.to_pybytes()

    def number(kind: str, position: int) -> int:
        return struct.unpack_from(f"<{kind}", data, position)[0]

    paths = {"schema": [], "record batch": [2, 3], "dictionary": [2, 1, 3]}
    table = number("I", 0)
    for field in paths[message.type]:
        layout, slot = table - number("i", table), 4 + 2 * field
        if slot >= number("H", layout) or not (offset := number("H", layout + slot)):
            return False
        table += offset + number("I", table + offset)
    return message.type != "schema"
