"""The README's example, from starting the interpreter, with no compiled kernels and with them."""

from __future__ import annotations

import compileall
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.bench import Bench, Section, duration, finished, row, table
from benchmarks.isolation import ROOT, Outcome, execute, failure
from benchmarks.measure import best_time

TITLE = "The first run"
METHOD = """\
This is the whole of `python vignettes/demo.py`. A first run starts with an empty cache of \
kernels, and a later run with the cache that it left. Each time is the better of two. The \
earlier release is the checkout given with `--baseline`, under the same interpreter and \
libraries."""


def run(bench: Bench) -> Section:
    """This release, and an earlier one if there is a checkout of it."""
    trees = {"This release": ROOT}
    if bench.baseline:
        commit = execute(["git", "-C", str(bench.baseline), "rev-parse", "--short", "HEAD"], 10)
        trees["The earlier release" + (f", {commit[1].strip()}" if commit[0] == 0 else "")] = (
            bench.baseline
        )
    times: dict[str, list[list[Outcome]]] = {name: [] for name in trees}
    for _ in range(1 if bench.quick else 2):
        for name, tree in trees.items():
            with tempfile.TemporaryDirectory() as folder:
                _install(tree, Path(folder))
                times[name].append([_demo(Path(folder)), _demo(Path(folder))])
    best = {
        name: [min(each, key=lambda o: o.get("seconds", 0)) for each in zip(*found, strict=True)]
        for name, found in times.items()
    }
    first, *earlier = (cold for cold, _ in best.values())
    rows = [
        row("The first run", first["seconds"] / cold["seconds"], "times as long", at_most=0.5)
        for cold in earlier
        if finished(first) and finished(cold)
    ]
    lines = [[name, *map(duration, pair)] for name, pair in best.items()]
    runs = {f"{name}, {i}": outcome for name in best for i, outcome in enumerate(best[name])}
    return {"table": table(["", "First run", "Later runs"], lines), "rows": rows, "runs": runs}


def _install(tree: Path, folder: Path) -> None:
    """A copy as pip leaves it: with Python's byte code, and no kernels."""
    for part in "saeglm", "data", "vignettes":
        shutil.copytree(tree / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder / "saeglm", quiet=1)


def _demo(folder: Path) -> Outcome:
    command = [sys.executable, str(folder / "vignettes" / "demo.py")]
    environment = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "kernels")}
    environment["NUMBA_CACHE_LOCATOR_CLASSES"] = ""  # Another could find kernels elsewhere.
    seconds, (status, output) = best_time(lambda: execute(command, 300, **environment), 1)
    return {"seconds": seconds} if status == 0 else failure(output)
