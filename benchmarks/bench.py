"""What every section shares: the surveys on disk, the contestants, and rows that state targets."""

from __future__ import annotations

import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.isolation import Outcome, in_python, in_r

Row = dict[str, Any]
Section = dict[str, Any]

DEFAULT, LAPLACE = "saeglm, default", "saeglm, nagq=1"
TUNED = "GPBoost, Cholesky"
_OURS = {
    DEFAULT: {},
    LAPLACE: {"method": "ml", "nagq": 1},
    "saeglm, gibbs": {"method": "gibbs"},
    "saeglm, metropolis": {"method": "metropolis"},
}
_R_PEERS = ("lme4", "glmmTMB", "JAGS")
_QUICK_WARDS = {"stratum": 22, "national": 25, "tenfold": 35, "million": 50}


@dataclass(frozen=True)
class Bench:
    """One run of the command.

    Attributes
    ----------
    folder
        Scratch space.
    quick
        Whether every workload is cut to a few wards.
    peers_python
        The interpreter for the Python peers that this one lacks.
    baseline
        A checkout of an earlier release.
    """

    folder: Path
    quick: bool
    peers_python: str
    baseline: Path | None = None

    def make(self, workload: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The survey and the population."""
        if self.quick:
            return workloads.households(_QUICK_WARDS[workload], 30, 12)
        return workloads.make(workload)

    def survey(self, workload: str, noise: int = 0) -> Path:
        """A CSV file of the survey, with `noise` more covariates that have no effect."""
        path = self.folder / f"{workload}_{noise}.csv"
        if not path.exists():
            survey = self.make(workload)[0]
            extra = np.random.default_rng(1).normal(size=(len(survey), noise)).round(2)
            survey.join(pd.DataFrame(extra).add_prefix("noise")).to_csv(path, index=False)
        return path

    def run(self, name: str, path: Path, limit: float = 150, **arguments: Any) -> Outcome:
        """Time one contestant on one survey."""
        arguments["path"] = str(path)
        if name in _OURS:
            # On a cold cache, compiling comes out of the limit too.
            outcome = in_python("benchmarks.contestants:saeglm", 300, **_OURS[name], **arguments)
        elif name in _R_PEERS:
            outcome = in_r(name, limit, **arguments)
        else:
            package = name.partition(",")[0].lower()
            arguments |= {"matrix_inversion_method": "cholesky"} if name == TUNED else {}
            python = sys.executable if importlib.util.find_spec(package) else self.peers_python
            outcome = in_python(f"benchmarks.contestants:{package}", limit, python, **arguments)
        print(f"  {name}: {duration(outcome)}", flush=True)
        return outcome


def finished(outcome: Outcome) -> bool:
    """Whether a contestant ran to its end."""
    return "seconds" in outcome and not outcome.get("stopped")


def figure(value: float) -> str:
    """Three significant digits, with no exponent on large numbers."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(outcome: Outcome) -> str:
    """A contestant's time, or why it has none."""
    if "seconds" not in outcome:
        return ", ".join(
            f"{key}: {outcome[key]}" for key in ("skipped", "failed") if key in outcome
        )
    return f"{'over ' if outcome.get('stopped') else ''}{figure(outcome['seconds'])} s"


def row(work: str, measured: float | None, unit: str, note: str = "", **target: float) -> Row:
    """A line of the table. The target is ``at_least=`` or ``at_most=``."""
    return {"work": work, "measured": measured, "unit": unit, "note": note} | target


def speed_up(work: str, ours: Outcome, peer: Outcome, at_least: float | None) -> Row:
    """How many times faster we are. Against a peer that was stopped, this is a lower bound."""
    target = {} if at_least is None else {"at_least": at_least}
    if not finished(ours) or "seconds" not in peer:
        return row(work, None, "times faster", duration(peer if finished(ours) else ours), **target)
    note = "a lower bound" if peer.get("stopped") else ""
    return row(work, peer["seconds"] / ours["seconds"], "times faster", note, **target)


def table(header: list[str], rows: list[list[str]]) -> str:
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )
