"""Opens a text file, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

from saeglm.errors import DataWarning, InputError, listing, warn

_HEAD_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 22
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def first_lines(path: Path, encoding: str | None) -> tuple[list[str], str | None]:
    """The lines of a file's beginning, and its encoding if that is given or the file marks it."""
    with _open(path) as file:
        head = file.read(_HEAD_BYTES)
    encoding = encoding or _marked_encoding(head)
    if encoding is None and b"\0" in head:
        raise InputError(
            f"{path.name} holds NUL bytes, so it is not plain text, and its extension is not that "
            "of another known format. Save it as CSV, Excel, Parquet, Stata, SPSS, SAS or RDS."
        )
    tried = encoding or ("cp1252" if _is_code_page(head) else "utf-8")
    try:
        # Without an encoding, bad bytes are left for `open_text`, which sees the whole file.
        text = codecs.getincrementaldecoder(tried)("strict" if encoding else "replace").decode(head)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path.name} cannot be read as {tried} ({error}). Name its encoding, as in "
            "read_table(path, encoding='cp1250'), or save it as UTF-8."
        ) from None
    lines = io.StringIO(text.lstrip("\ufeff"), newline=None).readlines()
    return lines[:-1] if len(head) == _HEAD_BYTES else lines, encoding


def open_text(path: Path, encoding: str | None) -> IO[str]:
    """The file as text, with any kind of line end."""
    encoding = encoding or _checked_encoding(path)
    return io.TextIOWrapper(_open(path), encoding=encoding, newline=None)


def _open(path: Path) -> IO[bytes]:
    """The file's bytes, decompressed if its first ones say so."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX", n)]
            if len(members) != 1:
                raise InputError(
                    f"{path.name} is an archive of {len(members)} files ({listing(members)}). "
                    "Extract the one that you need."
                )
            return archive.open(members[0])
    opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > 10 * min(even, odd) and max(even, odd) > len(head[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_code_page(block: bytes) -> bool:
    """Whether the bytes that are not UTF-8 outnumber the letters beyond ASCII that are."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(block)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return 2 * text.count("\ufffd") > beyond_ascii


def _checked_encoding(path: Path) -> str:
    """UTF-8 if all of the file is; with a warning, Windows' Western code page if none of it is."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line, has_utf8 = 1, False
    with _open(path) as file:
        try:
            while block := file.read(_BLOCK_BYTES):
                has_utf8 |= not decoder.decode(block).isascii()
                line += block.count(b"\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before, after = error.object[: error.start], error.object[error.start :]
            edge = rb"[,;\t|\r\n\"]"
            word = re.split(edge, before[-20:])[-1] + re.split(edge, after[:20])[0]
            if has_utf8 or not _is_code_page(error.object):
                line += before.count(b"\n")
                raise InputError(
                    f"{path.name} mixes UTF-8 with another encoding: see "
                    f"{word.decode(errors='replace')!r} in line {line:,}. Retype that text, or "
                    "name the encoding, as in read_table(path, encoding='cp1250')."
                ) from None
            warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252, which gives text such "
                f"as {word.decode('cp1252', 'replace')!r}. If that is wrong, name the code page: "
                "read_table(path, encoding='cp1250').",
                DataWarning,
            )
            return "cp1252"
    return "utf-8"
