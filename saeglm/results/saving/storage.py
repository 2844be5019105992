"""The saved file: a zip of one JSON manifest and NumPy arrays, with nothing in it that runs.

A state may hold None, booleans, numbers, text, lists, tuples, dicts with text keys, numeric
arrays, data frames, priors, families and the engines' records. Each comes back as it went in.
"""

from __future__ import annotations

import json
import math
import os
import secrets
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from saeglm._version import __version__
from saeglm.errors import InputError, InputTypeError, SaeglmError
from saeglm.results.saving import tags
from saeglm.results.saving.archive import MANIFEST, Archive, OversizedError
from saeglm.results.saving.frames import count_rows, pack_frame, unpack_frame

# Format 2 adds keys to the state and renames a record's fields (see `tags`). One reader takes both.
FORMAT_VERSION = 2
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "frame": unpack_frame,
    **{tag: tags.builder(tag) for tag in tags.CLASSES},
}
# What a file that is cut short, altered or not ours raises on the way in.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError,
    RuntimeError, ArithmeticError, SyntaxError, struct.error, tokenize.TokenError,
)  # fmt: skip


def write(path: str | os.PathLike[str], kind: str, state: Mapping[str, Any]) -> None:
    """Store `state` at `path`, which holds either its old contents or all of the new ones."""
    target = _as_path(path).resolve()
    arrays: list[np.ndarray] = []
    manifest = {
        "format": FORMAT_VERSION,
        "saeglm": __version__,
        "kind": kind,
        "state": _encode(state, arrays),
    }
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("x+b") as file:
            _zip(file, manifest, arrays, zipfile.ZIP_DEFLATED)
            try:
                _open(file, path)
            except OversizedError:  # So regular that `read` would distrust how far it shrank.
                _zip(file, manifest, arrays, zipfile.ZIP_STORED)
            os.fsync(file.fileno())
        if target.is_file():  # Microdata must not become more widely readable than it was.
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:
        raise InputError(f"The fit cannot be saved at {path}: {error.strerror}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The kind of fit that a file holds, and its state."""
    try:
        with _as_path(path).open("rb") as file:
            archive, manifest = _open(file, path)
            state = _decode(manifest["state"], {**_BUILDERS, "array": archive.array})
            return str(manifest["kind"]), dict(state)
    except SaeglmError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
    except (*_DAMAGE, OSError) as error:
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], cause: Exception) -> InputError:
    """The error for a file that does not hold what a saved fit holds."""
    return InputError(
        f"{path} is not a complete fit saved by saeglm: it is truncated, damaged or another kind "
        f"of file ({type(cause).__name__}: {cause}). Copy or save it again."
    )


def _zip(file: IO[bytes], manifest: Any, arrays: list[np.ndarray], compression: int) -> None:
    file.seek(0)
    file.truncate()
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            # The stored draws of effects would hardly shrink, and may be most of a gigabyte.
            is_effects = array.ndim == 3 and array.dtype == np.float32
            archive.compression = zipfile.ZIP_STORED if is_effects else compression
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    file.flush()


def _open(file: IO[bytes], path: str | os.PathLike[str]) -> tuple[Archive, Any]:
    """The archive and its manifest, once the arrays' headers are known to suit the data."""
    archive = Archive(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
    manifest = archive.manifest()
    if manifest["format"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved by saeglm {manifest['saeglm']} in format {manifest['format']}, and "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade saeglm."
        )
    # A dry run, in which an array is only its header, and a frame its number of rows.
    outline: dict[str, Any] = {
        **_BUILDERS,
        **dict.fromkeys(tags.CLASSES, dict),
        "frame": count_rows,
    }
    state = dict(_decode(manifest["state"], {**outline, "array": archive.header}))
    archive.check_sizes(int(state.get("model", state).get("data", 0)))
    return archive, manifest


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file's path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` for JSON. What JSON lacks becomes ``{tag: contents}``; arrays go to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [_encode([key, item], arrays) for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return {"frame": _encode(pack_frame(value), arrays)}
    if found := tags.tagged(value):
        return {found[0]: _encode(found[1], arrays)}
    raise InputTypeError(f"A value of type {type(value).__name__} cannot be saved: {value!r}.")


def _decode(value: Any, builders: Mapping[str, Callable[[Any], Any]]) -> Any:
    if isinstance(value, list):
        return [_decode(item, builders) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, contents),) = value.items()
    return builders[tag](_decode(contents, builders))
