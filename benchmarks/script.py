"""A user's whole script, from starting the interpreter to the table of areas."""

from __future__ import annotations

import shutil
import sys

from benchmarks.bench import Bench, Section, duration, finished, row, speed_up
from benchmarks.isolation import Outcome, execute, failure
from benchmarks.measure import best_time
from benchmarks.workloads import HOUSEHOLD_FORMULA

METHOD = """\
Our script starts Python, imports saeglm, reads the `national` survey and its census from CSV, \
fits the default and prints the estimates for every ward. It runs once with an empty numba cache, \
and then three times (the best counts) with the cache that this left. The Rscript loads lme4, \
reads the survey and runs `glmer`, once."""

_PYTHON = f"""
import sys
from saeglm import sae_glmm
fit = sae_glmm({HOUSEHOLD_FORMULA!r}, sys.argv[1], seed=1)
print(fit.estimate(sys.argv[2], linked="ward").to_frame())
"""
_R = """
if (!requireNamespace("lme4", quietly = TRUE)) quit(status = 3)
survey <- transform(read.csv(commandArgs(TRUE)), ward = factor(ward), household = factor(household))
print(lme4::glmer(y ~ age + sex + native + hindu + (1 | ward/household), survey, binomial))
"""


def run(bench: Bench) -> Section:
    """Our script on a cold and a warm cache, beside an Rscript."""
    survey, census, script = (
        bench.survey("national"),
        bench.folder / "census.csv",
        bench.folder / "glmer.R",
    )
    bench.make("national")[1].drop(columns=["y", "sampled"]).to_csv(census, index=False)
    script.write_text(_R)
    ours = [sys.executable, "-c", _PYTHON, str(survey), str(census)]
    cache = str(bench.folder / "numba")
    cold = _time(ours, 1, NUMBA_CACHE_DIR=cache)
    warm = _time(ours, 3, NUMBA_CACHE_DIR=cache)
    glmer = _time(["Rscript", str(script), str(survey)], 1)
    slower = cold["seconds"] / glmer["seconds"] if finished(cold) and finished(glmer) else None
    note = "" if finished(glmer) else duration(glmer)
    return {
        "rows": [
            speed_up("A whole script, warm cache, against the Rscript", warm, glmer, 3),
            row("A whole script, cold cache", slower, "times the Rscript's time", note, at_most=3),
        ],
        "runs": {"saeglm, cold cache": cold, "saeglm, warm cache": warm, "Rscript": glmer},
    }


def _time(command: list[str], repeats: int, **environment: str) -> Outcome:
    if shutil.which(command[0]) is None:
        return {"skipped": f"{command[0]} is not installed"}
    seconds, (status, output) = best_time(lambda: execute(command, 300, **environment), repeats)
    if status == 3:
        return {"skipped": "the R package lme4 is not installed"}
    return {"seconds": seconds} if status == 0 else failure(output)
