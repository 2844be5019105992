"""Run kernels, which release the GIL, on a pool of Python threads.

numba's own threading layers are each unsafe either after a fork or under concurrent calls. Short
tasks on a plain pool are safe in both, and let Ctrl-C through between tasks.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_PREFIX = "saeglm-kernel"
_CELLS_PER_TASK = 1 << 19
_LIMITS = ("SAEGLM_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def thread_count() -> int:
    """The first limit set in the environment (joblib and Dask set one), or the usable cores."""
    for name in _LIMITS:
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return _usable_cores()


def run_tasks(work: Callable[[_Task], _Result], tasks: Iterable[_Task]) -> list[_Result]:
    """``[work(task) for task in tasks]``, in parallel. Keep each task well under a second."""
    tasks = list(tasks)
    threads = thread_count()
    if min(threads, len(tasks)) <= 1 or threading.current_thread().name.startswith(_PREFIX):
        return [work(task) for task in tasks]
    # On an error or an interrupt, map cancels the tasks that have not started.
    return list(_pool(threads, os.getpid()).map(work, tasks))


@contextmanager
def beside(work: Callable[[], _Result]) -> Iterator[Callable[[], _Result]]:
    """Do `work` on a thread of its own while the block runs. Gives what waits for its result."""
    if thread_count() == 1:
        result = work()
        yield lambda: result
        return
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(work).result


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Runs of rows of a domains by draws table, each small enough to be one task."""
    step = max(1, _CELLS_PER_TASK // shape[1])
    return [slice(start, start + step) for start in range(0, shape[0], step)]


@cache
def _usable_cores() -> int:
    from joblib import cpu_count  # It knows about affinity masks and container quotas.

    return int(cpu_count())


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool but none of its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_PREFIX)
