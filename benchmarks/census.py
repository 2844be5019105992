"""`estimate` over a census: against NumPy, in memory, and as the census grows.

python -m benchmarks.census [--quick]
"""

from __future__ import annotations

import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.isolation import in_python
from benchmarks.measure import best_time, peak_memory
from saeglm import AreaSizes, Census, load, sae_glmm
from saeglm.errors import DataWarning

TITLE = "Estimates from a census"
METHOD = """\
Our time is the whole call `fit.estimate(census, linked="ward")` on a default fit, best of three. It
matches the codes, encodes the covariates, draws every ward's effect from its posterior, draws a new
effect for every household, sums means and variances, simulates the totals and makes the table.
NumPy's is `expit(X[ward] @ B).mean(axis=0)` for each ward, best of two, with as many draws in `B`.
It is handed `X` and each ward's rows, and has no effects, variances or intervals. Only its product
can use a second core, so the ratio is also given with one thread on each side. Ages are whole
years, which lets us table the odds of each pattern of covariates; a further row adds noise to the
ages, so that no two people are alike.

Each Parquet census is estimated in a new process, which has loaded the fit and its kernels. Memory
is the process's peak less what it held before the call. `AreaSizes` and `Census(sampled=)` are both
timed with `by="household"`, best of three."""

Row = dict[str, Any]
_QUICK_WARDS = {"stratum": 12, "national": 12, "tenfold": 120, "million": 200}


def run(quick: bool) -> list[Row]:
    """The rows of this benchmark's table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The surveys are over 5% of their wards.
        return [*_against_numpy(quick), *_from_parquet(quick), _sizes_against_census(quick)]


def _fitted(name: str, quick: bool) -> tuple[Any, pd.DataFrame]:
    wards, *sizes = workloads.HOUSEHOLD_SIZES[name]
    survey, census = workloads.households(_QUICK_WARDS[name] if quick else wards, *sizes)
    return sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, seed=1), census.drop(columns="y")


def _against_numpy(quick: bool) -> list[Row]:
    fit, census = _fitted("national", quick)
    noise = np.random.default_rng(1).uniform(-0.025, 0.025, len(census))
    unlike = census.assign(age=census.age + noise)
    x = census.assign(Intercept=1.0)[fit.params.index].to_numpy(float)
    coef = np.ascontiguousarray(fit.posterior[fit.params.index].to_numpy().T)
    wards = np.split(x, np.flatnonzero(np.diff(census.ward)) + 1)

    def numpy_seconds() -> float:
        return best_time(lambda: [expit(rows @ coef).mean(axis=0) for rows in wards], 2)[0]

    def row(case: str, people: pd.DataFrame, theirs: float) -> Row:
        ours = best_time(lambda: fit.estimate(people, linked="ward"))[0]
        work = f"{case}: {ours:.3g} s against NumPy's {theirs:.3g} s"
        return {"work": work, "measured": theirs / ours, "unit": "times faster"}

    theirs = numpy_seconds()
    size = f"`estimate`, `national`, {len(census):,} people by {coef.shape[1]:,} draws"
    rows = [row(size, census, theirs) | {"at_least": 5}]
    rows.append(row("The same with no two people alike", unlike, theirs))
    with mock.patch.dict(os.environ, SAEGLM_NUM_THREADS="1"), threadpool_limits(1):
        return [*rows, row("Whole ages, one thread on each side", census, numpy_seconds())]


def _from_parquet(quick: bool) -> list[Row]:
    (small,) = _streamed("national", quick, repeats=3)
    large, shuffled = _streamed("tenfold", quick, also_shuffled=True)
    (million,) = _streamed("million", quick)
    growth = f"`estimate`, {large['people']:,} people against {small['people']:,}"
    return [
        {
            "work": f"The census of `million` from Parquet, {million['people']:,} people in "
            f"{million['seconds']:.3g} s",
            "measured": million["gigabytes"],
            "unit": f"GB above the fit's {million['before']:.2g}",
            "at_most": 2,
        },
        _ratio(growth, large, small, "seconds") | {"at_most": 12},
        _ratio(growth, large, small, "gigabytes") | {"at_most": 12},
        _ratio("The larger census in random order, against sorted", shuffled, large, "seconds"),
    ]


def _ratio(work: str, first: Row, second: Row, figure: str) -> Row:
    symbol, unit = {"seconds": ("s", "time"), "gigabytes": ("GB", "memory")}[figure]
    return {
        "work": f"{work}: {first[figure]:.3g} and {second[figure]:.3g} {symbol}",
        "measured": first[figure] / max(second[figure], 1e-3),
        "unit": f"times the {unit}",
    }


def _streamed(name: str, quick: bool, repeats: int = 1, also_shuffled: bool = False) -> list[Row]:
    fit, census = _fitted(name, quick)
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.saeglm"))
        for rows in [census, census.sample(frac=1, random_state=1)] if also_shuffled else [census]:
            rows.to_parquet(Path(folder, "census.parquet"), index=False)
            outcome = in_python("benchmarks.census:stream", 600, folder=folder, repeats=repeats)
            if outcome.get("people") != len(census):
                raise RuntimeError(f"The census of {name} was not estimated in full: {outcome}")
            outcomes.append(outcome)
    return outcomes


def stream(folder: str, repeats: int) -> Row:
    """In a process of its own: the time and memory of an estimate from the files in `folder`."""
    warnings.simplefilter("ignore", DataWarning)
    survey, census = workloads.households(8, 185, 12)
    census.to_parquet(Path(folder, "trial.parquet"))
    trial = sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, draws=500, seed=1)
    trial.estimate(Path(folder, "trial.parquet"), linked="ward")
    fit, path = load(Path(folder, "fit.saeglm")), Path(folder, "census.parquet")
    before = _resident_memory()
    seconds, result = best_time(lambda: fit.estimate(path, linked="ward"), 1)
    gigabytes = (peak_memory() - before) / 1e9
    if repeats > 1:
        seconds = min(seconds, best_time(lambda: fit.estimate(path, linked="ward"), repeats - 1)[0])
    people = int(result.to_frame().N.sum())
    return {"seconds": seconds, "gigabytes": gigabytes, "before": before / 1e9, "people": people}


def _resident_memory() -> int:
    """The bytes held now; where the system does not say, the most that have been held."""
    status = Path("/proc/self/status")
    if not status.exists():
        return peak_memory()
    return int(status.read_text().split("VmRSS:")[1].split()[0]) * 1024


def _sizes_against_census(quick: bool) -> Row:
    fit, census = _fitted("stratum", quick)
    counts = census.groupby("ward", as_index=False).agg(households=("household", "nunique"))

    def timed(population: Any) -> Row:
        seconds, result = best_time(lambda: fit.estimate(population, by="household"))
        assert len(result.to_frame()) == counts.households.sum()
        return {"seconds": seconds}

    work = f"{counts.households.sum():,} households of `stratum`, `AreaSizes` against the census"
    sizes, whole = AreaSizes(counts, groups="households"), Census(census, sampled="sampled")
    return _ratio(work, timed(sizes), timed(whole), "seconds") | {"at_most": 3}


if __name__ == "__main__":
    for result in run("--quick" in sys.argv):
        print(f"{result['work']}: {result['measured']:.3g} {result['unit']}")
