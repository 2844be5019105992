"""Fay-Herriot against metafor, and how its cost grows.

python -m benchmarks.fay_herriot [--quick]
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import best_time
from saeglm import fay_herriot

TITLE = "Fay-Herriot"
METHOD = """\
The areas are simulated, with two covariates and unequal sampling variances. Our time is the \
best of three calls of `fay_herriot(...).estimate()`, from a frame to the table with its MSE. \
metafor's is one call of `rma(method = "REML")`, timed inside R, and includes no area estimates. \
It is stopped after 75 s, and the ratio is then a lower bound. The variance and the coefficients \
are checked against metafor's on 300 areas, and on the timed run if it ends. Growth is the time \
per area at the larger size over that at the smaller: 1 is linear, and 5 would be quadratic."""

_CAP = 75
_METAFOR = """
areas <- read.csv(commandArgs(TRUE)[1])
suppressMessages(library(metafor))
cat("ready\\n"); flush(stdout())
seconds <- system.time(fit <- rma(y, v, mods = ~ a + b, data = areas, method = "REML"))[["elapsed"]]
cat(seconds, fit$tau2, fit$beta)
"""


def run(quick: bool) -> list[dict[str, Any]]:
    """The rows of this benchmark's table."""
    size = 10_000 if quick else 100_000
    growth = [
        _growth(f'Fay-Herriot "{m}"', "areas", size, partial(_fitter, m)) for m in ("reml", "hb")
    ]
    return [_against_metafor(300 if quick else 3000), *growth]


def _areas(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    a, b, v = rng.normal(size=count), rng.random(count), rng.uniform(0.2, 2, count)
    y = rng.normal(1 + a - b, np.sqrt(1 + v))
    return pd.DataFrame({"area": np.arange(count), "y": y, "v": v, "a": a, "b": b})


def _fitter(method: str, count: int) -> Any:
    areas = _areas(count)

    def work() -> Any:
        fit = fay_herriot("y ~ a + b", areas, vardir="v", area="area", method=method, seed=1)
        fit.estimate()
        return fit

    return work


def _growth(label: str, unit: str, size: int, make: Any) -> dict[str, Any]:
    small, large = (best_time(make(count), budget=5)[0] for count in (size // 5, size))
    return {
        "work": f"{label}: {large:.3g} s for {size:,} {unit}, {small:.3g} s for {size // 5:,}",
        "measured": large / small / 5,
        "unit": "times linear growth",
        "at_most": 1.5,
    }


def _against_metafor(count: int) -> dict[str, Any]:
    row: dict[str, Any] = {"unit": "times faster", "at_least": 100}
    ours, _ = best_time(_fitter("reml", count))
    work = f"REML on {count:,} areas: {ours:.3g} s"
    probe = ["Rscript", "-e", "library(metafor)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return row | {"work": work, "measured": None, "note": "needs R with metafor"}
    _metafor_seconds(300)
    theirs = _metafor_seconds(count)
    if theirs is None:
        work += f" against over {_CAP} s for metafor, which was stopped (a lower bound)"
    else:
        work += f" against metafor's {theirs:.3g} s"
    return row | {"work": work, "measured": (theirs or _CAP) / ours}


def _metafor_seconds(count: int) -> float | None:
    """metafor's time, once its answer is seen to be ours; None if it had to be stopped."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "areas.csv", Path(folder) / "rma.R"
        _areas(count).to_csv(data, index=False)
        script.write_text(_METAFOR)
        with subprocess.Popen(["Rscript", script, data], stdout=subprocess.PIPE, text=True) as peer:
            assert peer.stdout is not None
            peer.stdout.readline()  # The cap must not count R's start.
            try:
                peer.wait(_CAP)
            except subprocess.TimeoutExpired:
                peer.kill()
                return None
            seconds, *answer = map(float, peer.stdout.read().split())
    fit = _fitter("reml", count)()
    np.testing.assert_allclose([*fit.vcomp, *fit.params], answer, atol=1e-4)
    return seconds


if __name__ == "__main__":
    for result in run("--quick" in sys.argv):
        figure = result.get("note") or f"{result['measured']:.3g} {result['unit']}"
        print(f"{result['work']}: {figure}")
