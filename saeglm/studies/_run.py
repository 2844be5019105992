"""Run a study: draw, estimate and score, replicate by replicate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from saeglm.core.progress import progress_bar
from saeglm.errors import (
    InputError,
    InputTypeError,
    ModelError,
    SaeglmWarning,
    check_choice,
    listing,
    warn,
)
from saeglm.io import as_frame
from saeglm.studies._columns import check_complete, check_count, names
from saeglm.studies._designs import SamplingDesign
from saeglm.studies._estimators import SAMPLED, WEIGHT, Replicate
from saeglm.studies._results import FAILURE, Problem, StudyResults

Estimator = Callable[[Replicate], Any]


def run_study(
    population: Any,
    design: SamplingDesign,
    estimators: Mapping[str, Estimator],
    *,
    outcome: str,
    by: str | list[str],
    target: str = "mean",
    replicates: int | range = 200,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StudyResults:
    """Sample a known population again and again, and score estimators against the truth.

    Parameters
    ----------
    population : DataFrame, path or callable
        A row per person, with the outcome: a truth deck. Or a function from a NumPy generator to
        such a frame, such as a `ModelPopulation`, for a new population in each replicate.
    design : SimpleSampling, StratifiedSampling or TwoStagePPS
    estimators : dict of name to callable
        Each takes a `Replicate` and returns `AreaEstimates`, or a frame indexed by area with
        ``estimate`` and optionally ``lower`` and ``upper``. To score several results of one fit,
        return a dict of them. Errors and warnings are counted, and the study goes on.
    outcome : str
        A numeric or boolean column.
    by : str or list of str
        The columns that identify an area.
    target : {"mean", "total"}
        What the estimators estimate of the outcome, in each area.
    replicates : int or range
        How many. Replicate r depends only on `seed` and r, so a long study can be run as ranges,
        and joined with `StudyResults.join`.
    seed : int, optional
        Without one, the seed that was drawn is kept in the results.
    n_jobs : int, optional
        joblib's number of workers. It does not change the results.
    progress : bool, optional
        By default a bar shows on long work, on a terminal or in a notebook.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from saeglm.studies import StratifiedSampling, direct_estimator, run_study
    >>> people = pd.DataFrame({"ward": np.arange(400) % 4, "y": np.arange(400) % 7})
    >>> design = StratifiedSampling("ward", 20)
    >>> study = run_study(
    ...     people, design, {"direct": direct_estimator}, outcome="y", by="ward", replicates=5
    ... )
    >>> study.to_frame().shape[0]
    4
    """
    check_choice("target", target, ("mean", "total"))
    if not isinstance(replicates, range):
        check_count("replicates", replicates)
        replicates = range(replicates)
    if not replicates or min(replicates) < 0:
        raise InputError(f"replicates={replicates} must hold some numbers, none below 0.")
    if seed is None:
        seed = int(np.random.SeedSequence().generate_state(1)[0])
    check_count("seed", seed, least=0)
    if not hasattr(design, "draw"):
        raise InputTypeError(
            "design must be a SimpleSampling, StratifiedSampling or TwoStagePPS, "
            f"not {type(design).__name__}."
        )
    functions = list(estimators.values()) if isinstance(estimators, Mapping) else []
    if not functions or not all(map(callable, functions)):
        raise InputTypeError(
            "estimators must be a dict from names to functions of a Replicate, "
            "such as {'direct': direct_estimator}."
        )
    if not names(by):
        raise InputError("by must name the columns that identify an area.")

    source = population if callable(population) else as_frame(population)
    study = _Study(source, design, dict(estimators), outcome, names(by), target, seed)
    scores: list[pd.DataFrame] = []
    problems: list[Problem] = []
    with progress_bar(len(replicates), "Replicates", progress) as bar:
        workers = Parallel(n_jobs=n_jobs, return_as="generator")
        for new_scores, new_problems in workers(delayed(study.run)(r) for r in replicates):
            scores += new_scores
            problems += new_problems
            bar.update()

    _report(problems, any_success=bool(scores))
    return StudyResults(pd.concat(scores), pd.DataFrame(problems, columns=Problem._fields), seed)


@dataclass(frozen=True)
class _Study:
    """All that a worker needs to run any replicate."""

    population: pd.DataFrame | Callable[[np.random.Generator], Any]
    design: SamplingDesign
    estimators: dict[str, Estimator]
    outcome: str
    by: list[str]
    target: str
    seed: int

    def run(self, number: int) -> tuple[list[pd.DataFrame], list[Problem]]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        source = self.population
        population = source if isinstance(source, pd.DataFrame) else as_frame(source(rng))
        self._check(population)
        selection = self.design.draw(population, rng)
        seed = int(rng.integers(2**31))
        replicate = Replicate(population, selection, self.outcome, self.by, self.target, seed)

        areas = [population[column] for column in self.by]
        outcomes = population[self.outcome].astype(float).groupby(areas, observed=True)
        truth = outcomes.agg("mean" if self.target == "mean" else "sum").to_frame("truth")
        truth[SAMPLED] = replicate.census[SAMPLED].groupby(areas, observed=True).any()

        scores, problems = [], []
        for name, estimator in self.estimators.items():
            tables, troubles = _attempt(name, estimator, replicate)
            scores += [_score(number, label, table, truth) for label, table in tables.items()]
            problems += [Problem(number, name, kind, message) for kind, message in troubles]
        return scores, problems

    def _check(self, population: pd.DataFrame) -> None:
        check_complete(population, [self.outcome, *self.by])
        if population.empty:
            raise InputError("The population has no rows.")
        outcome = population[self.outcome]
        if not pd.api.types.is_numeric_dtype(outcome) or np.isinf(outcome.astype(float)).any():
            raise InputError(
                f"The outcome {self.outcome!r} must be finite numbers or booleans to have a true "
                f"{self.target}. It holds {listing(outcome.unique())}."
            )
        if taken := [column for column in (SAMPLED, WEIGHT) if column in population.columns]:
            raise InputError(
                f"Each replicate makes its own {listing(taken)}, which the population already has. "
                "Drop or rename that."
            )


def _attempt(
    name: str, estimator: Estimator, replicate: Replicate
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """An estimator's tables by label, and the kind and text of its error and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = estimator(replicate)
        except Exception as error:  # One unlucky sample must not cost the whole study.
            return {}, [(FAILURE, f"{type(error).__name__}: {error}")]
    troubles = list(dict.fromkeys((w.category.__name__, str(w.message)) for w in caught))
    if isinstance(result, Mapping):
        return {f"{name}, {part}": table for part, table in result.items()}, troubles
    return {name: result}, troubles


