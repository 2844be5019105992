"""The benchmark page, from the stored results."""

from __future__ import annotations

import importlib.metadata
import os
import platform
from pathlib import Path

from benchmarks.bench import Row, Section, duration, figure, finished, table
from benchmarks.isolation import Outcome
from saeglm.kernels.threads import thread_count

_INTRODUCTION = """\
# Benchmarks

`python -m benchmarks` writes this page. The contestants in a section work on the same data in one \
run, so their times can be compared. Times from different sections cannot, since a machine's speed \
varies between runs. Compiling is left out, except under "The first run"."""

_RUNNING = """\
## Running them

```sh
pip install -e '.[bench]'                  # GPBoost and glmm
python -m venv peers && peers/bin/pip install nutpie pymc svy-sae    # apart, as they pin numba
python -m benchmarks --peers-python peers/bin/python
python -m benchmarks job reading           # only these sections; the others keep their results
python -m benchmarks start --baseline PATH # beside a checkout of an earlier release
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
    return table(["Work", "Measured", "Target", "Met"], cells)


def _measured(row: Row) -> list[str]:
    value, note = row["measured"], row.get("note")
    measured = "not measured" if value is None else f"{figure(value)} {row.get('unit', '')}"
    return [row["work"], measured + (f" ({note})" if note else "")]


def write(results: dict[str, Section], page: Path) -> None:
    """Write each section's figures, and then its method."""
    parts = [_INTRODUCTION, *_hardware(results)]
    for section in results.values():
        cells = [_measured(row) for row in section["rows"] if not row.get("hidden")]
        parts += [
            f"## {section['title']}",
            section.get("table") or _runs(section.get("runs", {})),
            table(["Work", "Measured"], cells) if cells else "",
            section["method"].strip(),
        ]
    page.write_text("\n\n".join([*filter(None, parts), _RUNNING]) + "\n", encoding="utf-8")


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


def _runs(runs: dict[str, Outcome]) -> str:
    """The table of a section that brings none of its own."""
    columns = {"Time": list(map(duration, runs.values()))}
    for title, key, unit in ("Peak memory (MB)", "memory", 1e6), ("Effective draws", "ess", 1):
        cells = [figure(o[key] / unit) if key in o and finished(o) else "" for o in runs.values()]
        columns |= {title: cells} if any(cells) else {}
    lines = list(map(list, zip(runs, *columns.values(), strict=True)))
    return table(["", *columns], lines) if runs else ""
