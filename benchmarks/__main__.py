"""Run saeglm beside its peers and write docs/benchmarks.md. Installs nothing."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import cliffs, effects, job, outcomes, peers, poverty, report, samplers, start
from benchmarks.bench import Bench, Section, duration, row
from benchmarks.isolation import ROOT, in_python


def _standalone(name: str, bench: Bench) -> Section:
    """A module with a TITLE, a METHOD and a ``run(quick)`` that gives rows, in its own process."""
    module = importlib.import_module(f"benchmarks.{name}")
    outcome = in_python(f"benchmarks.{name}:run", 900, quick=bench.quick)
    section = {"title": module.TITLE, "method": module.METHOD, "rows": outcome.get("rows")}
    if section["rows"] is None:
        section |= {"rows": [row(module.TITLE, None, "", duration(outcome))], "failed": True}
    return section


def _titled(title: str, method: str, run: Callable[[Bench], Section], bench: Bench) -> Section:
    return {"title": title, "method": method} | run(bench)


SECTIONS: dict[str, Callable[[Bench], Section]] = {
    "job": partial(_titled, job.TITLE, job.METHOD, job.run),
    "peers": partial(_titled, peers.TITLE, peers.METHOD, peers.run),
    "samplers": partial(_titled, "Samplers", samplers.METHOD, samplers.run),
    "effects": partial(_titled, "Space, time and crossed effects", effects.METHOD, effects.run),
    "cliffs": partial(_titled, cliffs.TITLE, cliffs.METHOD, cliffs.run),
    "outcomes": partial(_titled, outcomes.TITLE, outcomes.METHOD, outcomes.run),
    "poverty": partial(_titled, poverty.TITLE, poverty.METHOD, poverty.run),
    "fay_herriot": partial(_standalone, "fay_herriot"),
    "replicates": partial(_standalone, "replicates"),
    "reading": partial(_standalone, "reading"),
    "start": partial(_titled, start.TITLE, start.METHOD, start.run),
}


def _is_sound(section: Section) -> bool:
    """Whether everything ran and the answers agree."""
    failed = any("failed" in part for part in (section, *section.get("runs", {}).values()))
    apart = any(line.get("agreement") and report.is_met(line) is False for line in section["rows"])
    return not failed and not apart


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument(
        "--peers-python",
        default=sys.executable,
        metavar="PATH",
        help="the interpreter for Python peers that this one lacks, such as nutpie",
    )
    parser.add_argument(
        "--baseline",
        type=lambda path: Path(path).resolve(),
        metavar="PATH",
        help="a checkout of an earlier release, whose first run is timed beside this one's",
    )
    parser.add_argument("--quick", action="store_true", help="a trial on tiny data")
    parser.add_argument("--page-only", action="store_true", help="rewrite the page; run nothing")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where results and page go (default: the repository, or nowhere with --quick)",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    if options.baseline and not (options.baseline / "vignettes" / "demo.py").exists():
        parser.error(f"{options.baseline} is not a checkout of saeglm")
    return options


def main(arguments: list[str] | None = None) -> int:
    """Run the chosen sections, saving the results and the page after each."""
    options = _parse(arguments)
    chosen = (
        [] if options.page_only else [n for n in SECTIONS if n in (options.sections or SECTIONS)]
    )
    with tempfile.TemporaryDirectory() as scratch:
        store, page = ROOT / "benchmarks" / "results.json", ROOT / "docs" / "benchmarks.md"
        if options.output or options.quick:
            folder = options.output or Path(scratch)
            folder.mkdir(parents=True, exist_ok=True)
            store, page = folder / store.name, folder / page.name
        results = json.loads(store.read_text()) if store.exists() else {}
        # Not resolve(): a virtual environment's interpreter is a link that must stay one.
        python = (
            os.path.abspath(options.peers_python)
            if os.sep in options.peers_python
            else options.peers_python
        )
        bench = Bench(Path(scratch), options.quick, python, options.baseline)
        print(report.machine())
        for name in chosen:
            print(f"\n{name}", flush=True)
            began = time.perf_counter()
            results[name] = SECTIONS[name](bench) | {"machine": report.machine()}
            print(report.targets(results[name]["rows"]))
            print(f"{name} took {time.perf_counter() - began:.0f} s", flush=True)
            _save(results, store, page)
        if options.page_only:
            _save(results, store, page)
    return int(not all(_is_sound(results[name]) for name in chosen))


def _save(results: dict[str, Section], store: Path, page: Path) -> None:
    ordered = {name: results[name] for name in SECTIONS if name in results}
    store.write_text(json.dumps(ordered, indent=1) + "\n")
    report.write(ordered, page)


if __name__ == "__main__":
    sys.exit(main())
