"""A study's scores, and the figures made from them, each with its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeglm.errors import InputError

FAILURE = "failure"


class Problem(NamedTuple):
    """An estimator's error (of kind ``"failure"``) or warning (of the kind of its class)."""

    replicate: int
    estimator: str
    kind: str
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class StudyResults:
    """What `run_study` found. It prints as its summary.

    Attributes
    ----------
    scores : DataFrame
        ``truth``, ``sampled``, ``estimate``, ``lower`` and ``upper``, by estimator, replicate and
        area. What an estimator did not give is NaN, and a failed run has no rows.
    problems : DataFrame
        A row for each failure or warning: ``replicate``, ``estimator``, ``kind``, ``message``.
    seed : int
    """

    scores: pd.DataFrame
    problems: pd.DataFrame
    seed: int

    @classmethod
    def join(cls, parts: Iterable[StudyResults]) -> StudyResults:
        """One study from parts that ran other ranges of replicates, or other estimators."""
        parts = list(parts)
        if len({part.seed for part in parts}) != 1:
            raise InputError("Only parts of one study, run with the same seed, can be joined.")
        scores = pd.concat(part.scores for part in parts)
        if scores.index.has_duplicates:
            raise InputError("The parts overlap: give each its own range of replicates.")
        troubled = [part.problems for part in parts if len(part.problems)] or [parts[0].problems]
        return cls(scores, pd.concat(troubled, ignore_index=True), parts[0].seed)

    def to_frame(self) -> pd.DataFrame:
        """Bias, RMSE, interval length and coverage by estimator and area.

        An area that was sampled in some replicates only has a row for each case, told apart by
        ``sampled``. ``truth`` is its mean over those replicates.
        """
        errors = self._errors()
        keys = ["estimator", *self.scores.index.names[2:], "sampled"]
        table = _figures(errors, keys)
        table.insert(0, "truth", errors.groupby(level=keys, observed=True)["truth"].mean())
        return self._in_order(table).reset_index("sampled")

    def summary(self) -> pd.DataFrame:
        """The figures over all areas, by estimator, for sampled and unsampled areas apart.

        Returns
        -------
        DataFrame
            ``bias``, ``rmse``, ``length`` and ``coverage`` pool the areas and replicates, and
            ``abs_bias`` is the mean over areas of each one's absolute bias, which Monte Carlo noise
            inflates. Each has an ``_mcse`` that allows for the areas of one replicate erring
            together. ``lowest_coverage`` is the worst area's. ``replicates`` counts the runs that
            did not fail; ``no_estimate`` and ``no_interval`` count the gaps that they left.
        """
        keys = ["estimator", "sampled"]
        errors = self._errors()
        table = _figures(errors, keys)

        area = errors.groupby(level=[*keys, *self.scores.index.names[2:]], observed=True)
        bias, runs = area["bias"].transform("mean"), area["bias"].transform("size")
        # Weighted so that each area counts once, these signed errors average to the mean |bias|.
        table[["abs_bias", "abs_bias_mcse"]] = _mean(np.sign(bias) * errors["bias"], keys, 1 / runs)
        table["lowest_coverage"] = area["coverage"].mean().groupby(level=keys).min()

        given = self.scores.set_index("sampled", append=True)["estimate"]
        table["no_estimate"] = given.isna().groupby(level=keys).sum()
        table["no_interval"] = errors["coverage"].isna().groupby(level=keys).sum()
        return self._in_order(table)

    def __repr__(self) -> str:
        table = self.summary()
        places = int(np.clip(2 - np.floor(np.log10(table["rmse"].min() or 1)), 0, 12))
        shown = table[["replicates"]].copy()
        for name in ("abs_bias", "rmse", "length"):
            shown[name] = with_error(table, name, f".{places}f")
        shown["coverage"] = with_error(table, "coverage", ".1%")
        notes = [
            f"{name}: {kind} in {count:,} replicates; see .problems."
            for (name, kind), count in count_problems(self).items()
        ]
        if gaps := table["no_interval"][table["coverage"].notna()].sum():
            notes.append(f"{gaps:,} estimates had no interval, and are not counted in coverage.")
        return "\n".join([shown.to_string(), "Monte Carlo standard errors in brackets.", *notes])

    def _errors(self) -> pd.DataFrame:
        """For each estimate, the values whose means are the figures."""
        rows = self.scores.set_index("sampled", append=True).dropna(subset="estimate")
        error, length = rows["estimate"] - rows["truth"], rows["upper"] - rows["lower"]
        # A fully enumerated area's interval has no width, and must not miss by rounding.
        slack = 1e-12 * rows["truth"].abs()
        covered = rows["truth"].between(rows["lower"] - slack, rows["upper"] + slack)
        coverage = covered.astype(float).where(length.notna())
        return rows[["truth"]].assign(bias=error, rmse=error**2, length=length, coverage=coverage)

    def _in_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """Estimators in the order in which they were given, and sampled areas first."""
        names, number = map(self.scores.index.get_level_values, ("estimator", "replicate"))
        fullest = number == number.value_counts().idxmax()  # A failed run leaves a gap in others.
        given = names[fullest].unique().append(names.unique()).unique()
        rank = given.get_indexer(table.index.get_level_values("estimator"))
        is_sampled = table.index.get_level_values("sampled").to_numpy(bool)
        return table.iloc[np.lexsort((~is_sampled, rank))]


def with_error(summary: pd.DataFrame, column: str, form: str) -> list[str]:
    """A summary's figures as text, each with its Monte Carlo error in brackets."""
    pairs = zip(summary[column], summary[f"{column}_mcse"], strict=True)
    return ["" if np.isnan(v) else f"{v:{form}} ({e:{form}})" for v, e in pairs]


def count_problems(study: StudyResults) -> pd.Series:
    """By estimator and kind, the number of replicates that had such a failure or warning."""
    once = study.problems.drop_duplicates(["replicate", "estimator", "kind"])
    return once.groupby(["estimator", "kind"]).size()


def _figures(errors: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    runs = errors.groupby(level=[*keys, "replicate"], observed=True).size()
    table = runs.groupby(level=keys, observed=True).size().to_frame("replicates")
    for name in ("bias", "rmse", "length", "coverage"):
        table[[name, f"{name}_mcse"]] = _mean(errors[name], keys)
    table["rmse"] **= 0.5
    table["rmse_mcse"] /= 2 * table["rmse"].where(table["rmse"] > 0, 1)  # The delta method.
    return table


def _mean(values: pd.Series, keys: list[str], weight: pd.Series | float = 1.0) -> pd.DataFrame:
    """The weighted mean by `keys`, and its standard error with the replicates as clusters."""
    terms = pd.DataFrame({"total": values * weight, "weight": weight}).dropna()
    sums = terms.groupby(level=[*keys, "replicate"], observed=True).sum()
    group = sums.groupby(level=keys, observed=True)
    overall = group.transform("sum")
    residual = sums["total"] - overall["total"] / overall["weight"] * sums["weight"]
    spread = residual.groupby(level=keys, observed=True).std() * np.sqrt(group.size())
    weights = group["weight"].sum()
    return pd.DataFrame({"mean": group["total"].sum() / weights, "mcse": spread / weights})
