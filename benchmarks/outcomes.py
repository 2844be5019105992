"""The families with parameters of their own: each posterior beside a peer's point estimate."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import workloads
from benchmarks.bench import Bench, Section, finished, row, speed_up
from benchmarks.isolation import Outcome, in_python, in_r, mark_start
from benchmarks.measure import best_time
from saeglm import sae_glmm
from saeglm.kernels.threads import thread_count

TITLE = "Other outcomes"
METHOD = """\
The survey is `national`, with an outcome simulated from each family, a ward sd of 0.4 and a \
household sd of 0.5. saeglm gives the exact posterior, from the data frame, with enough draws for \
an effective size of at least 1,000 in every parameter. The peer gives its Laplace point estimate \
with standard errors. glmmTMB runs on one core and on all, and the quicker counts. A peer is \
stopped after 35 s, which those two runs share, and the ratio \
is then a lower bound. The multinomial has three categories, whose two log odds are opposite. Its \
peer is nutpie, with 1,000 draws in all after its warm-up, of which fewer are effective. It is \
stopped after 70 s with its compiling, which is not timed. The student case is binary, with t \
effects of 4 degrees of freedom for the wards. saeglm estimates that number, and glmmTMB fits \
normal effects."""

_EFFECTIVE, _LIMIT = 1000, 35


class _Case(NamedTuple):
    """The outcome, from a generator, predictors and trials; our options; and the peer's job."""

    simulate: Callable[[np.random.Generator, np.ndarray, np.ndarray], Any]
    options: dict[str, Any]
    peer: str
    arguments: dict[str, Any]
    df: float | None = None  # That of the wards' effects, if they are Student's t


_CASES = {
    "negative-binomial": _Case(
        lambda rng, eta, _: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        {},
        "glmmTMB",
        {"family": "nbinom2"},
    ),
    "beta-binomial": _Case(
        lambda rng, eta, trials: rng.binomial(trials, rng.beta(*6 * expit([eta, -eta]))),
        {"trials": "trials"},
        "glmmTMB",
        {"family": "betabinomial"},
    ),
    "multinomial": _Case(
        lambda rng, eta, _: np.argmax(eta * [[0], [1], [-1]] + rng.gumbel(size=(3, len(eta))), 0),
        {},
        "nutpie",
        {},
    ),
    "gamma": _Case(
        lambda rng, eta, _: rng.gamma(2, np.exp(eta) / 2), {}, "glmmTMB", {"family": "Gamma"}
    ),
    "ordinal": _Case(
        lambda rng, eta, _: np.digitize(rng.logistic(eta), [-1.5, 0, 0.8, 2.2]), {}, "clmm", {}
    ),
    "student": _Case(
        lambda rng, eta, _: rng.binomial(1, expit(eta)), {"family": "binomial"}, "glmmTMB", {}, 4
    ),
}


def survey(bench: Bench, family: str) -> str:
    """The path of a CSV file: `national`, with an outcome `y` from the family."""
    data, rng = bench.make("national")[0], np.random.default_rng(1)
    house = data.groupby(["ward", "household"]).ngroup().to_numpy()
    eta = (0.5 - 0.3 * data.age + 0.3 * data.sex - 0.2 * data.native + 0.1 * data.hindu).to_numpy()
    wards, df = data.ward.max() + 1, _CASES[family].df
    eta = eta + 0.4 * (rng.standard_t(df, wards) if df else rng.normal(size=wards))[data.ward]
    eta += rng.normal(0, 0.5, house.max() + 1)[house]
    trials, path = rng.integers(2, 20, len(eta)), bench.folder / f"{family}.csv"
    data.assign(y=_CASES[family].simulate(rng, eta, trials), trials=trials).to_csv(path)
    return str(path)


def run(bench: Bench) -> Section:
    """Every family, beside its peer."""
    runs, rows = {}, []
    for family, case in _CASES.items():
        path = survey(bench, family)
        ours = in_python("benchmarks.outcomes:fit", 300, path=path, family=family)
        if case.peer == "nutpie":
            size = {"draws": _EFFECTIVE // thread_count(), "chains": thread_count()}
            job = "benchmarks.nuts:timed", 2 * _LIMIT, bench.peers_python
            theirs = in_python(*job, case=path, **size)
            theirs["estimate"] = np.mean(theirs.pop("draws", [[[0]]]), axis=(1, 2)).tolist()
        elif case.peer == "glmmTMB":
            job_of = partial(in_r, case.peer, _LIMIT / 2, path=path, **case.arguments)
            tries = [job_of(threads=count) for count in {1, thread_count()}]
            theirs = min(tries, key=lambda outcome: outcome.get("seconds", math.inf))
        else:
            theirs = in_r(case.peer, _LIMIT, path=path, **case.arguments)
        runs |= {f"saeglm, {family}": ours, f"{case.peer}, {family}": theirs}
        rows.append(speed_up(f"The {family} posterior against {case.peer}", ours, theirs, 1))
        if finished(ours) and finished(theirs):
            count = len(ours["bse"])
            gap = np.abs(np.subtract(ours["params"], theirs["estimate"][:count]) / ours["bse"])
            work = f"The largest gap between their coefficients, {family}"
            apart = row(work, gap.max(), "posterior sd", at_most=1)
            rows.append(apart | {"agreement": True, "hidden": True})
    return {"rows": rows, "runs": runs}


def fit(path: str, family: str) -> Outcome:
    """Time a fit that has enough effective draws. Those before it load the kernels, and size it."""
    data, options = pd.read_csv(path), {"family": family, **_CASES[family].options}
    formula = workloads.HOUSEHOLD_FORMULA
    formula = formula.replace("ward", "student(ward)") if _CASES[family].df else formula

    def sample() -> Any:
        return sae_glmm(formula, data, seed=1, progress=False, **options)

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        while (ess := (found := sample()).diagnostics["ess"].min()) < _EFFECTIVE:
            length = found.posterior.index.levshape[1]
            options["draws"] = math.ceil(1.1 * length * _EFFECTIVE / ess)
        given.clear()
        mark_start()
        seconds, found = best_time(sample, 3, 3.0)
    figures = {"params": found.params.to_numpy(), "bse": found.bse.to_numpy(), "ess": float(ess)}
    return figures | {"seconds": seconds, "warnings": [str(each.message) for each in given]}
