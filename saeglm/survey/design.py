"""A survey's data together with how it was drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saeglm.engines.schedule import check_count
from saeglm.errors import DataWarning, InputError, check_choice, listing, warn
from saeglm.formula.expressions import caller_context
from saeglm.formula.weights import read_weights
from saeglm.io import as_frame, detached
from saeglm.survey import arguments, calibration
from saeglm.survey.linearisation import Sampling
from saeglm.survey.replicates import Replicated, given_replicates
from saeglm.tables.columns import column_name, is_missing, numeric_column, require_columns, rows
from saeglm.tables.keys import column_names, number_keys

_POLICIES = ("fail", "certainty", "remove", "adjust", "average")
_DERIVED_WEIGHT = "weight from fpc"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SurveyDesign:
    """A weighted, stratified, clustered sample, as R's ``svydesign(nest=TRUE)`` describes one.

    Parameters
    ----------
    data : data frame or path
        The whole sample. Estimate for a part of it with ``direct(by=)`` or `subset`, not by
        dropping rows.
    weights : str, optional
        The column of final weights. Without it they follow from `fpc`, or are all one. Rows of
        weight zero are dropped, but they and their clusters still count as drawn.
    strata : str, optional
        The column of first-stage strata.
    cluster : str or sequence of str, optional
        The sampling units, a column for each stage from the first down. Their codes nest within
        strata and earlier stages. Without it, each row is a sampling unit.
    fpc : str or sequence of str, optional
        For each stage, the column with the number of units that the row's unit was drawn from,
        or with the sampling fraction. A stage without one counts as drawn with replacement.
    single_cluster : {"fail", "certainty", "remove", "adjust", "average"}
        What a stratum with one cluster adds to a variance, as R's ``survey.lonely.psu``: an
        error; nothing, in two spellings; the square of its total's distance from the mean of all
        clusters' totals; or the other strata's average.
    replicates : str or sequence of str, optional
        The columns of replicate weights, or a regular expression that is found in their names
        alone. They are whole weights, not factors, and the errors then come from them.
    replicate_type : "jk1", "jkn", "brr", "fay", "bootstrap", "sdr" or "other", optional
        How they were made, which sets `scale`.
    scale, rscales, rho, mse : optional
        As in R's ``svrepdesign``: the factor of the whole variance, that of each replicate's
        square, Fay's coefficient, and whether the squares are taken about the full sample's
        estimate and not about the replicates' mean.

    Examples
    --------
    >>> import pandas as pd
    >>> from saeglm import SurveyDesign
    >>> people = pd.DataFrame({"stratum": [1, 1, 2, 2], "psu": [1, 2, 1, 2], "w": [5, 5, 9, 9]})
    >>> SurveyDesign(people, weights="w", strata="stratum", cluster="psu")
    SurveyDesign: 4 rows, 2 strata (stratum), 4 clusters (psu), weights 'w', with replacement
    """

    data: pd.DataFrame
    weights: str | None
    strata: str | None
    cluster: tuple[str, ...]
    fpc: tuple[str, ...]
    single_cluster: str
    _sampling: Sampling = field(repr=False)
    _conditions: tuple[str, ...] = ()

    def __init__(
        self,
        data: Any,
        *,
        weights: str | None = None,
        strata: str | None = None,
        cluster: str | Sequence[str] | None = None,
        fpc: str | Sequence[str] | None = None,
        single_cluster: str = "fail",
        replicates: str | Sequence[str] | None = None,
        replicate_type: str | None = None,
        scale: float | None = None,
        rscales: Any = None,
        rho: float | None = None,
        mse: bool = False,
    ) -> None:
        check_choice("single_cluster", single_cluster, _POLICIES)
        clusters, corrections = column_names("cluster", cluster), column_names("fpc", fpc)
        top = () if strata is None else (column_name("strata", strata),)
        weight_column = () if weights is None else (column_name("weights", weights),)
        frame = detached(as_frame(data))
        require_columns(frame, [*weight_column, *top, *clusters, *corrections], "the survey")
        if len(corrections) > max(len(clusters), 1):
            raise InputError(
                f"fpc has {len(corrections)} columns but cluster has {len(clusters)}. Name the "
                "sampling unit of every stage in cluster=, the last one too."
            )
        formula, names = (replicate_type, scale, rscales, rho), []
        if replicates is not None:
            names = arguments.replicate_names(frame, replicates, weights)
            if corrections:
                raise InputError("Replicate weights take no fpc=. Put it in scale= or rscales=.")
        elif mse or any(each is not None for each in formula):
            raise InputError(
                "replicate_type=, scale=, rscales=, rho= and mse= describe the columns that "
                "replicates= names. To make replicates, use the design's as_replicates()."
            )
        counts = np.ones(len(frame), bool) if weights is None else _counts(frame, weights, names)
        if not counts.any():
            raise InputError("The survey has no rows with a positive weight.")

        stratum, unit, drawn = _stages(frame, counts, top, clusters)
        frame = frame if counts.all() else frame[counts]
        fraction = np.zeros(drawn.shape)
        for stage, name in enumerate(corrections):
            fraction[stage] = _fraction(frame[name], stratum[stage], drawn[stage])
        if weights is None and corrections:
            if len(corrections) < len(drawn):
                raise InputError(
                    "The weights cannot be worked out, since a stage has no fpc. Pass weights=."
                )
            weights = _DERIVED_WEIGHT
            frame[weights] = 1 / fraction.prod(axis=0)
        weight = np.ones(len(frame)) if weights is None else read_weights(frame[weights])
        sampling = Sampling(weight, stratum, unit, drawn, fraction, single_cluster)
        if names:
            variance = arguments.variance_formula(len(names), *formula, mse)
            table = arguments.replicate_columns(frame, names, weight)
            sampling = given_replicates(sampling, table, bool(clusters), **variance)
        elif single_cluster == "fail":
            _refuse_single_clusters(sampling, frame, top, clusters)
        vars(self).update(
            data=frame,
            weights=weights,
            strata=strata,
            cluster=clusters,
            fpc=corrections,
            single_cluster=single_cluster,
            _sampling=sampling,
        )

    def as_replicates(
        self,
        kind: str,
        *,
        replicates: int | None = None,
        seed: int | None = None,
        mse: bool = False,
    ) -> SurveyDesign:
        """The same design with replicate weights. A calibration is repeated in each of them.

        Parameters
        ----------
        kind : {"bootstrap", "jk1", "jkn"}
            Rao and Wu's (1988) bootstrap, or the jackknife without strata or with them.
        replicates, seed : int, optional
            For the bootstrap: the number of replicates, 500 by default, and their seed.
        mse : bool
            As for `SurveyDesign`.
        """
        check_choice("kind", kind, ("bootstrap", "jk1", "jkn"))
        if isinstance(self._sampling, Replicated):
            raise InputError("The design has replicate weights already. Use it as it is.")
        if kind != "bootstrap" and replicates is not None:
            raise InputError(
                "The jackknife has a replicate for each cluster. Leave out replicates=."
            )
        check_count("replicates", count := 500 if replicates is None else replicates, 2)
        check_count("seed", 0 if seed is None else seed, 0)
        return changed(
            self, _sampling=calibration.replicate(self._sampling, kind, count, seed, mse)
        )

    def calibrate(self, margins: Mapping[Any, Any], method: str = "linear") -> SurveyDesign:
        """The design with weights that meet known totals, in a new column that `weights` names.

        Parameters
        ----------
        margins : dict
            By column: a Series of the population's counts by level, or a numeric column's total.
            To post-stratify on several columns, give a tuple of them, and a Series indexed by all.
        method : {"linear", "raking"}
            Regression, which can make weights negative; or raking, which cannot.
        """
        check_choice("method", method, ("linear", "raking"))
        known = arguments.read_margins(self.data, margins)
        sampling = calibration.calibrate(self._sampling, known, method)
        if negative := int((sampling.weight < 0).sum()):
            warn(
                f"Calibration made the weights negative in {rows(negative)}, down to "
                f"{sampling.weight.min():.3g}, so shares may leave 0 to 1, and sae_glmm will "
                "refuse them. Use method='raking', or merge small levels.",
                DataWarning,
            )
        return reweighted(self, sampling)

    def subset(self, condition: Any) -> SurveyDesign:
        """The design for a part of the population. All its clusters still count in the errors.

        Parameters
        ----------
        condition : str or array of bool
            Text as for ``DataFrame.query``, such as ``"age >= 15"``, or a flag for each row of
            `data`. A row for which it is missing is left out.
        """
        text, frame = condition if isinstance(condition, str) else "given rows", self.data
        if isinstance(condition, str):
            try:
                condition = frame.eval(text, engine="python", local_dict=dict(caller_context()))
            except Exception as error:  # The user's own code can raise anything.
                raise InputError(f"Cannot evaluate the condition {text!r}: {error}") from error
        elif isinstance(condition, pd.Series) and not condition.index.equals(frame.index):
            raise InputError("The condition must have the index of design.data. Compute it there.")
        flags = pd.array(condition) if np.shape(condition) == (len(frame),) else None
        if flags is None or flags.dtype.kind != "b":
            raise InputError(f"The condition must be true or false in each of {rows(len(frame))}.")
        kept = np.flatnonzero(flags.to_numpy(bool, na_value=False))
        if not kept.size:
            raise InputError(f"No row meets the condition ({text}).")
        part = {"data": frame.iloc[kept], "_sampling": self._sampling.take(kept)}
        return changed(self, **part, _conditions=(*self._conditions, text))

    def __repr__(self) -> str:
        parts, sampling = [rows(len(self.data))], self._sampling
        parts[0] += "".join(f" ({condition})" for condition in self._conditions)
        if self.strata is not None:
            parts.append(f"{np.unique(sampling.stratum[0]).size:,} strata ({self.strata})")
        for stage, name in enumerate(self.cluster):
            _, first = np.unique(sampling.stratum[stage], return_index=True)
            parts.append(f"{sampling.drawn[stage, first].sum():,} clusters ({name})")
        parts.append("equal weights" if self.weights is None else f"weights {self.weights!r}")
        parts += [f"calibration by {sampling.calibration!r}"] * bool(sampling.calibration)
        if isinstance(sampling, Replicated):
            parts.append(f"{len(sampling.table):,} {sampling.kind} replicates")
            parts += ["mse=True"] * sampling.mse
        else:
            parts.append(f"corrections {listing(self.fpc)}" if self.fpc else "with replacement")
        if self.single_cluster != "fail":
            parts.append(f"single_cluster={self.single_cluster!r}")
        return f"SurveyDesign: {', '.join(parts)}"


def sampling_of(design: SurveyDesign) -> Sampling:
    """The design as arrays."""
    return design._sampling


def changed(design: SurveyDesign, **fields: Any) -> SurveyDesign:
    """A copy of `design` with other values for some fields."""
    vars(new := copy(design)).update(fields)
    return new


def reweighted(design: SurveyDesign, sampling: Sampling) -> SurveyDesign:
    """`design` with a calibrated sampling, whose weights become a column."""
    name = "calibrated weight"
    while name in design.data:
        name += "_"
    data = pd.concat(
        [design.data, pd.Series(sampling.weight, design.data.index, name=name)], axis=1
    )
    data.attrs = design.data.attrs
    return changed(design, data=data, weights=name, _sampling=sampling)


def _counts(frame: pd.DataFrame, weights: str, replicates: list[str]) -> np.ndarray:
    """Which rows have any weight, in the full sample or in a replicate."""
    positive = read_weights(frame[weights]) > 0
    if positive.any() and not positive.all():
        others = (frame[name][~positive] for name in replicates)
        others = (np.nan_to_num(numeric_column(each, allow_missing=True)) for each in others)
        positive[~positive] = np.any(list(others), axis=0)
    if positive.any() and not positive.all():
        warn(
            f"Dropped {rows(int((~positive).sum()))} in which {weights!r} is zero. Variances "
            "still count their sampling units as drawn: remove any row that never was.",
            DataWarning,
        )
    return positive


def _stages(
    frame: pd.DataFrame, counts: np.ndarray, top: tuple[str, ...], clusters: tuple[str, ...]
) -> np.ndarray:
    """(3, stages, rows that count): the stratum, the cluster, and the stratum's clusters drawn.

    The other rows are among those drawn, down to the last stage at which they have a code.
    """
    stages = []
    for depth in range(max(len(clusters), 1)):
        parents, names = top + clusters[:depth], top + clusters[: depth + 1]
        placed = counts.copy()
        placed[~counts] = ~np.any([is_missing(frame[name][~counts]) for name in names], axis=0)
        keys = frame.loc[placed, list(dict.fromkeys(names))]
        stratum = number_keys(keys, parents)[0]
        unit, first = number_keys(keys, names) if clusters else (np.arange(len(keys)),) * 2
        drawn = np.bincount(stratum[first])[stratum]
        stages.append(np.array([stratum, unit, drawn])[:, counts[placed]])
    return np.stack(stages, axis=1)


def _fraction(column: pd.Series, stratum: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Sampling fractions, from a column of them or of population sizes."""
    values = numeric_column(column)
    subject = f"The correction {column.name!r}"
    if (values <= 0).any() or values.min() < 1 < values.max():
        raise InputError(
            f"{subject} runs from {values.min():g} to {values.max():g}. It must hold either "
            "population sizes, all 1 or more, or sampling fractions, all above 0 and at most 1."
        )
    shared = np.empty(stratum.max() + 1)
    shared[stratum] = values
    if (varies := ~np.isclose(values, shared[stratum], rtol=1e-6, atol=0)).any():
        raise InputError(
            f"{subject} varies within {np.unique(stratum[varies]).size:,} of the strata or "
            "clusters that it describes. Give all the units drawn from one list the same value."
        )
    if values.max() <= 1:
        return values
    if (short := values < drawn).any():
        raise InputError(
            f"{subject} is below the number of units drawn in {rows(int(short.sum()))}, such as "
            f"{values[short][0]:g} against {drawn[short][0]}. Check that it counts the sampling "
            "units of its own stage."
        )
    return drawn / values


def _refuse_single_clusters(
    sampling: Sampling, frame: pd.DataFrame, top: tuple[str, ...], clusters: tuple[str, ...]
) -> None:
    for stage, fraction in enumerate(sampling.fraction):
        if stage and not sampling.fraction[stage - 1].any():
            return  # Drawing with replacement hides the later stages.
        single = (sampling.drawn[stage] == 1) & (fraction < 1)
        if not single.any():
            continue
        names = list(dict.fromkeys(top + clusters[:stage]))
        if not names:
            raise InputError("The survey has only one cluster, so no variance can be estimated.")
        keys = frame.loc[single, names].drop_duplicates().astype(str).agg("/".join, axis=1)
        raise InputError(
            f"At stage {stage + 1}, only one cluster was drawn in {'/'.join(names)} "
            f"{listing(keys)}, so the variance there cannot be estimated. Merge such strata with "
            "their neighbours, or choose a policy: single_cluster='adjust' (conservative), "
            "'average', or 'certainty' if the cluster was certain to be drawn."
        )
