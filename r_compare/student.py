"""Models with Student t effects, and their posteriors from long runs of JAGS.

    python -m r_compare.student

JAGS gets the t itself, and none of saeglm's code. It takes about two minutes.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

STORED = Path(__file__).parent / "stored" / "student.json"
AREAS, YEARS, _ROWS = 24, 4, 8

# By case: the formula and options, and for JAGS the likelihood of `eta` and any further effects.
CASES: dict[str, tuple[str, dict[str, Any], str, str]] = {
    "binomial": (
        "hits ~ x | student(area) + rw1(year)",
        {"trials": "trials"},
        "hits[i] ~ dbin(ilogit(eta[i] + s[2] * inprod(walk[year[i], ], z)), trials[i])",
        "for (k in 1:3) { z[k] ~ dnorm(0, 1) }",
    ),
    "poisson": (
        "count ~ x | student(area)/house",
        {"family": "poisson"},
        "count[i] ~ dpois(exp(eta[i] + s[2] * z[house[i]]))",
        "for (k in 1:max(house)) { z[k] ~ dnorm(0, 1) }",
    ),
    "gaussian": (
        "y ~ x | student(area) + student(visitor, df=3)",
        {"family": "gaussian"},
        "y[i] ~ dnorm(eta[i] + s[2] * z[visitor[i]], s[3]^-2)",
        "for (k in 1:max(visitor)) { z[k] ~ dt(0, 1, 3) }",
    ),
    "scale_by": (
        "y ~ x | student(area)",
        {"family": "gaussian", "scale_by": "area"},
        "y[i] ~ dnorm(eta[i], own[area[i]] / s[2]^2)",
        """log_nu ~ dunif(log(3), log(1000))
        for (k in 1:max(area)) { own[k] ~ dgamma(exp(log_nu) / 2, exp(log_nu) / 2) }""",
    ),
    "fay_herriot": ("y ~ x | student(area)", {}, "y[i] ~ dnorm(eta[i], 1 / v[i])", ""),
}
_MODEL = """model {
  for (i in 1:length(x)) { eta[i] <- b[1] + b[2] * x[i] + e[area[i]]; %s }
  for (j in 1:max(area)) { e[j] ~ dt(0, s[1]^-2, 1 / tail) }
  for (k in 1:2) { b[k] ~ dnorm(0, 1e-6) }
  for (k in 1:3) { s[k] ~ dt(0, 1, 3) T(0, ) }
  tail ~ dunif(1 / 100, 1 / 2)
  %s
}"""
_RUN = """function(code, data) {
  starts <- lapply(1:2, function(k) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = k))
  model <- suppressWarnings(rjags::jags.model(textConnection(code), data, starts, 2, quiet = TRUE))
  draws <- rjags::coda.samples(model, c("b", "s", "tail", "e"), %d, 2, progress.bar = "none")
  all <- as.matrix(draws)
  data.frame(name = colnames(all), mean = colMeans(all), ess = coda::effectiveSize(draws),
             t(apply(all, 2, quantile, c(0.1, 0.5, 0.9))))
}"""


def survey(case: str) -> pd.DataFrame:
    """Two of the areas lie far out. Fay-Herriot's has one row for each."""
    rng, row = np.random.default_rng(1), np.arange(AREAS * _ROWS)
    data = pd.DataFrame({"area": row // _ROWS, "house": row // 2, "year": row % YEARS}) + 1
    data = data.assign(visitor=1 + rng.integers(12, size=len(row)), x=rng.normal(size=len(row)))
    eta = 0.4 * data.x + np.append([2.2, -1.6], rng.normal(0, 0.3, AREAS - 2))[data.area - 1]
    data["trials"], data["v"] = 4, rng.uniform(0.05, 0.4, len(row))
    data["hits"] = rng.binomial(4, expit(eta - 1 + 0.3 * data.year))
    data["count"] = rng.poisson(np.exp(eta + rng.normal(0, 0.4, len(row) // 2).repeat(2)))
    data["y"] = eta + 0.3 * rng.standard_t(3, 12)[data.visitor - 1] + rng.normal(0, data.v**0.5)
    return data[::_ROWS] if case == "fay_herriot" else data


def main() -> None:
    """Run JAGS, and store each parameter's mean, effective size, and 10, 50 and 90% points."""
    from rpy2 import robjects

    # A random walk that sums to zero, with a geometric mean variance of one.
    steps = np.diff(np.eye(YEARS), axis=0)
    walk = np.linalg.pinv(steps)
    walk /= np.exp(np.log((walk**2).sum(axis=1)).mean() / 2)
    found = {}
    for case, (_, _, outcome, effects) in CASES.items():
        data = {name: robjects.FloatVector(column) for name, column in survey(case).items()}
        data["walk"] = robjects.r.matrix(robjects.FloatVector(walk.T.ravel()), YEARS)
        run = robjects.r(_RUN % (50_000 if case == "fay_herriot" else 20_000))
        names, *figures = run(_MODEL % (outcome, effects), robjects.ListVector(data))
        found[case] = dict(zip(names, np.round(np.transpose(figures), 4).tolist(), strict=True))
    lines = (f" {json.dumps(case)}: {json.dumps(each)}" for case, each in found.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