def _score(number: int, label: str, result: Any, truth: pd.DataFrame) -> pd.DataFrame:
    """An estimator's table beside the truth, with a row for every area of the population."""
    table = result.to_frame() if hasattr(type(result), "to_frame") else result
    if isinstance(result, pd.Series):
        table = result.to_frame("estimate")
    if not isinstance(table, pd.DataFrame) or "estimate" not in table.columns:
        raise InputTypeError(
            f"The estimator {label!r} must return area estimates, or a frame indexed by area with "
            f"a column 'estimate', not this {type(result).__name__}."
        )
    is_known = table.index.to_flat_index().isin(truth.index.to_flat_index())
    if (strange := table.index.duplicated() | ~is_known).any():
        raise InputError(
            f"The estimator {label!r} must give one row an area, indexed by "
            f"{listing(truth.index.names)}, such as {listing(truth.index, 2)}. These rows are "
            f"repeated or unknown: {listing(table.index[strange])}."
        )
    figures = table.reindex(index=truth.index, columns=["estimate", "lower", "upper"])
    scored = pd.concat([truth, figures.astype(float)], axis=1)
    return pd.concat({(label, number): scored}, names=["estimator", "replicate"])


def _report(problems: list[Problem], any_success: bool) -> None:
    failures = [problem for problem in problems if problem.kind == FAILURE]
    if not failures:
        return
    first = f"The first, of {failures[0].estimator!r}, was {failures[0].message}"
    if not any_success:
        raise ModelError(f"Every estimator failed in every replicate. {first}")
    warn(
        f"{len(failures):,} runs of an estimator failed, and are left out of its figures; "
        f"study.problems lists them. {first}",
        SaeglmWarning,
    )
