"""Reads the members of a saved file, and measures each before any memory is taken for it."""

from __future__ import annotations

import json
import math
import zipfile
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

MANIFEST = "saeglm.json"
# How many times its stored size each part may unpack to, beyond a number of bytes that is free.
_MANIFEST_RATIO, _FREE_MANIFEST = 100, 4_000_000
_FILE_RATIO, _FREE = 300, 64_000_000
# Only a column or an array of groups is regular enough to shrink further. Draws hardly shrink.
_ARRAY_RATIO, _BYTES_A_ROW = 20, 64


class OversizedError(ValueError):
    """A member unpacks to more than its size in the file, or the fit, can account for."""


@dataclass(frozen=True)
class Header:
    """What a member says of its array."""

    shape: tuple[int, ...]
    member: zipfile.ZipInfo


class Archive:
    """An open saved file.

    Parameters
    ----------
    size : int
        The file's length in bytes.
    """

    def __init__(self, zipped: zipfile.ZipFile, size: int) -> None:
        self._zipped, self._size = zipped, size
        self._headers: dict[int, Header] = {}
        members = zipped.infolist()
        # The other methods of compression unpack without a bound.
        if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("a member is not compressed as saeglm compresses them")
        if sum(member.compress_size for member in members) > size:
            raise ValueError("its members overlap")

    def manifest(self) -> Any:
        """The JSON that describes the fit."""
        member = self._zipped.getinfo(MANIFEST)
        if member.file_size > _FREE_MANIFEST + _MANIFEST_RATIO * member.compress_size:
            raise OversizedError(f"{MANIFEST} would unpack to {member.file_size:,} bytes")
        with self._zipped.open(member) as file:
            return json.loads(file.read(member.file_size))

    def header(self, number: int) -> Header:
        """The shape of an array, which must fill its member exactly, and be used only once."""
        if not isinstance(number, int) or number in self._headers:
            raise ValueError(f"the array {number!r} is not one of a numbered series")
        member = self._zipped.getinfo(f"{number}.npy")
        with self._zipped.open(member) as file:
            shape, dtype = _read_header(file)
            needed = file.tell() + math.prod(shape) * dtype.itemsize
        if needed != member.file_size or not all(0 <= length <= 2**31 for length in shape):
            raise ValueError(
                f"{member.filename} has {member.file_size:,} bytes for an array of shape {shape}"
            )
        self._headers[number] = Header(shape, member)
        return self._headers[number]

    def check_sizes(self, rows: int) -> None:
        """Refuse arrays too large for a fit to `rows` rows. Call it after every `header`."""
        members = [header.member for header in self._headers.values()]
        total = sum(member.file_size for member in members)
        unexplained = sum(
            max(member.file_size - _ARRAY_RATIO * member.compress_size - _BYTES_A_ROW * rows, 0)
            for member in members
        )
        if unexplained > _FREE or total > _FREE + _FILE_RATIO * self._size:
            raise OversizedError(
                f"its arrays would unpack to {total:,} bytes, for a fit to {rows:,} rows"
            )

    def array(self, number: int) -> np.ndarray:
        """An array whose `header` has been read."""
        with self._zipped.open(self._headers[number].member) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            file.read(1)  # The checksum is verified only at the end of a member.
        return array


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    # Later versions of the format allow a header of 4 GB, which no array of ours needs.
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("an array has a header that saeglm does not write")
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "biufcmM":
        raise ValueError(
            f"an array holds {dtype} values; only numbers load, with allow_pickle=False"
        )
    return shape, dtype
