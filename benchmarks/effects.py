"""Spatial, time and crossed effects: effective draws a second beside nutpie, and large maps."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from benchmarks import structured
from benchmarks.bench import Bench, Row, Section, duration, figure, finished, row
from benchmarks.isolation import Outcome, in_python, mark_start
from benchmarks.measure import best_time
from saeglm import sae_glmm
from saeglm.kernels.threads import thread_count

METHOD = """\
The workloads are synthetic (`benchmarks/structured.py`). `districts` has 18,600 people in 3,600 \
households, on a map of 400 districts. `poll` has 10,000 answers under five crossed terms. \
`counties` has counts on the real map of 3,107 counties, `county_years` has them for eight years, \
and `large_map` has them on a random map of 30,000 areas. saeglm runs at its defaults, from the \
data frame. nutpie (`benchmarks/nuts.py`: non-centred, 1,000 draws after 600, target acceptance \
0.9) runs a chain on each core. Times include warm-up, and leave out compiling to machine code. \
Effective draws are the bulk effective size of the worst coefficient or parameter."""

_TARGETS = {"districts": 50, "poll": 50, "counties": 20}


def run(bench: Bench) -> Section:
    """Every workload; in a quick trial, the poll alone."""
    cases = ["poll"] if bench.quick else [*_TARGETS, "county_years", "large_map"]
    ours = {case: in_python("benchmarks.effects:fit", 900, case=case) for case in cases}
    options = {"draws": 100 if bench.quick else 1000, "chains": thread_count()}
    theirs = {
        case: in_python("benchmarks.nuts:timed", 900, bench.peers_python, case=case, **options)
        for case in cases
        if case in _TARGETS
    }
    runs = {f"saeglm, `{case}`": outcome for case, outcome in ours.items()}
    runs |= {f"nutpie, `{case}`": outcome for case, outcome in theirs.items()}
    for outcome in runs.values():
        if "draws" in outcome:
            outcome["ess"] = float(array_stats.ess(np.array(outcome.pop("draws"))).min())
    rows = [_lead(case, ours[case], outcome) for case, outcome in theirs.items()]
    if not bench.quick and all(map(finished, ours.values())):
        years, ratio = (
            ours["county_years"],
            ours["county_years"]["seconds"] / ours["counties"]["seconds"],
        )
        rows += [
            row("`county_years` against `counties`", ratio, "times as long", at_most=10),
            row("Peak memory, `county_years`", years["memory"] / 1e6, "MB", at_most=1000),
            row("A map of 30,000 areas", ours["large_map"]["seconds"], "s"),
        ]
    troubled = sum(not o.get("converged") or bool(o["warnings"]) for o in ours.values())
    rows.append(
        row("Sparse fits that warn or do not converge", troubled, f"of {len(ours)}", at_most=0)
    )
    return {"rows": rows, "runs": runs}


def fit(case: str) -> Outcome:
    """Time our default fit of one workload, after a tiny one that compiles the kernels."""

    def sample(arguments: dict[str, Any]) -> Any:
        return sae_glmm(**arguments, seed=1, progress=False)

    arguments = _arguments(case)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        sample(_map(50))
        given.clear()
        mark_start()
        seconds, found = best_time(lambda: sample(arguments), 3, 5.0)
    # The counties' four islands are named in a warning, as they should be.
    said = [str(each.message) for each in given if "island" not in str(each.message)]
    ess = float(found.diagnostics["ess"].min())
    return {"seconds": seconds, "ess": ess, "converged": bool(found.converged), "warnings": said}


def _arguments(case: str) -> dict[str, Any]:
    if case == "large_map":
        return _map(30_000)
    if case == "poll":
        formula = "y ~ male + lean | state + age + educ + ethnic + age:educ"
        return {"formula": formula, "data": structured.poll()[0]}
    if case == "districts":
        data, _, pairs = structured.districts()
        formula = "y ~ age + sex | bym2(district)/household"
        return {"formula": formula, "data": data, "neighbours": pairs}
    if case == "counties":
        return _counts(*structured.counties())
    return _counts(*structured.counties(years=8), " + rw1(year) + county:year")


def _map(areas: int) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    pairs, poverty = structured.random_map(areas, rng), rng.normal(size=areas)
    births = np.ceil(np.exp(rng.normal(5.8, 1.3, areas)))
    place = 0.3 * structured.smooth_field(pairs, areas, rng) + rng.normal(0, 0.15, areas)
    deaths = rng.poisson(births * np.exp(-5 + 0.15 * poverty + place))
    data = {"county": range(areas), "births": births, "poverty": poverty, "deaths": deaths}
    return _counts(pd.DataFrame(data), pd.DataFrame(pairs, columns=["county", "neighbour"]))


def _counts(data: pd.DataFrame, pairs: pd.DataFrame, more: str = "") -> dict[str, Any]:
    model = {"formula": f"deaths ~ poverty | bym2(county){more}", "family": "poisson"}
    return model | {"data": data, "exposure": "births", "neighbours": pairs}


def _lead(case: str, ours: Outcome, theirs: Outcome) -> Row:
    work, unit = f"Effective draws a second, `{case}`", "times nutpie's"
    for outcome in ours, theirs:
        if not finished(outcome):
            return row(work, None, unit, duration(outcome), at_least=_TARGETS[case])
    first, second = (outcome["ess"] / outcome["seconds"] for outcome in (ours, theirs))
    work += f" ({figure(first)} against {figure(second)})"
    return row(work, first / second, unit, at_least=_TARGETS[case])
