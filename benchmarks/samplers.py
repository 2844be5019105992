"""Effective draws a second, beside JAGS and nutpie."""

from __future__ import annotations

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.bench import DEFAULT, Bench, Row, Section, duration, figure, finished, row
from benchmarks.isolation import Outcome
from saeglm.kernels.threads import thread_count

METHOD = """\
All sample one posterior on `stratum`, a survey of 6,374 rows, with flat priors on the \
coefficients and the shrinkage prior on the variances. Ours run at their defaults. JAGS (glm \
module, 1,000 draws after 300) and nutpie (non-centred PyMC model, 1,000 draws) run a chain on \
each core. Times include warm-up, and leave out compiling to machine code. Effective draws are \
those of the worst coefficient or standard deviation: the bulk effective size of arviz-stats for \
every Markov chain, and `fit.diagnostics` for the default."""

_CHAINS = ("saeglm, metropolis", "saeglm, gibbs")
_TARGETS = ((DEFAULT, "nutpie", 200), (_CHAINS[0], "nutpie", 10), (_CHAINS[1], "JAGS", 5))


def run(bench: Bench) -> Section:
    """Every sampler on `stratum`."""
    path, cut = bench.survey("stratum"), 3 if bench.quick else 1
    runs = {name: bench.run(name, path) for name in (DEFAULT, *_CHAINS)}
    for name, draws in (("JAGS", 1000), ("nutpie", 1000)):
        runs[name] = bench.run(name, path, 240, draws=draws // cut, chains=thread_count())
    for outcome in runs.values():
        if "draws" in outcome:
            outcome |= _summarise(np.array(outcome.pop("draws")))
    ours = [runs[name] for name in (DEFAULT, *_CHAINS)]
    troubled = sum(not o.get("converged") or bool(o["warnings"]) for o in ours)
    rows = [_lead(name, peer, runs, at_least) for name, peer, at_least in _TARGETS]
    rows.append(
        row("Our samplers that warn or do not converge", troubled, f"of {len(ours)}", at_most=0)
    )
    return {"rows": [*rows, _agreement(runs)], "runs": runs}


def _summarise(draws: np.ndarray) -> Outcome:
    by_parameter = np.moveaxis(draws, -1, 0)
    return {
        "estimate": draws.mean(axis=(0, 1)).tolist(),
        "mcse": array_stats.mcse(by_parameter, method="mean").tolist(),
        "ess": float(array_stats.ess(by_parameter, method="bulk").min()),
    }


def _lead(name: str, peer: str, runs: dict[str, Outcome], at_least: float) -> Row:
    work, unit = f"{name}: effective draws a second, `stratum`", f"times {peer}'s"
    for outcome in (runs[name], runs[peer]):
        if not finished(outcome):
            return row(work, None, unit, duration(outcome), at_least=at_least)
    ours, theirs = (runs[key]["ess"] / runs[key]["seconds"] for key in (name, peer))
    work += f" ({figure(ours)} against {figure(theirs)})"
    return row(work, ours / theirs, unit, at_least=at_least)


def _agreement(runs: dict[str, Outcome]) -> Row:
    default = runs[DEFAULT]
    scores = [
        np.subtract(other["estimate"], default["estimate"])
        / np.hypot(other["mcse"], default["mcse"])
        for other in runs.values()
        if other is not default and finished(other) and finished(default)
    ]
    worst = float(np.abs(scores).max()) if scores else None
    work = "Posterior means, `stratum`: every sampler against the default"
    return row(work, worst, "Monte Carlo errors apart", at_most=4) | {"agreement": True}
