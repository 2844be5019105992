"""Finds the data inside a compressed file or an archive, and tells its format."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from saeglm.errors import InputError, listing

TEXT, EXCEL, PARQUET, PACKAGE, R_DATA = "text", "Excel", "Parquet", "Stata, SPSS or SAS", "R data"

# Each format's usual ending, its name, and how its files begin.
_FORMATS = {
    ".parquet": (PARQUET, rb"PAR1\x15"),
    ".xlsx": (EXCEL, rb"PK\x03\x04"),
    ".xls": (EXCEL, rb"\xd0\xcf\x11\xe0"),
    ".dta": (PACKAGE, rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    ".sav": (PACKAGE, rb"\$FL2@"),
    ".zsav": (PACKAGE, rb"\$FL3@"),
    ".por": (PACKAGE, rb".{40}ASCII SPSS PORT FILE"),
    ".sas7bdat": (PACKAGE, rb"\0{12}\xc2\xea\x81\x60"),
    ".xpt": (PACKAGE, rb"HEADER RECORD\*{7}LIB"),
    ".rds": (R_DATA, rb"X\n\0\0\0[\x02\x03]"),
    ".rda": (R_DATA, rb"RD[XAB][23]\n"),
}
_ALIASES = {".pq": ".parquet", ".parq": ".parquet", ".xlsm": ".xlsx", ".rdata": ".rda"}
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    rb"\*\*COMPRESSED\*\*|LIB CONTROL ": (
        "was written by SAS's PROC CPORT, which only SAS can read. Restore it with PROC CIMPORT, "
        "and read the .sas7bdat file."
    ),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "is a 7z, RAR or Zstandard archive. Extract it.",
}
_MOST_LAYERS = 5
_NOTE_BYTES = 1 << 16
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|Thumbs\.db$|desktop\.ini$)")
_DOCUMENT = re.compile(
    r"\.(pdf|docx?|odt|rtf|md|rst|html?|xml|json|ya?ml|png|jpe?g|url|log|md5|sha\d+"
    r"|do|dct|sas|sas7bcat|sps|r|py)$"
)
_ABOUT = re.compile(
    r"(?<![a-z])(read.?me|lisez.?moi|l[eé][ea]me|leia.?me|liesmich|licen[cs]e|copyright|citation"
    r"|code.?book|(data)?dictionary|meta.?data|documentation|notes|changelog|manifest)(?![a-z])"
)


@dataclass(frozen=True)
class DataFile:
    """A file of data, which may be wrapped in others, or a folder of Parquet files.

    Attributes
    ----------
    ending : str
        The usual ending of its format, whatever its own is; empty for text.
    inner_name : str or None
        Its name once unwrapped, if it is wrapped.
    """

    path: Path
    ending: str
    inner_name: str | None = None

    @classmethod
    def named(cls, path: Path) -> DataFile:
        """What the name alone suggests."""
        return cls(path, ".parquet" if path.is_dir() else _ending(path.name))

    @classmethod
    def examined(cls, path: Path) -> DataFile:
        """What the first bytes show, or else what the name suggests."""
        if path.is_dir():
            return cls.named(path)
        with ExitStack() as stack:
            stream, inner = _unwrap(path, stack)
            head = stream.read(512)
        for start, reason in _UNREAD.items():
            if re.match(start, head):
                raise InputError(f"{path.name} {reason}")
        shown = (end for end, (_, start) in _FORMATS.items() if re.match(start, head, re.DOTALL))
        return cls(path, next(shown, _ending(inner or path.name) or _ending(path.name)), inner)

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.path.name

    @property
    def format(self) -> str:
        """The name of its format."""
        return _FORMATS[self.ending][0] if self.ending else TEXT

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The data's bytes, unwrapped as they are read."""
        with ExitStack() as stack:
            yield _unwrap(self.path, stack)[0]

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path for the libraries that need one: a temporary copy, unless its own will do."""
        goes_by_ending = self.format in (PACKAGE, R_DATA)
        is_misnamed = goes_by_ending and self.path.suffix.lower() != self.ending
        if self.inner_name is None and not is_misnamed:
            yield self.path
            return
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            copy = Path(folder, Path(self.inner_name or self.name).stem + self.ending)
            with self.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            yield copy


def is_document(name: str) -> bool:
    """Whether a file's name shows that it is no table: a manual, a script, or a bare README."""
    name = name.strip().lower()
    return bool(_DOCUMENT.search(name) or (_ABOUT.search(name) and not _ending(name)))


def _ending(name: str) -> str:
    ending = PurePosixPath(name.strip().lower()).suffix
    ending = _ALIASES.get(ending, ending)
    return ending if ending in _FORMATS else ""


def _unwrap(path: Path, stack: ExitStack) -> tuple[IO[bytes], str | None]:
    """The innermost stream at its start, and its name unless it is the file itself."""
    stream: IO[bytes] = stack.enter_context(path.open("rb"))
    name = None
    for _ in range(_MOST_LAYERS):
        layer = _next_layer(stream, name or path.name, stack)
        if layer is None:
            stream.seek(0)
            return stream, name
        stream, name = stack.enter_context(layer[0]), PurePosixPath(layer[1]).name
    raise InputError(f"{path.name} is archives within archives. Extract the data file.")


def _next_layer(stream: IO[bytes], name: str, stack: ExitStack) -> tuple[IO[bytes], str] | None:
    head = stream.read(512)
    stream.seek(0)
    for start, opener in _COMPRESSIONS.items():
        if re.match(start, head):
            return opener(stream), re.sub(r"(?i)\.(gz|gzip|bz2|bzip2|xz)\s*$", "", name)
    open_member: Callable[[str], Any]
    if head.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
        if "xl/workbook.bin" in sizes or "mimetype" in sizes:
            raise InputError(f"{name} is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")
        if "[Content_Types].xml" in sizes:
            return None
        open_member = archive.open
    elif head[257:265] in (b"ustar\x0000", b"ustar  \0"):
        tar = stack.enter_context(tarfile.TarFile(fileobj=stream))
        sizes, open_member = {m.name: m.size for m in tar if m.isfile()}, tar.extractfile
    else:
        return None
    member = _data_member(sizes, open_member, name)
    return cast("IO[bytes]", open_member(member)), member


def _data_member(sizes: Mapping[str, int], open_member: Callable[[str], Any], archive: str) -> str:
    """The one member of an archive that is not there to describe another."""

    def is_about(member: str) -> bool:
        return bool(_ABOUT.search(PurePosixPath(member).name.lower()))

    def is_prose(member: str) -> bool:
        if sizes[member] > _NOTE_BYTES or PurePosixPath(member).suffix.lower() not in ("", ".txt"):
            return False
        with open_member(member) as stream:
            return not _has_columns(stream.read())

    members = list(sizes)
    for is_aside in (
        _HIDDEN.search,
        lambda member: _DOCUMENT.search(member.strip().lower()),
        lambda member: is_about(member) and is_prose(member),
        lambda member: is_about(member) or is_prose(member),
    ):
        if len(members) > 1:
            members = [member for member in members if not is_aside(member)] or members
    if len(members) != 1:
        raise InputError(
            f"{archive} is an archive of {len(members)} files ({listing(members)}) that could be "
            "the data. Extract the one that you need."
        )
    return members[0]


def _has_columns(content: bytes) -> bool:
    """Whether most of several lines have the same number of some separator."""
    lines = [line for line in content.splitlines() if line.strip()]
    for mark in b",;\t|":
        counts = Counter(line.count(mark) for line in lines if mark in line)
        if max(counts.values(), default=0) > max(1, len(lines) / 2):
            return True
    return False
