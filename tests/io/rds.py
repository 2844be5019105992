"""Writes RDS files byte by byte, so that R's own kinds of column can be tested without R."""

import gzip
import struct

import numpy as np

NA_INTEGER = -(2**31)


def _integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def _string(text):
    if text is None:
        return _integers(9, -1)
    content = text if isinstance(text, bytes) else text.encode()
    return _integers(9, len(content)) + content


class Vector(bytes):
    """A serialised R vector."""


def vector(cells, **attributes):
    """Floats, integers, text or other vectors. In an attribute's name, ``__`` stands for a dot."""
    first = next(cell for cell in cells if cell is not None)
    if isinstance(first, Vector):
        kind, body = 19, b"".join(cells)
    elif isinstance(first, str | bytes):
        kind, body = 16, b"".join(map(_string, cells))
    elif isinstance(first, float):
        kind, body = 14, np.asarray(cells).astype(">f8").tobytes()
    else:
        kind, body = 13, _integers(*cells)
    tail = b"".join(
        _integers(0x402, 1)
        + _string(name.rstrip("_").replace("__", "."))
        + (value if isinstance(value, Vector) else vector(value))
        for name, value in attributes.items()
    )
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class_" in attributes)
    return Vector(_integers(flags, len(cells)) + body + (tail and tail + _integers(254)))


def labelled(cells, labels, **attributes):
    """A column as haven reads it from Stata or SPSS."""
    names = vector([float(code) for code in labels], names=list(labels.values()))
    classes = ["haven_labelled", "vctrs_vctr", "double"]
    return vector([float(cell) for cell in cells], labels=names, class_=classes, **attributes)


def save_rds(path, rows, **columns):
    about = {"names": list(columns), "class_": ["data.frame"], "row__names": [NA_INTEGER, -rows]}
    frame = vector(list(columns.values()), **about)
    path.write_bytes(gzip.compress(b"X\n" + _integers(2, 0x40200, 0x20300) + frame))
    return path
