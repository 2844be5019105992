"""One fit beside the peers' Laplace estimates, and how its cost grows."""

from __future__ import annotations

import numpy as np

from benchmarks.bench import DEFAULT, LAPLACE, TUNED, Bench, Row, Section, finished, row, speed_up
from benchmarks.isolation import Outcome

METHOD = """\
Each contestant has the survey in memory, makes one small fit to load its code, and is then timed \
on the whole fitting call: the best of five, or of as many as start within three seconds. The \
peers give Laplace point estimates, as `nagq=1` does. They run at their defaults, and GPBoost \
also with `matrix_inversion_method="cholesky"`, which suits nested groups. Our default gives the \
posterior of the coefficients and variances; it draws the effects later, when they are asked for. \
glmmTMB is stopped after 60 s and lme4 after 140 s. At `million`, only GPBoost runs, since it \
leads at the smaller sizes."""

PROFILE = """\
Where our time goes, from timing each call of the likelihood kernel in one fit: at `tenfold` the \
default spends about half on 384 exact values of the posterior, a quarter on finding the mode, an \
eighth on checking the quadrature, and the rest on reading the formula and table. GPBoost's \
Cholesky option is linear in the rows as we are, so our lead over it does not grow with the \
survey. At `national`, `nagq=1` spends about 40% in the kernel and the rest in Python, checks of \
the data included."""

GROWTH_METHOD = """\
Ten times the rows is `tenfold` against `national`. Memory here is the peak that the fit \
allocates, by `tracemalloc` in one more fit, since the process's own peak is mostly imported code \
at these sizes. For 60 coefficients, 55 standard normal covariates are added to `national`."""

# Each with its time limit in seconds.
_PEERS = {TUNED: 150, "GPBoost": 240, "glmm": 150, "glmmTMB": 60, "lme4": 140}
_DEFAULT_LEAD = {"national": 2, "tenfold": 5, "million": 5}
# Optimisers stop a few thousandths apart; Laplace's own error in the household sd is 0.06.
_SAME_OPTIMUM = 0.01


def against_peers(workload: str, bench: Bench) -> Section:
    """The default and "ml" beside the peers on one workload."""
    path = bench.survey(workload)
    peers = [TUNED, "GPBoost"] if workload == "million" else list(_PEERS)
    runs = {name: bench.run(name, path) for name in (DEFAULT, "saeglm, ml", LAPLACE)}
    runs |= {name: bench.run(name, path, _PEERS[name]) for name in peers}
    rows = [_agreement(workload, runs[LAPLACE], [runs[name] for name in peers])]
    if workload in _DEFAULT_LEAD:
        rows = _targets(workload, runs) + rows
    with path.open() as lines:
        return {"rows": rows, "runs": runs, "size": sum(1 for _ in lines) - 1}


def growth(bench: Bench) -> Section:
    """Ten times the rows, and twelve times the coefficients."""
    runs, rows = {}, []
    for name in (DEFAULT, LAPLACE):
        small, large = (
            bench.run(name, bench.survey(w), trace=True) for w in ("national", "tenfold")
        )
        runs |= {f"{name}, `national`": small, f"{name}, `tenfold`": large}
        for key, unit in (("seconds", "times the time"), ("allocated", "times the memory")):
            rows.append(
                row(f"{name}: ten times the rows", _over(large, small, key), unit, at_most=12)
            )
    wide = runs[f"{DEFAULT}, 60 coefficients"] = bench.run(DEFAULT, bench.survey("national", 55))
    cost = _over(wide, runs[f"{DEFAULT}, `national`"], "seconds")
    rows += [
        row(f"{DEFAULT}: 60 coefficients instead of 5", cost, "times the time", at_most=10),
        row(f"{DEFAULT}: 60 coefficients", wide.get("ess"), "effective draws", at_least=1000),
    ]
    return {"rows": rows, "runs": runs}


def _targets(workload: str, runs: dict[str, Outcome]) -> list[Row]:
    default, laplace = runs[DEFAULT], runs[LAPLACE]
    fastest = _fastest(runs)
    rivals = {fastest: f"the fastest peer ({fastest})"}
    if fastest == TUNED:
        plain = _fastest({name: runs[name] for name in runs if name != TUNED})
        rivals[plain] = f"the fastest peer at its defaults ({plain})"
    rows = [
        speed_up(f"{label}, `{workload}`, against {rival}", ours, runs[name], lead)
        for label, ours, lead in (
            ("Default fit", default, _DEFAULT_LEAD[workload]),
            ("`nagq=1`", laplace, 10),
        )
        for name, rival in rivals.items()
    ]
    rows.append(
        row(f"Default fit, `{workload}`", default.get("ess"), "effective draws", at_least=1000)
    )
    if workload == "national" and "GPBoost" not in rivals:
        rows.append(
            speed_up("Default fit, `national`, against GPBoost", default, runs["GPBoost"], 1)
        )
    if "lme4" in runs:
        rows.append(speed_up(f"`nagq=1`, `{workload}`, against glmer", laplace, runs["lme4"], 100))
    if workload == "million":
        peak = default["memory"] / 1e9 if finished(default) else None
        rows.append(row("Default fit, `million`: the process's peak memory", peak, "GB", at_most=2))
    return rows


def _agreement(workload: str, ours: Outcome, peers: list[Outcome]) -> Row:
    found = [peer["estimate"] for peer in peers if finished(peer)]
    gap = np.abs(np.subtract(found, ours["estimate"])).max() if found and finished(ours) else None
    work = f"`nagq=1`, `{workload}`: coefficients and standard deviations against the peers'"
    return row(work, gap, "apart at most", at_most=_SAME_OPTIMUM) | {"agreement": True}


def _fastest(runs: dict[str, Outcome]) -> str:
    peers = [name for name in _PEERS if name in runs]
    return min(peers, key=lambda name: runs[name].get("seconds", np.inf))


def _over(first: Outcome, second: Outcome, key: str) -> float | None:
    return first[key] / second[key] if finished(first) and finished(second) else None
