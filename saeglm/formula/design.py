"""A survey laid out for the engines, with what is needed to label it and to encode others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from saeglm.core.curves import Curve
from saeglm.core.families.multinomial import Multinomial
from saeglm.core.path import Path
from saeglm.core.priors import VariancePrior
from saeglm.core.problem import Problem
from saeglm.errors import InputTypeError, ModelError
from saeglm.formula.categories import read_counts
from saeglm.formula.checks import check_proper, check_unseparated
from saeglm.formula.encoding import Encoder
from saeglm.formula.expressions import Expression
from saeglm.formula.outcome import Response, read_outcome
from saeglm.formula.reading import read_exposure, read_expression, read_trials
from saeglm.formula.times import Timeline
from saeglm.tables.columns import is_missing, numeric_column, require_columns, rows

# A population's row with no exposure has a mean of zero. A finite offset keeps NaN out of sums.
_LOG_OF_NOTHING = -600.0


@dataclass(frozen=True, eq=False)
class Rows:
    """A table encoded as the survey was.

    Attributes
    ----------
    x : (n, p) float
        In the problem's internal basis.
    offset : (n,) float
        All offsets, and the log of the exposure.
    trials, exposure : (n,) float or None
        None if the model has none, and `trials` also if the table lacks their column.
    slopes : dict of (n,) float
        By the name of each grouping of slopes, such as ``age|ward``, what its effects multiply.
    """

    x: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None
    exposure: np.ndarray | None
    slopes: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Design:
    """A survey and its model: the arrays for the engines, and the labels for everything else.

    Attributes
    ----------
    outcomes : (n,) float
        The problem's `y` before any transform; or its `counts`, if it has them.
    data, dropped : DataFrame
        The rows in the fit and those left out, with all their columns, in the user's order.
    kept : (n,) int
        The positions of `data`'s rows in the user's table.
    order : (n,) int
        Row i of the problem is ``data.iloc[order[i]]``.
    keys : tuple of DataFrame
        For each of the problem's groupings, a row for each group: its parents' codes and its own.
    exposure, survey_weight : (n,) float or None
        In the problem's order. `survey_weight` is the final weight, as the user gave it.
    options : dict
        The keywords of `build_design`, bar the family and the context, as they were given.
        A map is there as a frame of pairs, under ``neighbours``, if the model has one.
    model_columns : tuple of str
        Every column that the model reads.
    weight_powers : tuple of float, or None
        For each grouping, the power to which `settle_weights` raised its weights; None before that.
    timelines : dict
        For each column of times in a series, its grid of steps.
    presumes_drawn : bool
        Whether the top groups keep unequal weights, with no design to say that they were drawn.
    path : Path or None
        How the fit changes with the transform's parameter, once that has been estimated.
    """

    formula: str
    problem: Problem
    response: Response
    outcomes: np.ndarray
    encoder: Encoder
    data: pd.DataFrame
    dropped: pd.DataFrame
    kept: np.ndarray
    order: np.ndarray
    keys: tuple[pd.DataFrame, ...]
    exposure: np.ndarray | None
    survey_weight: np.ndarray | None
    options: dict[str, Any]
    model_columns: tuple[str, ...]
    _trials: Expression | None
    _outcome: Expression
    weight_powers: tuple[float, ...] | None = None
    timelines: dict[str, Timeline] = field(default_factory=dict)
    _slopes: tuple[tuple[str, Encoder], ...] = ()
    presumes_drawn: bool = False
    path: Path | None = None
    _further: tuple[Expression, ...] = ()

    @property
    def coef_names(self) -> tuple[str, ...]:
        """The coefficients, named as formulaic names them."""
        return self.encoder.names

    @property
    def coef_labels(self) -> list[str]:
        """Those of every predictor."""
        return [each + name for each in self.problem.family.prefixes for name in self.coef_names]

    @property
    def groupings(self) -> tuple[str, ...]:
        """The first term's chain, from the areas down. `keys` has the columns of each."""
        return tuple(each.name for each in self.problem.terms[0].groupings if not each.covariate)

    @property
    def curve(self) -> Curve:
        """The way from a linear predictor to the outcome on its own scale, plus any shift."""
        return self.response.undone.curve or self.problem.family.curve

    @property
    def has_curve(self) -> bool:
        """Whether `curve` holds. If not, the way back has no closed form, or differs by draw."""
        transform = self.response.undone
        return transform.name is None or not (transform.curve is None or self.response.tunable)

    def along(self, path: Path) -> Self:
        """The design at the best value of its transform's parameter."""
        transform, least = path.tunable.at(path.estimate), path.tunable.least
        heap = np.mean(self.outcomes == least) - 1 / len(self.outcomes)
        # The likelihood of a heap grows without end as the shift brings it to zero.
        if (
            least <= 0
            and heap > 0.005
            and np.log(least + path.estimate) < path.tunable.places[0] + 0.01
        ):
            raise ModelError(
                f"transform='log-shift' has no best shift, since {self.response.outcome!r} is "
                f"{least:g} in {rows(int(np.sum(self.outcomes == least)))}. Use "
                "transform='ordered', which takes such a heap as it is."
            )
        problem = replace(self.problem, y=transform.forward(self.outcomes))
        response = replace(self.response, transform=transform)
        return replace(self, problem=problem, response=response, path=path)

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns that the fixed terms, offsets and slopes read."""
        return tuple(dict.fromkeys(name for each in self._encoders for name in each.columns))

    @property
    def _encoders(self) -> list[Encoder]:
        return [self.encoder, *(encoder for _, encoder in self._slopes)]

    @property
    def trials_columns(self) -> tuple[str, ...]:
        """The columns from which the trials come; none for a binary outcome."""
        return tuple(self._trials.columns) if self._trials else ()

    @property
    def population_columns(self) -> tuple[str, ...]:
        """The columns that `encode` needs. It also reads `trials_columns` if they are there."""
        exposure = [self.options["exposure"]] if self.exposure is not None else []
        return tuple(dict.fromkeys([*self.covariate_columns, *exposure]))

    @property
    def expressions(self) -> list[Expression]:
        """Everything that the formula evaluates."""
        encoded = [expression for each in self._encoders for expression in each.expressions]
        return [self._outcome, *self._further, *encoded, *filter(None, [self._trials])]

    @property
    def context(self) -> dict[str, Any]:
        """The caller's functions and values that the formula uses."""
        return {name: value for e in self.expressions for name, value in e.context.items()}

    def check_priors(self, variances: Sequence[VariancePrior], is_flat: np.ndarray) -> None:
        """See `Specification`."""
        is_split = isinstance(self.problem.family, Multinomial)
        for label, problem in (self.problem.binaries() if is_split else {"": self.problem}).items():
            try:
                check_unseparated(problem, self.coef_names, is_flat)
                # A fit of format 1 must open with the weights that it had, whatever they were.
                check_proper(problem, variances, is_flat, weighted=self.weight_powers is not None)
            except ModelError as error:
                which = f"Take the category {label!r} against the others. " * is_split
                raise ModelError(f"{which}{error}") from None

    def index(self, level: int) -> pd.Index:
        """The labels of one level's groups. Below the top, they carry their parents' codes."""
        keys = self.keys[level]
        return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])

    def encode(self, frame: pd.DataFrame, table: str = "the population") -> Rows:
        """Encode another table, or a chunk of one. Missing values and new levels are errors."""
        require_columns(frame, self.population_columns, table)
        x, offset = self.encoder.encode(frame, table)
        exposure = None
        if self.exposure is not None:
            exposure = read_exposure(frame[self.options["exposure"]])
            offset = offset + np.log(exposure, out=np.zeros(len(frame)), where=exposure > 0)
            offset[exposure == 0] = _LOG_OF_NOTHING
        slopes = {
            f"{name}|{grouping}": values
            for grouping, encoder in self._slopes
            for name, values in zip(encoder.names, encoder.encode(frame, table)[0].T, strict=True)
            if name != "Intercept"
        }
        return Rows(x @ self.problem.basis, offset, self._trials_of(frame), exposure, slopes)

    def read_trials(self, frame: pd.DataFrame) -> np.ndarray:
        """Another table's trials: ones if the model or the table has none."""
        trials = self._trials_of(frame)
        return np.ones(len(frame)) if trials is None else trials

    def read_outcomes(self, frame: pd.DataFrame) -> np.ndarray:
        """The outcomes of rows left out of the fit, as in `outcomes`; NaN where unknown."""
        if self.response.is_transformed and self.response.outcome in self._outcome.columns:
            return numeric_column(frame[self.response.outcome], allow_missing=True)
        needed = list(dict.fromkeys([*self._outcome.columns, *self.trials_columns]))
        known = ~np.any([is_missing(frame[name]) for name in needed], axis=0)
        y, family = np.full((len(frame), *self.outcomes.shape[1:]), np.nan), self.problem.family
        if known.any() and family.categories:
            y[known] = read_counts(family.categories, [self._outcome, *self._further], frame[known])
            # The model has no category for some, and so they are predicted.
            y[np.flatnonzero(known)[y[known].sum(axis=1) < self.read_trials(frame[known])]] = np.nan
        elif known.any():
            # Beside the fitted rows, the values are read exactly as those were.
            both = pd.concat([self.data[needed], frame.loc[known, needed]], ignore_index=True)
            values = read_expression(self._outcome, both)
            y[known] = read_outcome(values, self._trials_of(both), family)[0][len(self.data) :]
        return y

    def _trials_of(self, frame: pd.DataFrame) -> np.ndarray | None:
        if self._trials and all(name in frame.columns for name in self._trials.columns):
            return read_trials(self._trials, frame)
        return None


class HasDesign:
    """The results of a unit-level fit, as the folders below `results` can know them."""

    _design: Design


def design_of(fit: object) -> Design:
    """The design of what `sae_glmm` returned."""
    if not isinstance(fit, HasDesign):
        raise InputTypeError(f"fit must come from sae_glmm, not be a {type(fit).__name__}.")
    return fit._design
