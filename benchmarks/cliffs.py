"""Ordinary models that are hard for quadrature, beside GPBoost's fit of an easy one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.bench import TUNED, Bench, Row, Section, duration, finished, row
from benchmarks.isolation import Outcome, in_python, mark_start
from benchmarks.measure import best_time
from saeglm import sae_glmm

TITLE = "Hard models"
METHOD = """\
Each figure is the time of one default fit and `estimate()`, or of one by `"ml"` with its default \
interval, over that of GPBoost's Cholesky fit of `national`. The models of three and four levels \
have 7,200 binary rows, and a rare outcome is one of 1% to 4%. `tiny` has 96 rows in two levels, \
and a long-tailed posterior. `weighted` has 15,000 weighted people in 7,900 households, whose \
standard deviation is 2.8. These are synthetic (`benchmarks/cliffs.py`). guPrenat, from R's \
mlmRev, has 2,449 births, 22 coefficients, and standard deviations near 5 and 10."""

# The arguments of `nested`, and the method.
_NESTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "four levels": (([8, 5, 6, 10, 3], [0.3, 0.4, 0.5, 1]), "auto"),
    "three levels, rare": (([30, 8, 10, 3], [0.4, 0.5, 1], -5), "auto"),
    "four levels, rare": (([8, 5, 6, 10, 3], [0.3, 0.4, 0.5, 1], -4), "auto"),
    "ml, two levels": (([100, 12, 4], [0.5, 1]), "ml"),
    "ml, three levels": (([30, 8, 10, 3], [0.4, 0.5, 1]), "ml"),
    "tiny": (([6, 4, 4], [1, 2], -1, 5), "auto"),
}
_PRENATAL = (
    "modern ~ childAge + motherAge + birthOrd + indig + momEd + husEd + husEmpl + toilet + TV"
    " + pcInd81 + ssDist | cluster/mom"
)
_MOST_TIMES = 15


def run(bench: Bench) -> Section:
    """Every case; in a quick trial, two that are soon done."""
    cases = ["ml, two levels", "guPrenat"] if bench.quick else [*_NESTED, "weighted", "guPrenat"]
    peer = bench.run(TUNED, bench.survey("national"))
    ours = {case: in_python("benchmarks.cliffs:job", 300, case=case) for case in cases}
    rows = [_ratio(case, outcome, peer) for case, outcome in ours.items()]
    if done := [outcome for outcome in ours.values() if finished(outcome)]:
        troubled = sum(bool(outcome["warnings"]) for outcome in done)
        least = min((outcome["ess"] for outcome in done if "ess" in outcome), default=None)
        rows += [
            row("Hard models: the least precise fit", least, "effective draws", at_least=1000),
            row("Hard models that warn", troubled, f"of {len(done)}", at_most=0),
        ]
    runs = {f"saeglm, {case}": outcome for case, outcome in ours.items()}
    return {"rows": rows, "runs": {f"{TUNED}, `national`": peer} | runs}


def job(case: str) -> Outcome:
    """Time one case twice. The first run loads or compiles the kernels that it needs."""
    if (arguments := _arguments(case)) is None:
        return {"skipped": "it needs R, rpy2 and mlmRev"}

    def work() -> Any:
        fit = sae_glmm(**arguments, seed=1, progress=False)
        fit.estimate(progress=False)
        return fit

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        mark_start()
        seconds, fit = best_time(work, 2)
    outcome = {"seconds": seconds, "converged": bool(fit.converged), "method": fit.method}
    outcome["warnings"] = sorted({each.category.__name__ for each in given})
    return outcome if fit.method == "ml" else outcome | {"ess": fit.diagnostics["ess"].min()}


def nested(
    levels: Sequence[int], sds: Sequence[float], intercept: float = -1, seed: int = 0
) -> tuple[str, pd.DataFrame]:
    """A formula and a balanced binary survey. `levels` ends with the people in a last group."""
    rng, rows = np.random.default_rng(seed), int(np.prod(levels))
    data = pd.DataFrame({f"x{i}": rng.normal(size=rows) for i in range(3)})
    eta, size = intercept + data.sum(axis=1).to_numpy() * 0.5 / np.sqrt(3), rows
    for depth, sd in enumerate(sds):
        size //= levels[depth]
        data[f"g{depth}"] = np.arange(rows) // size
        eta = eta + sd * rng.normal(size=rows // size)[data[f"g{depth}"]]
    data["y"] = (rng.random(rows) < expit(eta)) * 1
    return "y ~ x0 + x1 + x2 | " + "/".join(f"g{depth}" for depth in range(len(sds))), data


def travel() -> pd.DataFrame:
    """A weighted survey of 32 unequal areas, with a rare habit that runs in households."""
    rng = np.random.default_rng(0)
    area = np.sort(rng.choice(32, 7900, p=rng.dirichlet(np.full(32, 2.0))))
    house = np.arange(7900).repeat(1 + rng.poisson(0.9, 7900))
    age, female = rng.uniform(16, 85, len(house)), rng.integers(0, 2, len(house))
    urban = rng.binomial(1, 0.8, 7900)[house]
    effect = rng.normal(0, 1.2, 32)[area] + rng.normal(0, 2.8, 7900)
    y = rng.binomial(1, expit(-5 - 0.02 * age - 0.1 * female + urban + effect[house]))
    weight = rng.lognormal(9, 0.8, 7900)[house] * rng.lognormal(0, 0.3, len(house))
    people = {"age": age, "female": female, "urban": urban, "y": y, "weight": weight}
    return pd.DataFrame({"area": area[house], "household": house} | people)


def _arguments(case: str) -> dict[str, Any] | None:
    if case in _NESTED:
        formula, data = nested(*_NESTED[case][0])
        return {"formula": formula, "data": data, "method": _NESTED[case][1]}
    if case == "weighted":
        formula = "y ~ age + female + urban | area/household"
        return {"formula": formula, "data": travel(), "survey_weights": "weight"}
    try:
        from rpy2.robjects import r

        from saeglm.rbridge import from_r

        births = from_r(r("mlmRev::guPrenat"))
    except Exception:  # rpy2 has errors of its own for a missing R and a missing package.
        return None
    return {"formula": _PRENATAL, "data": births.assign(modern=births["prenat"] == "Modern")}


def _ratio(case: str, ours: Outcome, peer: Outcome) -> Row:
    work, unit = f"Fit and `estimate()`: {case}", "times GPBoost's fit of `national`"
    for outcome in ours, peer:
        if not finished(outcome):
            return row(work, None, unit, duration(outcome), at_most=_MOST_TIMES)
    return row(work, ours["seconds"] / peer["seconds"], unit, at_most=_MOST_TIMES)
