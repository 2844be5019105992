"""Keep BLAS to one thread while our own threads have the cores.

The matrices here are small, and BLAS's idle threads spin for a while after each product.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found.)
from threadpoolctl import ThreadpoolController

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Holders:
    """The limit is the whole process's: the first caller sets it, and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.limit: Any = None


def single_threaded_blas(function: _Function) -> _Function:
    """Run `function` under the limit. Calls may nest, and may come from several threads."""

    # Not contextlib's decorator, at whose frame a warning's search for the user's line would stop.
    @wraps(function)
    def limited(*arguments: Any, **options: Any) -> Any:
        holders = _holders(os.getpid())
        with holders.lock:
            if holders.count == 0:
                holders.limit = _controller().limit(limits=1, user_api="blas")
            holders.count += 1
        try:
            return function(*arguments, **options)
        finally:
            with holders.lock:
                holders.count -= 1
                if holders.count == 0:
                    holders.limit.restore_original_limits()

    return cast(_Function, limited)


_BY_PROCESS: dict[int, _Holders] = {}


def _holders(process: int) -> _Holders:
    """A forked child starts afresh, since the lock may have been held at the fork."""
    return _BY_PROCESS.setdefault(process, _Holders())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
