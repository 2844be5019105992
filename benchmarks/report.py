"""The benchmark page and its scaling plot, from the stored results."""

from __future__ import annotations

import importlib.metadata
import os
import platform
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import fits
from benchmarks.bench import Row, Section, duration, figure, finished
from benchmarks.isolation import Outcome
from benchmarks.workloads import HOUSEHOLD_FORMULA, HOUSEHOLD_SIZES
from saeglm.kernels.threads import thread_count

_INTRODUCTION = f"""\
# Benchmarks

`python -m benchmarks` writes this page. Every contestant runs in a process of its own on the \
same data, and every ratio is between times from one run of one section. Times are after \
compilation unless they say otherwise. The workloads are synthetic (`benchmarks/workloads.py`): a \
binary outcome under `{HOUSEHOLD_FORMULA}`, with 12 households surveyed in each ward."""

_RUNNING = """\
## Running them

```sh
pip install -e '.[bench]'                  # GPBoost and glmm
python -m venv peers && peers/bin/pip install nutpie pymc svy-sae    # apart, as they pin numba
python -m benchmarks --peers-python peers/bin/python
python -m benchmarks national script       # only these sections; the others keep their results
python -m benchmarks --quick               # a trial on tiny data, which leaves this page alone
```

The command installs nothing, and reports a missing peer as skipped. The R peers need `Rscript` \
with jsonlite, lme4, glmmTMB, rjags, metafor and survey. Results are kept by section in \
`benchmarks/results.json`. The exit status is 1 if a contestant fails or answers disagree."""


def machine() -> str:
    """The hardware and software of this run, in a sentence."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "numba")
    )
    return (
        f"{names[0] if names else platform.machine()}, {thread_count()} threads, {memory:.0f} GB, "
        f"{platform.system()}; Python {platform.python_version()}, {versions}"
    )


def is_met(row: Row) -> bool | None:
    """Whether a row meets its target; None if it has none or was not measured."""
    if row["measured"] is None or not {"at_least", "at_most"} & row.keys():
        return None
    return bool(
        row.get("at_least", -float("inf")) <= row["measured"] <= row.get("at_most", float("inf"))
    )


def targets(rows: list[Row]) -> str:
    """The table of measured figures beside their targets, for whoever runs the command."""
    cells = []
    for row in rows:
        target = ", ".join(
            f"{key.replace('_', ' ')} {figure(row[key])}"
            for key in ("at_least", "at_most")
            if key in row
        )
        verdict = {True: "yes", False: "**no**", None: ""}[is_met(row)]
        cells.append([*_measured(row), target, verdict])
    return _table(["Work", "Measured", "Target", "Met"], cells)


def _measured(row: Row) -> list[str]:
    value, note = row["measured"], row.get("note")
    measured = "not measured" if value is None else f"{figure(value)} {row.get('unit', '')}"
    return [row["work"], measured + (f" ({note})" if note else "")]


def write(results: dict[str, Section], page: Path) -> None:
    """Write the page, and the plot beside it."""
    rows = [row for section in results.values() for row in section["rows"]]
    sizes = {name: results[name] for name in HOUSEHOLD_SIZES if "size" in results.get(name, {})}
    parts = [_INTRODUCTION, *_hardware(results)]
    for title, is_check in ("## In brief", False), ("## The answers agree", True):
        if cells := [_measured(row) for row in rows if bool(row.get("agreement")) == is_check]:
            parts += [title, _table(["Work", "Measured"], cells)]
    if sizes:
        plot = page.with_name("benchmarks-scaling.png")
        _plot(sizes, plot)
        parts += [
            "## One fit",
            fits.METHOD,
            "Time, and the process's peak memory:",
            _by_size(sizes),
        ]
        parts += [f"![Seconds for one fit against the survey's rows]({plot.name})", fits.PROFILE]
    for name, section in results.items():
        if name not in HOUSEHOLD_SIZES:
            parts += [f"## {section['title']}", section["method"].strip()]
            parts += [_runs(section["runs"])] if section.get("runs") else []
    page.write_text("\n\n".join([*parts, _RUNNING]) + "\n", encoding="utf-8")


def _hardware(results: dict[str, Section]) -> list[str]:
    machines: dict[str, list[str]] = {}
    for name, section in results.items():
        machines.setdefault(section["machine"], []).append(name)
    peers = {
        f"{name.partition(',')[0]} {outcome['version']}": None
        for section in results.values()
        for name, outcome in section.get("runs", {}).items()
        if "version" in outcome
    }
    lines = [
        f"Hardware{'' if len(machines) == 1 else ' for ' + ', '.join(names)}: {description}."
        for description, names in machines.items()
    ]
    return lines + ([f"Peers: {', '.join(peers)}."] if peers else [])


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def _cost(outcome: Outcome | None) -> str:
    if outcome is None:
        return ""
    memory = outcome.get("memory") if finished(outcome) else None
    return duration(outcome) + (f", {memory / 1e6:,.0f} MB" if memory else "")


def _contestants(sizes: dict[str, Section]) -> list[str]:
    return list(dict.fromkeys(name for section in sizes.values() for name in section["runs"]))


def _by_size(sizes: dict[str, Section]) -> str:
    header = [f"`{name}` ({section['size']:,} rows)" for name, section in sizes.items()]
    rows = [
        [name, *(_cost(section["runs"].get(name)) for section in sizes.values())]
        for name in _contestants(sizes)
    ]
    return _table(["", *header], rows)


def _runs(runs: dict[str, Outcome]) -> str:
    columns = {
        title: [figure(outcome[key] / unit) if key in outcome else "" for outcome in runs.values()]
        for title, key, unit in (
            ("Allocated (MB)", "allocated", 1e6),
            ("Effective draws", "ess", 1),
        )
        if any(key in outcome for outcome in runs.values())
    }
    measured = any("memory" in outcome for outcome in runs.values())
    rows = zip(runs, map(_cost, runs.values()), *columns.values(), strict=True)
    return _table(
        ["", "Time, peak memory" if measured else "Time", *columns], list(map(list, rows))
    )


def _plot(sizes: dict[str, Section], path: Path) -> None:
    canvas = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = canvas.subplots()
    for name in _contestants(sizes):
        points = [
            (section["size"], section["runs"][name]["seconds"])
            for section in sizes.values()
            if finished(section["runs"].get(name, {}))
        ]
        if points:
            style = "o-" if name.startswith("saeglm") else "s--"
            ax.loglog(*zip(*points, strict=True), style, label=name, markersize=4)
    ax.set(xlabel="Rows in the survey", ylabel="Seconds for one fit")
    ax.grid(alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    canvas.legend(loc="outside right center", frameon=False)
    canvas.savefig(path, dpi=110)
