"""The fit, and the whole job of a fit and an estimate for every ward, beside GPBoost."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.bench import (
    DEFAULT,
    LAPLACE,
    TUNED,
    Bench,
    Row,
    Section,
    duration,
    figure,
    finished,
    row,
    speed_up,
    table,
)
from benchmarks.isolation import Outcome, in_python
from benchmarks.measure import best_time, peak_memory, resident_memory

TITLE = "The whole job"
METHOD = f"""\
The model is `{workloads.HOUSEHOLD_FORMULA}`, for a binary outcome. The data are synthetic \
(`benchmarks/workloads.py`), with 12 households surveyed in each ward. Ages are whole years, \
except where no two people are alike. GPBoost runs with `matrix_inversion_method="cholesky"`, \
which makes it the fastest peer here.

saeglm's fit gives the posterior, and `fit.estimate(census, linked="ward")` gives each ward's \
mean with its interval. GPBoost's fit gives a Laplace point estimate. Its whole job adds a \
prediction for each person and their mean by ward, with no interval. Each time is the best of \
five, or of as many as start within five seconds, from data frames in memory. Effective draws \
are those of the worst coefficient or standard deviation. The Parquet census is estimated once, \
from a saved fit, and its memory is the process's peak less what it held before."""

# For each workload, the least leads of the fit and of the whole job.
_LEADS = {"national": (None, 2), "tenfold": (4, 3), "million": (4, None)}
# Optimisers stop a few thousandths apart; Laplace's own error in the household sd is 0.06.
_SAME_OPTIMUM = 0.01
_HEADER = ["Work", "saeglm", "GPBoost", "Times faster", "Effective draws"]


def run(bench: Bench) -> Section:
    """Every comparison with GPBoost."""
    rows: list[Row] = []
    lines, runs = [], {}

    def compare(work: str, ours: Outcome, theirs: Outcome, lead: float | None) -> None:
        ratio, ess = speed_up(work, ours, theirs, lead), ours.get("ess")
        rows.append(ratio | {"hidden": True})
        if ess:
            rows.append(row(work, ess, "effective draws", at_least=1000) | {"hidden": True})
        figures = [figure(value) if value else "" for value in (ratio["measured"], ess)]
        lines.append([work, duration(ours), duration(theirs), *figures])
        runs.update({f"saeglm, {work}": ours, f"GPBoost, {work}": theirs})

    gaps = []
    for name, (fit_lead, job_lead) in _LEADS.items():
        survey, census = bench.make(name)
        path, people = _save(bench.folder / name, survey, census)
        ours, laplace, theirs = (bench.run(who, path) for who in (DEFAULT, LAPLACE, TUNED))
        compare(f"Fit, `{name}` ({len(survey):,} rows)", ours, theirs, fit_lead)
        compare(f'Laplace estimate (`method="ml", nagq=1`), `{name}`', laplace, theirs, None)
        if finished(laplace) and finished(theirs):
            gaps.append(np.abs(np.subtract(laplace["estimate"], theirs["estimate"])).max())
        if name == "national":
            wide = bench.survey(name, noise=55)
            compare("Fit with 60 coefficients", *_both(bench, wide), None)
        if job_lead is None:
            rows += _from_parquet(path, people, len(census), theirs)
            continue
        work = f"**Whole job, `{name}`** (a census of {len(census):,})"
        both = _both(bench, path, census=str(people))
        compare(work, *both, job_lead)
        rows.append(_same_wards(name, *both))
        for frame in survey, census:
            frame["age"] += np.random.default_rng(1).uniform(-0.025, 0.025, len(frame))
        path, people = _save(bench.folder / name, survey, census)
        both = _both(bench, path, census=str(people))
        compare(f"Whole job, `{name}`, with no two people alike", *both, job_lead)
    for outcome in runs.values():
        outcome.pop("wards", None)
    work = "The two Laplace estimates of the coefficients and standard deviations"
    gap = row(work, max(gaps, default=None), "apart at most", at_most=_SAME_OPTIMUM)
    rows.append(gap | {"agreement": True})
    return {"table": table(_HEADER, lines), "rows": rows, "runs": runs}


def _save(stem: Path, survey: pd.DataFrame, census: pd.DataFrame) -> tuple[Path, Path]:
    paths = stem.with_suffix(".csv"), stem.with_suffix(".parquet")
    survey.to_csv(paths[0], index=False)
    census.drop(columns=["y", "sampled"]).to_parquet(paths[1], index=False)
    return paths


def _both(bench: Bench, path: Path, **arguments: str) -> list[Outcome]:
    return [bench.run(who, path, **arguments) for who in (DEFAULT, TUNED)]


def _same_wards(name: str, ours: Outcome, theirs: Outcome) -> Row:
    """GPBoost's plug-in means leave out the households' spread, so they differ a little."""
    are_done = finished(ours) and finished(theirs)
    found = np.corrcoef(ours["wards"], theirs["wards"])[0, 1] if are_done else None
    work = f"The two sets of ward estimates, `{name}`"
    return row(work, found, "correlation", at_least=0.99) | {"agreement": True}


def _from_parquet(survey: Path, census: Path, size: int, peer: Outcome) -> list[Row]:
    saved = str(survey.with_suffix(".saeglm"))
    in_python("benchmarks.job:save", 300, survey=str(survey), saved=saved)
    ours = in_python("benchmarks.job:stream", 300, saved=saved, census=str(census))
    if ours.get("people") != size:
        raise RuntimeError(f"The Parquet census was not estimated in full: {ours}")
    work = f"`estimate` from the Parquet census of `million` ({size:,} people)"
    share = ours["seconds"] / peer["seconds"] if finished(peer) else None
    return [
        row(f"{work}: {duration(ours)}", share, "times GPBoost's fit", at_most=1 / 3),
        row("Its memory", ours["gigabytes"], f"GB above {figure(ours['before'])}", at_most=1.38),
    ]


def save(survey: str, saved: str) -> Outcome:
    """In a process of its own: fit a survey and save the fit."""
    from saeglm import sae_glmm

    sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, seed=1, progress=False).save(saved)
    return {}


def stream(saved: str, census: str) -> Outcome:
    """In a process of its own: the time and memory of an estimate, once the kernels are loaded."""
    from saeglm import load, sae_glmm

    warnings.simplefilter("ignore")  # The surveys are over 5% of their wards.
    survey, people = workloads.households(80, 185, 12)
    people.to_parquet(trial := Path(census).with_name("trial.parquet"))
    sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, seed=1).estimate(trial, linked="ward")
    fit, before = load(saved), resident_memory()
    seconds, result = best_time(lambda: fit.estimate(census, linked="ward"), 1)
    memory = {"gigabytes": (peak_memory() - before) / 1e9, "before": before / 1e9}
    return memory | {"seconds": seconds, "people": int(result.to_frame().N.sum())}
