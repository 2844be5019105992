"""Microdata against summary statistics, on a real population (Farrell's labour-force study).

Twenty areas are drawn once, with probability proportional to size, and then 50 people from each in
every replicate. Without --data, the population is the bundled extract of the 2000 US census, and
the outcome is low pay.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from saeglm import datasets, priors
from saeglm.errors import InputError
from saeglm.estimates.table import AreaEstimates
from saeglm.io import as_frame
from saeglm.population.kinds import AreaMoments, Census
from saeglm.studies._designs import TwoStagePPS
from saeglm.studies._estimators import (
    SAMPLED,
    Replicate,
    direct_estimator,
    fit_sample,
    model_estimator,
)
from saeglm.studies._papers import reporting
from saeglm.studies._run import Estimator, run_study

_AREAS, _PEOPLE = 20, 50
# The paper's InverseGamma(0, 0) has no proper posterior. This is the customary stand-in.
_PRIOR = priors.InverseGamma(0.001, 0.001)

# The paper's section 3, for sampled areas and for the others.
_PUBLISHED = {
    True: {
        "microdata": {"Mean abs. bias": "0.0062", "Coverage": "94.88%"},
        "summaries": {"Mean abs. bias": "0.0105", "Coverage": "94.23%"},
    },
    False: {
        "microdata": {"Mean abs. bias": "0.0298", "Coverage": "94.72%"},
        "summaries": {"Mean abs. bias": "0.0350", "Coverage": "93.56%"},
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reporting.add_replicate_arguments(parser, 200)
    parser.add_argument("--data", type=Path, help="another population, with a row per person")
    parser.add_argument("--outcome", help="its 0/1 column")
    parser.add_argument("--covariates", help="its covariates, as in a formula: 'age + marital'")
    parser.add_argument("--area", default="state", help="its area column")
    parser.add_argument("--chains", type=int, default=2, help="griddy-Gibbs paths")
    parser.add_argument("--draws", type=int, default=500, help="kept by each path")
    parser.add_argument("--warmup", type=int, default=100, help="discarded by each path")


def run(arguments: argparse.Namespace) -> str:
    population, outcome, covariates = _population(arguments)
    formula = f"`{outcome}` ~ {covariates} | `{arguments.area}`"
    schedule = {name: getattr(arguments, name) for name in ("chains", "draws", "warmup")}
    estimators: dict[str, Estimator] = {
        "Direct": direct_estimator,
        "Griddy": partial(_griddy, formula, schedule),
        "Default fit, microdata": model_estimator(formula),
    }
    design = TwoStagePPS(arguments.area, _AREAS, _PEOPLE, first_stage_seed=arguments.seed)
    plan = partial(run_study, population, design, estimators, outcome=outcome, by=arguments.area)
    stem = arguments.output / "labour-force"
    study = reporting.run_in_batches(plan, arguments, stem)
    sections = [
        "# Labour force",
        f"{formula.replace('`', '')}, on {len(population):,} people. {arguments.replicates:,} "
        f"replicates, seed {arguments.seed}; {arguments.chains} paths of {arguments.draws:,} draws "
        f"after {arguments.warmup:,}. Monte Carlo standard errors in brackets.",
    ]
    by_area = study.to_frame().drop("Direct", level="estimator")
    for sampled, summary in study.summary().groupby(level="sampled", sort=False):
        count = by_area.index[by_area["sampled"] == sampled].unique(arguments.area).size
        sections += [
            f"## {count} {'sampled' if sampled else 'unsampled'} areas",
            reporting.comparison(summary.droplevel("sampled"), _PUBLISHED[sampled]),
        ]
    reporting.save_coverage({"": by_area}, stem.with_suffix(".png"))
    return "\n\n".join([*sections, reporting.problem_counts(study)])


def _population(arguments: argparse.Namespace) -> tuple[pd.DataFrame, str, str]:
    """The people, the outcome's name, and the formula's covariates."""
    if arguments.data is not None:
        if not (arguments.outcome and arguments.covariates):
            raise InputError("--data needs --outcome and --covariates, to say what to model.")
        return as_frame(arguments.data), arguments.outcome, arguments.covariates
    covariates = arguments.covariates or "educ + exper + I(exper**2)"
    return datasets.load_census2000(), arguments.outcome or "low_pay", covariates


def _griddy(
    formula: str, schedule: dict[str, Any], replicate: Replicate
) -> dict[str, AreaEstimates]:
    fit = fit_sample(formula, replicate, method="griddy", prior=_PRIOR, **schedule)
    return {
        "microdata": fit.estimate(Census(replicate.census, sampled=SAMPLED), progress=False),
        "summaries": fit.estimate(AreaMoments.from_census(fit, replicate.census), progress=False),
    }
