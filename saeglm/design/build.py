"""From a formula and a survey to a checked `Problem`, with all that is needed to label it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeglm.design.basis import orthonormalise
from saeglm.design.checks import check_levels
from saeglm.design.codes import CodeMatcher
from saeglm.design.columns import (
    check_finite,
    column_name,
    is_missing,
    normalise,
    numeric_column,
    require_columns,
    rows,
    text_names,
)
from saeglm.design.encoding import Encoder, as_series
from saeglm.design.expressions import Expression
from saeglm.design.formula import ParsedFormula, parse_formula
from saeglm.design.nesting import build_tree, nest, run_starts
from saeglm.design.outcome import (
    Response,
    check_varies,
    describe_response,
    read_outcome,
    whole_numbers,
)
from saeglm.design.weights import read_weights, split_weights, weight_columns
from saeglm.errors import DataWarning, InputError, check_choice, listing, warn
from saeglm.families import Family, resolve_family
from saeglm.problem import Problem

_Weights = str | Mapping[str, str] | None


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
    """

    x: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None
    exposure: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Design:
    """A survey and its model: the arrays for the engines, and the labels for everything else.

    Attributes
    ----------
    data, dropped : DataFrame
        The rows in the fit and those left out, with all their columns, in the user's order.
    kept : (n,) int
        The positions of `data`'s rows in the user's table.
    order : (n,) int
        Row i of the problem is ``data.iloc[order[i]]``.
    keys : tuple of DataFrame
        For each level, a row for each group: its own code and those of its parents.
    exposure, survey_weight : (n,) float or None
        In the problem's order. `survey_weight` is the final weight, as the user gave it.
    options : dict
        The keywords of `build_design`, bar the family and the context, as they were given.
    model_columns : tuple of str
        Every column that the model reads.
    context : dict
        The caller's functions and values that the formula uses.
    """

    formula: str
    problem: Problem
    response: Response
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

    @property
    def coef_names(self) -> tuple[str, ...]:
        """The coefficients, named as formulaic names them."""
        return self.encoder.names

    @property
    def groupings(self) -> tuple[str, ...]:
        """The grouping columns, from the top down."""
        return self.problem.tree.names

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns that the fixed terms and offsets read."""
        return self.encoder.columns

    @property
    def trials_columns(self) -> tuple[str, ...]:
        """The columns from which the trials come; none for a binary outcome."""
        return tuple(self._trials.columns) if self._trials else ()

    @property
    def population_columns(self) -> tuple[str, ...]:
        """The columns that `encode` needs. It also reads `trials_columns` if they are there."""
        exposure = [self.options["exposure"]] if self.exposure is not None else []
        return tuple(dict.fromkeys([*self.encoder.columns, *exposure]))

    @property
    def context(self) -> dict[str, Any]:
        """The caller's functions and values that the formula uses."""
        expressions = [self._outcome, *self.encoder.expressions, self._trials or self._outcome]
        return {name: value for e in expressions for name, value in e.context.items()}

    def index(self, level: int) -> pd.Index:
        """The labels of one level's groups. Below the top, they carry their parents' codes."""
        keys = self.keys[level]
        return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])

    def matcher(self, depth: int | None = None, other: str = "the population") -> CodeMatcher:
        """A fresh matcher of another table's codes in the first `depth` groupings (default all)."""
        return CodeMatcher(self.keys[-1 if depth is None else depth - 1], other=other)

    def encode(self, frame: pd.DataFrame, table: str = "the population") -> Rows:
        """Encode another table, or a chunk of one. Missing values and new levels are errors."""
        require_columns(frame, self.population_columns, table)
        x, offset = self.encoder.encode(frame, table)
        exposure = trials = None
        if self.exposure is not None:
            exposure = _read_exposure(frame[self.options["exposure"]])
            offset = offset + np.log(exposure, out=np.zeros(len(frame)), where=exposure > 0)
            offset[exposure == 0] = _LOG_OF_NOTHING
        if self._trials and all(name in frame.columns for name in self._trials.columns):
            trials = _read_trials(self._trials, frame)
        return Rows(x @ self.problem.basis, offset, trials, exposure)

    def read_trials(self, frame: pd.DataFrame) -> np.ndarray:
        """Another table's trials: ones if the model or the table has none."""
        if self._trials and all(name in frame.columns for name in self._trials.columns):
            return _read_trials(self._trials, frame)
        return np.ones(len(frame))

    def read_outcomes(self, frame: pd.DataFrame) -> np.ndarray:
        """The outcomes of rows left out of the fit, as in `Problem.y`; NaN where unknown."""
        needed = [*self._outcome.columns, *self.trials_columns]
        known = ~np.any([is_missing(frame[name]) for name in needed], axis=0)
        y, family = np.full(len(frame), np.nan), self.problem.family
        if known.any():
            # Beside the fitted rows, the values are read exactly as those were.
            both = pd.concat([self.data[needed], frame.loc[known, needed]], ignore_index=True)
            both = both.loc[:, ~both.columns.duplicated()]
            trials = self.read_trials(both) if self._trials else None
            y[known] = read_outcome(_evaluate(self._outcome, both), trials, family)[0][
                -known.sum() :
            ]
        return y


