"""The one place that configures numba."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from saeglm.kernels.linking import Compiler, UnrollingCompiler, register_helper

_Function = TypeVar("_Function", bound=Callable[..., Any])

_FOLDER = Path(__file__).parent
_SIBLING_IMPORT = re.compile(r"^from saeglm\.kernels\.(\w+) import", re.MULTILINE)
# "contract" allows fused multiply-adds and nothing else: infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls: on first use, cached on disk, without the GIL."""
    return _compile(function, **_OPTIONS)


def bare_kernel(function: _Function) -> _Function:
    """A `kernel` that cannot allocate. Only such a one may be handed arrays by a `helper`."""
    return _compile(function, _nrt=False, **_OPTIONS)


def scalar_kernel(function: _Function) -> _Function:
    """A `bare_kernel` whose inner loops are not on lanes, and so are worth unrolling."""
    return _compile(function, _nrt=False, pipeline_class=UnrollingCompiler, **_OPTIONS)


def helper(function: _Function) -> _Function:
    """Mark a function that only kernels call. It cannot allocate, and counts no references."""
    register_helper(function, forceinline=False, _nrt=False, **_OPTIONS)
    return function


def inline(function: _Function) -> _Function:
    """A `helper` that is merged into its callers, for the arithmetic of inner loops."""
    register_helper(function, forceinline=True, _nrt=False, **_OPTIONS)
    return function


def _compile(function: _Function, **options: Any) -> _Function:
    # numba's cache notices an edit to the function's own file only. Its file names come from the
    # qualified name, so a digest there covers the helpers that the function takes from others.
    function.__qualname__ += "_" + _digest(function.__module__.rpartition(".")[2])
    options |= {"nogil": True, "pipeline_class": options.get("pipeline_class", Compiler)}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder can be written to, so each process compiles for itself.
        return cast(_Function, numba.njit(**options)(function))


class _Notice(event.Listener):
    """Explains the wait, once a process, when a kernel is not in the cache."""

    given = False

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("saeglm."):
            self.given = True
            logging.getLogger("saeglm").warning(
                "saeglm is compiling for this machine. Later runs will load the result from disk."
            )

    def on_end(self, compiling: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _Notice())


@cache
def _digest(module: str) -> str:
    """A hash of a kernel file and of those that it imports."""
    source = (_FOLDER / f"{module}.py").read_text(encoding="utf-8")
    imported = "".join(map(_digest, _SIBLING_IMPORT.findall(source)))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:10]
