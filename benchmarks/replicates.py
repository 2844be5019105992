"""Direct estimates from replicate weights, against svyby.

python -m benchmarks.replicates [--quick]
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import row
from benchmarks.measure import best_time
from saeglm import SurveyDesign, direct

TITLE = "Replicate weights"
METHOD = """\
A simulated file like the American Community Survey's: a million rows in random order, 80
successive-difference replicates in double precision, and 2,000 domains. Our time is the best of
three runs of `SurveyDesign` and `direct` together, for the domains' means. R's is that of `svyby`
alone, without `svrepdesign`. It handles one domain at a time, so it is given the whole design and
timed on some of the domains: the time for 10, and for 60, is extended in a straight line to all.
Its estimates and errors for those are checked against ours, to 1e-8. Memory is the weights' own
size plus the most that `SurveyDesign` and `direct` allocate at once, as `tracemalloc` sees it."""

_REPLICATES, _TIMED, _CAP = 80, (10, 60), 160
# svyby loops over the values of its key that are not missing, and subsets the design for each.
_SVYBY = """
suppressMessages(library(survey))
given <- commandArgs(TRUE); n <- as.integer(given[2])
file <- file(given[1], "rb"); read <- function(count) readBin(file, "double", count)
data <- data.frame(y = read(n), area = read(n), w = read(n))
design <- svrepdesign(data = data, weights = ~w, repweights = matrix(read(80 * n), n),
                      type = "successive-difference", mse = TRUE)
for (count in as.integer(given[3:4])) {
  some <- ifelse(data$area < count, data$area, NA)
  invisible(gc())
  cat(system.time(found <- svyby(~y, list(area = some), design, svymean))[["elapsed"]], "")
}
cat(sprintf("%.17g", c(coef(found), SE(found))))
"""


def run(quick: bool) -> list[dict[str, Any]]:
    """The rows of this benchmark's table."""
    count, domains = (20_000, 100) if quick else (1_000_000, 2000)
    people = survey(count, domains)
    seconds, table = best_time(lambda: means(people), budget=10)
    work = f"Means of {domains:,} domains, from {count:,} rows: {seconds:.3g} s"
    probe = ["Rscript", "-e", "library(survey)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        speed = row(work, None, "times faster", "needs R with survey", at_least=20)
    else:
        theirs = _svyby_seconds(people, table)
        work += f" against {theirs:.3g} s for `svyby`, extended from {_TIMED[1]} domains"
        speed = row(work, theirs / seconds, "times faster", at_least=20)
    return [speed, memory(people)]


def survey(count: int, domains: int) -> pd.DataFrame:
    """The file. Each replicate multiplies a row's weight by about 0.3, 1 or 1.7."""
    rng = np.random.default_rng(1)
    values = np.empty((3 + _REPLICATES, count))
    values[:3] = (
        rng.lognormal(size=count),
        rng.integers(domains, size=count),
        rng.uniform(5, 200, count),
    )
    for weights in values[3:]:
        weights[:] = values[2] * rng.choice([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5], count)
    names = ["y", "area", "w", *(f"w{k + 1}" for k in range(_REPLICATES))]
    return pd.DataFrame(values.T, columns=names, copy=False)


def means(people: pd.DataFrame) -> pd.DataFrame:
    """The work that is measured."""
    design = SurveyDesign(people, weights="w", replicates=r"w\d+", replicate_type="sdr", mse=True)
    return direct("y", design, by="area").to_frame()


def memory(people: pd.DataFrame) -> dict[str, Any]:
    """The row for memory."""
    own = 8 * _REPLICATES * len(people)
    tracemalloc.start()
    means(people)
    added = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    work = f"Memory: {added / 1e6:,.0f} MB beside the weights' {own / 1e6:,.0f} MB"
    return row(work, 1 + added / own, "times the weights", at_most=2)


def _svyby_seconds(people: pd.DataFrame, ours: pd.DataFrame) -> float:
    """R's time for all the domains, once its answers are seen to be ours."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "people.bin", Path(folder) / "svyby.R"
        people.to_numpy().T.tofile(data)
        script.write_text(_SVYBY)
        command = ["Rscript", *map(str, (script, data, len(people), *_TIMED))]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=_CAP).stdout
    few, more, *answer = map(float, output.split())
    np.testing.assert_allclose(ours[["estimate", "se"]][: _TIMED[1]].T.stack(), answer, rtol=1e-8)
    return more + (more - few) / (_TIMED[1] - _TIMED[0]) * (len(ours) - _TIMED[1])


if __name__ == "__main__":
    for result in run("--quick" in sys.argv):
        figure = result["note"] or f"{result['measured']:.3g} {result['unit']}"
        print(f"{result['work']}: {figure}")
