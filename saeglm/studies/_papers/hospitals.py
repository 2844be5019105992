"""Empirical and hierarchical Bayes on 20 hospitals (Farrell, MacGibbon and Tomberlin, 2002).

Each hospital has 2,500 patients, of whom 50 are sampled.
"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
import pandas as pd

from saeglm import priors
from saeglm.estimates.table import AreaEstimates
from saeglm.studies._designs import StratifiedSampling
from saeglm.studies._estimators import Replicate, direct_estimator, fit_sample
from saeglm.studies._papers import reporting
from saeglm.studies._populations import ModelPopulation
from saeglm.studies._run import Estimator, run_study

_FORMULA, _COVARIATES = "y ~ female + age | hospital", ["female", "age"]
_HOSPITALS, _PATIENTS, _SAMPLED = 20, 2500, 50

_COLUMNS = ("Mean abs. bias", "Length", "Coverage", "Lowest area")
# The paper's section 3. The lengths and the lowest coverages are taken over its Table 1.
_PUBLISHED = {
    name: dict(zip(_COLUMNS, figures, strict=True))
    for name, figures in {
        "EB": ("0.0058", "0.222", "94.58%", "92.4%"),
        "stochastic EB": ("0.0041", "0.222", "94.90%", "93.2%"),
        "HB": ("0.0028", "0.222", "95.15%", "94.1%"),
    }.items()
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reporting.add_replicate_arguments(parser, 1000)
    parser.add_argument(
        "--population",
        nargs="+",
        choices=["fixed", "redrawn"],
        default=["redrawn", "fixed"],
        help="one population throughout, as in the paper, or new effects and outcomes each time",
    )
    parser.add_argument("--refits", type=int, default=50, help="refits for an EB interval")
    parser.add_argument("--draws", type=int, default=500, help="kept by each of two Gibbs chains")
    parser.add_argument("--warmup", type=int, default=100, help="discarded by each chain")


def run(arguments: argparse.Namespace) -> str:
    rng = np.random.default_rng(arguments.seed)
    model = _model(rng)
    populations = {"fixed": model(rng), "redrawn": model}
    estimators: dict[str, Estimator] = {
        "Direct": direct_estimator,
        "EB": partial(_empirical_bayes, "eb", arguments.refits),
        "Stochastic EB": partial(_empirical_bayes, "eb-stochastic", arguments.refits),
        "HB": partial(_hierarchical_bayes, arguments.draws, arguments.warmup),
    }
    design = StratifiedSampling("hospital", _SAMPLED)
    sections = [
        "# Hospitals",
        f"{arguments.replicates:,} replicates, seed {arguments.seed}; {arguments.refits} "
        f"bootstrap refits; two chains of {arguments.draws:,} draws after {arguments.warmup:,}. "
        "Monte Carlo standard errors in brackets.",
    ]
    panels = {}
    for kind in arguments.population:
        plan = partial(run_study, populations[kind], design, estimators, outcome="y", by="hospital")
        study = reporting.run_in_batches(plan, arguments, arguments.output / kind)
        table = reporting.comparison(study.summary().droplevel("sampled"), _PUBLISHED)
        sections += [f"## Population {kind}", table, reporting.problem_counts(study)]
        panels[f"Population {kind}"] = study.to_frame().drop("Direct", level="estimator")
    reporting.save_coverage(panels, arguments.output / "hospitals.png")
    return "\n\n".join(sections)


def _model(rng: np.random.Generator) -> ModelPopulation:
    count = _HOSPITALS * _PATIENTS
    patients = {
        "hospital": 1 + np.arange(count) // _PATIENTS,
        "female": rng.integers(0, 2, count),
        # In whole years, so that a hospital's patients fall into 82 cells.
        "age": rng.uniform(25, 65, count).round(),
    }
    coef = {"Intercept": -0.5, "female": -0.5, "age": 0.02}
    return ModelPopulation(pd.DataFrame(patients), "y", coef, {"hospital": 0.25})


def _empirical_bayes(method: str, refits: int, replicate: Replicate) -> AreaEstimates:
    """With Carlin and Gelfand's intervals, which the paper's study used."""
    fit = fit_sample(_FORMULA, replicate, method=method)
    rest = replicate.unsampled_cells(_COVARIATES)
    return fit.estimate(rest, interval="calibrated", replicates=refits, progress=False)


def _hierarchical_bayes(draws: int, warmup: int, replicate: Replicate) -> AreaEstimates:
    schedule = {"chains": 2, "draws": draws, "warmup": warmup}
    fit = fit_sample(_FORMULA, replicate, method="gibbs", prior=priors.FlatVariance(), **schedule)
    return fit.estimate(replicate.unsampled_cells(_COVARIATES), progress=False)
