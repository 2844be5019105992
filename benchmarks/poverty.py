"""Poverty indicators for a million households, beside svy-sae.

The contestants run in processes of their own, perhaps under another interpreter, and so import
their packages themselves.
"""

from __future__ import annotations

import importlib.metadata
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Row, Section, duration, finished, row, speed_up
from benchmarks.isolation import Outcome, in_python, mark_start
from benchmarks.measure import best_time

TITLE = "Poverty indicators"
METHOD = """\
The census is synthetic (`benchmarks/poverty.py`): a million households in 500 districts of 20 \
villages, with lognormal incomes and a survey of 12,000. Times are for the fit and the estimates \
together, from data frames, after compiling. saeglm runs at its defaults with `transform="log"` \
and effects for districts and villages, and gives intervals from 2,000 draws. svy-sae has effects \
for districts alone, and gives point estimates from its default of 200 draws, with its bootstrap \
turned off. "Three" is the mean, head count and poverty gap. "All" is the ten of \
`indicators.standard` for saeglm, and those three and the Gini coefficient for svy-sae. Peak \
memory includes the census."""

COVARIATES = ["members", "schooling", "head_age", "rooms", "urban", "electricity"]
FORMULA = f"income ~ {' + '.join(COVARIATES)} | district/village"
LINE = 650.0


def incomes(districts: int, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The survey and the census, with a row for each household and its true income per head.

    A district has 20 villages of 100 households. Four districts in five are surveyed, with ten
    households in each of three villages. Log income is normal, with sds of 0.2, 0.2 and 0.55.
    """
    rng, n = np.random.default_rng(seed), districts * 2000
    village = np.arange(n, dtype=np.int32) // 100
    district = village // 20
    urban = rng.binomial(1, rng.beta(1, 2, districts).repeat(20)).astype(np.int8)[village]
    census = pd.DataFrame({"district": district + 1, "village": village % 20 + 1, "urban": urban})
    census["members"] = (1 + rng.poisson(3.5 - urban)).astype(np.int8)
    census["schooling"] = rng.binomial(16, 0.3 + 0.2 * urban).astype(np.int8)
    census["head_age"] = rng.integers(18, 85, n).astype(np.int8)
    census["rooms"] = (1 + rng.poisson(2, n)).astype(np.int8)
    census["electricity"] = rng.binomial(1, 0.4 + 0.5 * urban).astype(np.int8)
    slopes = zip(COVARIATES, [-0.09, 0.05, 0.002, 0.07, 0.2, 0.25], strict=True)
    level = 6.5 + sum(slope * census[name].to_numpy(float) for name, slope in slopes)
    level += rng.normal(0, 0.2, districts)[district] + rng.normal(0, 0.2, n // 100)[village]
    census["income"] = np.exp(level + rng.normal(0, 0.55, n)).round(2)

    def choose(blocks: int, size: int, count: float) -> np.ndarray:
        return (rng.permuted(np.tile(np.arange(size), (blocks, 1)), axis=1) < count).ravel()

    sampled = choose(1, districts, 0.8 * districts)[district] & choose(districts, 20, 3)[village]
    return census[sampled & choose(n // 100, 100, 10)].reset_index(drop=True), census


def run(bench: Bench) -> Section:
    """Both packages on both lists, and saeglm on ten times the census."""
    districts, runs = 10 if bench.quick else 500, {}
    python = {"saeglm": (), "svy_sae": (bench.peers_python,)}
    for name, interpreter in python.items():
        for title, full in ("three", False), ("all", True):
            job = f"benchmarks.poverty:{name}", 120, *interpreter
            runs[f"{name.replace('_', '-')}, {title}"] = in_python(
                *job, districts=districts, full=full
            )
    larger = in_python("benchmarks.poverty:saeglm", 120, districts=10 * districts, full=False)
    runs["saeglm, three, ten times the census"] = larger
    for name, outcome in runs.items():
        print(f"  {name}: {duration(outcome)}", flush=True)

    three, full = runs["saeglm, three"], runs["saeglm, all"]
    work = "a million households: ours with intervals, svy-sae without"
    growth = larger["seconds"] / three["seconds"] if finished(larger) and finished(three) else None
    rows = [
        speed_up(f"Mean, head count and gap, {work}", three, runs["svy-sae, three"], 3),
        speed_up(f"With Gini, {work}", full, runs["svy-sae, all"], 1),
        row(
            "Ten poverty indicators: peak memory", full.get("memory", np.nan) / 1e9, "GB", at_most=1
        ),
        row("Poverty indicators: ten times the census", growth, "times as long", at_most=12),
        _agreement(three, runs["svy-sae, three"]),
    ]
    for outcome in runs.values():
        outcome.pop("head_count", None)
    return {"rows": rows, "runs": runs}


def _agreement(ours: Outcome, theirs: Outcome) -> Row:
    """The models differ, so the two should only be closer to each other than to the truth."""
    work, ratio = "Head counts: our distance from svy-sae's", None
    if finished(ours) and finished(theirs):
        ratio = float(np.sqrt(np.mean(np.subtract(ours["head_count"], theirs["head_count"]) ** 2)))
        ratio /= ours["error"]
    return row(work, ratio, "of our distance from the truth", at_most=1) | {"agreement": True}


def saeglm(districts: int, full: bool) -> Outcome:
    """The fit and its estimates, with intervals."""
    from saeglm import indicators, sae_glmm

    def work(survey: pd.DataFrame, census: pd.DataFrame) -> Any:
        fit = sae_glmm(FORMULA, survey, family="gaussian", transform="log", seed=1, progress=False)
        targets = indicators.standard(LINE)[: None if full else 3]
        return fit.estimate(census, linked="village", target=targets, progress=False)

    with warnings.catch_warnings(action="ignore"):
        work(*incomes(10))
        work(*incomes(min(districts, 100)))  # Larger surveys use other kernels too.
    survey, census = incomes(districts)
    outcome, found = _timed(lambda: work(survey, census))
    found = found["head_count"].to_frame()["estimate"]
    truth = (census["income"] < LINE).groupby(census["district"]).mean()
    return outcome | {"head_count": found.to_numpy(), "error": np.mean((found - truth) ** 2) ** 0.5}


def svy_sae(districts: int, full: bool) -> Outcome:
    """Its point estimates. It compiles for the data's shapes, so it warms up on the same data."""
    if importlib.util.find_spec("svy_sae") is None:
        return {"skipped": "svy-sae is not installed"}
    import polars as pl
    from svy_sae import Indicator, UnitLevel

    survey, census = (pl.DataFrame(dict(frame.items())) for frame in incomes(districts))
    wanted = [Indicator.MEAN, Indicator.POVERTY_HEADCOUNT, Indicator.POVERTY_GAP]
    options = {"x": COVARIATES, "area": "district", "pop_data": census.drop("income")}
    options |= {"transformation": "log", "threshold": LINE, "n_reps": 0, "rstate": 1}

    def work() -> Any:
        return UnitLevel(survey).ebp(
            "income", indicators=wanted + [Indicator.GINI] * full, **options
        )

    work()
    outcome, found = _timed(work)
    poor = {p.area: p.pred for p in found.prediction if p.indicator == Indicator.POVERTY_HEADCOUNT}
    outcome["head_count"] = [poor[area] for area in sorted(poor)]
    return outcome | {"version": importlib.metadata.version("svy-sae")}


def _timed(work: Callable[[], Any]) -> tuple[Outcome, Any]:
    mark_start()
    seconds, result = best_time(work, 3, 8)
    return {"seconds": seconds}, result