# A population's row with no exposure has a mean of zero. A finite offset keeps NaN out of sums.
_LOG_OF_NOTHING = -600.0


def build_design(
    formula: str,
    data: pd.DataFrame,
    *,
    family: object = "binomial",
    trials: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    survey_weights: _Weights = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Read a formula against a survey, check both, and lay them out for the engines.

    The keywords are those of `saeglm.sae_glmm`. `context` holds the functions and values, other
    than columns and the standard transforms, that the formula may use.
    """
    options = {"trials": trials, "offset": offset, "exposure": exposure}
    named = [column_name(key, name) for key, name in options.items() if name is not None]
    family, parsed = resolve_family(family), parse_formula(formula)
    _check_options(formula, parsed, family, trials, exposure, missing)
    weighting = weight_columns(survey_weights, parsed.group_columns)
    require_columns(data, [*parsed.group_columns, *named, *weighting])

    available, context = text_names(data), context or {}
    offsets = [*parsed.offsets, *([f"Q({offset!r})"] if offset else [])]
    encoder = Encoder(parsed.fixed, offsets, available, context)
    outcome = Expression(parsed.response[0], available, context)
    trials_text = f"Q({trials!r})" if trials else parsed.trials
    total = Expression(trials_text, available, context) if trials_text else None
    used = [*outcome.columns, *(total.columns if total else []), *encoder.columns]
    used = list(dict.fromkeys([*used, *named, *parsed.group_columns]))
    require_columns(data, used)

    keep = _usable_rows(data, used, weighting, missing, total, exposure, outcome)
    kept = data.copy() if keep.all() else data[keep].copy()
    sizes = _read_trials(total, kept) if total else None
    y, success = read_outcome(_evaluate(outcome, kept), sizes, family)
    sizes = np.ones(len(y)) if sizes is None else sizes
    response = describe_response(parsed.response[0], family, success)
    check_varies(y, sizes, response.name, family)

    x, shift = encoder.learn(kept)
    x, basis = orthonormalise(x, encoder.names)
    exposures = _read_exposure(kept[exposure]) if exposure else None
    shift = shift if exposures is None else shift + np.log(exposures)
    weights = {name: read_weights(kept[name]) for name in weighting}
    names, levels = nest(parsed.groups, kept)
    order = _canonical_order(levels[-1], x, [y, sizes, shift, *weights.values()])
    levels = levels[:, order]

    weights = {name: values[order] for name, values in weights.items()}
    group_weight, row_weight, final_weight = None, np.ones(len(y)), None
    if isinstance(survey_weights, str):
        final_weight = weights[survey_weights]
        group_weight, row_weight = split_weights(final_weight, names, levels)
    elif survey_weights:
        by_grouping = {key: weights[name] for key, name in survey_weights.items()}
        final_weight = np.prod(list(by_grouping.values()), axis=0)
        group_weight, row_weight = split_weights(by_grouping, names, levels)
    tree = build_tree(names, levels, group_weight)
    problem = Problem(
        family, y[order], sizes[order], shift[order], row_weight, x[order], basis, tree
    )
    check_levels(problem)

    keys = tuple(
        kept[list(names[: level + 1])].iloc[order[run_starts(groups)]].reset_index(drop=True)
        for level, groups in enumerate(levels)
    )
    return Design(
        formula=formula,
        problem=problem,
        response=response,
        encoder=encoder,
        data=kept,
        dropped=data[~keep].copy(),
        kept=np.flatnonzero(keep),
        order=order,
        keys=keys,
        exposure=None if exposures is None else exposures[order],
        survey_weight=final_weight,
        options={**options, "survey_weights": survey_weights, "missing": missing},
        model_columns=tuple(dict.fromkeys([*used, *weighting])),
        _trials=total,
        _outcome=outcome,
    )


def _check_options(
    formula: str,
    parsed: ParsedFormula,
    family: Family,
    trials: str | None,
    exposure: str | None,
    missing: str,
) -> None:
    check_choice("missing", missing, ("drop", "raise"))
    if not parsed.groups:
        raise InputError(
            f"The formula {formula!r} names no areas. Add them after a bar, from the top down, "
            "as in 'y ~ age + sex | ward/household'."
        )
    if trials and parsed.trials:
        raise InputError("Give the trials once: either cbind(successes, failures) or trials=.")
    if (trials or parsed.trials) and family.name != "binomial":
        raise InputError(
            f"Trials belong to the binomial family, not the {family.name}. For a Poisson rate, "
            "use exposure=."
        )
    if exposure and family.name != "poisson":
        raise InputError(
            f"exposure= belongs to the Poisson family, not the {family.name}. Use trials= for "
            "binomial counts, or offset= for a known shift of the linear predictor."
        )


def _usable_rows(
    data: pd.DataFrame,
    used: list[str],
    weighting: list[str],
    missing: str,
    total: Expression | None,
    exposure: str | None,
    outcome: Expression,
) -> np.ndarray:
    """Which rows enter the fit: those with a positive weight, no missing value, and some size."""
    if not len(data):
        raise InputError("The data have no rows. Check the file, and any filter on the rows.")
    keep = np.ones(len(data), dtype=bool)
    for name in weighting:
        keep &= read_weights(data[name]) > 0
    if not keep.any():
        raise InputError(f"The weights {listing(weighting)} are zero in every row: no rows remain.")
    keep &= ~_incomplete_rows(data, used, keep, missing)
    if total or exposure:
        rest = data.loc[keep, used]
        size = _read_trials(total, rest) if total else _read_exposure(rest[exposure])
        if (is_empty := size == 0).any():
            what = "trials" if total else "exposure"
            if counted := int(
                numeric_column(_evaluate(outcome, rest[is_empty])).astype(bool).sum()
            ):
                raise InputError(
                    f"The outcome {outcome.text!r} is not zero in {rows(counted)} with zero "
                    f"{what}. Correct the {what}, or remove those rows."
                )
            keep[np.flatnonzero(keep)[is_empty]] = False  # They carry no information.
            if not keep.any():
                raise InputError(f"Every row has zero {what}: no rows remain.")
    return keep


def _incomplete_rows(
    data: pd.DataFrame, used: Iterable[str], among: np.ndarray, missing: str
) -> np.ndarray:
    gaps = {name: is_missing(data[name]) & among for name in used}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if not incomplete.any():
        return incomplete
    counts = ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items() if gap.any())
    found = f"{incomplete.sum():,} of {rows(int(among.sum()))}"
    if incomplete.sum() == among.sum():
        raise InputError(f"Every row has a missing value ({counts}), so no rows remain.")
    if missing == "raise":
        raise InputError(
            f"There are missing values in {found} ({counts}). Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    warn(f"Dropped {found} for missing values ({counts}).", DataWarning)
    return incomplete


def _evaluate(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    if expression.bare is not None:
        return frame[expression.bare]
    columns = {name: normalise(frame[name]) for name in expression.columns}
    values = as_series(expression.evaluate(columns), expression, len(frame))
    if values.dtype == np.float64:
        check_finite(values.to_numpy(), repr(expression.text), allow_missing=True)
    if undefined := int(is_missing(values).sum()):
        raise InputError(
            f"{expression.text!r} is undefined in {rows(undefined)}, as the logarithm or root of "
            "a negative value is. Correct those rows, or change the expression."
        )
    return values


def _read_trials(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    values = _evaluate(expression, frame)
    remedy = "For survey weights, use survey_weights=."
    return whole_numbers(numeric_column(values), f"The trials {values.name!r}", remedy)


def _read_exposure(values: pd.Series) -> np.ndarray:
    exposure = numeric_column(values)
    if (negative := exposure < 0).any():
        raise InputError(
            f"The exposure {values.name!r} is negative in {rows(int(negative.sum()))}: "
            f"{listing(exposure[negative])}. It must be the amount itself, not its logarithm."
        )
    return exposure


def _canonical_order(leaf: np.ndarray, x: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Rows by group, and within it by their contents, so that the user's order leaves no trace.

    One generic combination of the scaled columns tells different rows apart, and sorts many
    times faster than the columns would one after another.
    """
    mix = np.cos(np.arange(1, x.shape[1] + len(others) + 1))
    key = x @ mix[len(others) :]
    for values, factor in zip(others, mix, strict=False):
        key += values * (factor / (np.abs(values).max() or 1))
    rank = np.empty(len(leaf), dtype=np.int64)
    rank[np.argsort(key)] = np.arange(len(leaf))
    return np.argsort(leaf * len(leaf) + rank)
