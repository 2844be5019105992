"""Time and memory, measured one way for every benchmark."""

from __future__ import annotations

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")


def best_time(
    work: Callable[[], _Result], repeats: int = 3, budget: float = float("inf")
) -> tuple[float, _Result]:
    """The shortest of several runs in seconds, and the last result.

    No further run starts once `budget` seconds have been spent.
    """
    times: list[float] = []
    while True:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        if len(times) >= repeats or sum(times) >= budget:
            return min(times), result
        del result  # Or the next run's peak memory would include this one's answer.


def peak_memory() -> int:
    """The most resident memory that this process has held so far, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the size of the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def resident_memory() -> int:
    """The bytes held now; where the system does not say, the most that have been held."""
    status = Path("/proc/self/status")
    if not status.exists():
        return peak_memory()
    return int(status.read_text().split("VmRSS:")[1].split()[0]) * 1024
