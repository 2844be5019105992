"""The slower peers' fits, beside GPBoost with Cholesky."""

from __future__ import annotations

from benchmarks.bench import TUNED, Bench, Section, duration, table
from benchmarks.isolation import Outcome

TITLE = "The other peers"
METHOD = """\
These are the times of one Laplace fit of the same model, to show why GPBoost with Cholesky is \
the yardstick. The others run at their defaults. This is a separate run, so compare its times \
only with each other. glmmTMB is stopped after 60 s and lme4 after 140 s, and only GPBoost tries \
`million`."""

# Each with its time limit in seconds.
_PEERS = {TUNED: 150, "GPBoost": 240, "glmm": 150, "glmmTMB": 60, "lme4": 140}
_WORKLOADS = ("national", "tenfold", "million")


def run(bench: Bench) -> Section:
    """Every peer on every workload that it can finish."""
    return section(
        {
            f"{name}, {workload}": bench.run(name, bench.survey(workload), limit)
            for workload in _WORKLOADS
            for name, limit in _PEERS.items()
            if workload != "million" or name.startswith("GPBoost")
        }
    )


def section(runs: dict[str, Outcome]) -> Section:
    """The runs with their table."""
    lines = [[n, *(duration(runs.get(f"{n}, {w}", {})) for w in _WORKLOADS)] for n in _PEERS]
    return {"table": table(["", *(f"`{w}`" for w in _WORKLOADS)], lines), "rows": [], "runs": runs}
