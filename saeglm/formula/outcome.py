"""Reads and checks the outcome, and knows how to undo a transform of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.core.families import Family
from saeglm.core.transforms import TRANSFORMS, Transform
from saeglm.core.tunable import Tunable
from saeglm.errors import DataWarning, InputError, ModelError, listing, warn
from saeglm.formula.parser import call_argument, plain_name
from saeglm.formula.uses import warn_of_flags
from saeglm.tables.columns import factorize, numeric_column, rows
from saeglm.tables.levels import truth
from saeglm.tables.value_labels import code_of, has_labels, label_of

_NEGATION = re.compile(
    r"\b(not|no|never|without|pas|sans|sin|sem|não|nicht)\b|\bnon|n['\u2019]t\b", re.IGNORECASE
)


@dataclass(frozen=True)
class Response:
    """What the left side of the formula means.

    Attributes
    ----------
    name : str
        The response as it was written.
    outcome : str
        The same without its transform: ``income`` for ``np.log(income)``.
    success : str or None
        For a binary outcome, the value that counts as a success.
    transform : Transform or None
        None if there is a transform that cannot be undone.
    tunable : Tunable or None
        The transform's kind, if its parameter is to be estimated.
    """

    name: str
    outcome: str
    success: str | None
    transform: Transform | None = TRANSFORMS[None]
    tunable: Tunable | None = None

    @property
    def is_transformed(self) -> bool:
        """Whether the model has a scale of its own, from which there is a way back."""
        return self.transform is not None and self.transform.name is not None

    @property
    def undone(self) -> Transform:
        """The transform, which must be one that can be undone."""
        if self.transform is None:
            raise InputError(
                f"Estimates are on the outcome's own scale, and the response {self.name!r} cannot "
                "be transformed back. Use np.log(y), np.log(y + constant), np.sqrt(y) or "
                "transform=, or store the transformed values in a column to estimate their mean."
            )
        return self.transform


def describe_response(
    text: str, family: Family, success: str | None, y: np.ndarray, inputs: pd.DataFrame
) -> Response:
    """The `Response` for an expression that turns the columns `inputs` into `y`.

    Only a Gaussian response counts as transformed.
    """
    if (name := _column(text)) is not None or not family.is_normal:
        return Response(name or text, name or text, success)
    for function, module in product(("log", "sqrt", "log1p"), ("np.", "numpy.", "")):
        if (argument := call_argument(text, module + function)) is None or inputs.shape[1] != 1:
            continue
        transform = TRANSFORMS[function.removesuffix("1p")]
        shift: float | None = float(function == "log1p")
        if not _column(argument):
            shift = _shift(transform.back(y), inputs.iloc[:, 0])
        if shift is not None:
            return Response(text, str(inputs.columns[0]), None, replace(transform, shift=shift))
    return Response(text, text, success) if success else Response(text, text, None, None)


def _shift(shifted: np.ndarray, column: pd.Series) -> float | None:
    """The constant that was added to `column`, or None if something else was done to it.

    Reading it from the values serves every spelling, and a constant that is the caller's variable.
    """
    try:
        outcome = numeric_column(column)
    except InputError:
        return None
    scale = shifted + np.abs(outcome)
    row = scale.argmin()  # It has the least rounding error.
    shift = round(shifted[row] - outcome[row], 13 - int(np.ceil(np.log10(scale[row] or 1))))
    return float(shift) if (np.abs(shifted - outcome - shift) <= 1e-11 * scale).all() else None


def read_outcome(
    values: pd.Series, trials: np.ndarray | None, family: Family
) -> tuple[np.ndarray, str | None]:
    """The checked outcome as numbers, and the value that is a success if it is binary."""
    binary = _read_labels(values, must=family.size == "trials" and trials is None)
    y, success = binary or (numeric_column(values), None)
    if family.size == "trials" and trials is None:
        _check_binary(y, str(values.name))
        success = success or "1"
    elif not family.is_continuous:
        y = whole_numbers(y, f"The outcome {values.name!r}", _count_remedy(family))
    if trials is not None and (over := y > trials).any():
        pairs = [f"{a:g} of {b:g}" for a, b in zip(y[over][:5], trials[over][:5], strict=True)]
        raise InputError(
            f"The outcome {values.name!r} has more successes than trials in "
            f"{rows(int(over.sum()))}: {', '.join(pairs)}. The trials must count the successes "
            "and the failures together."
        )
    return y, success


def read_measured(values: pd.Series) -> tuple[np.ndarray, str | None]:
    """An outcome that is to be averaged with no model: numbers, or ones and zeros if binary."""
    if binary := _read_labels(values, must=False):
        return binary
    if not types.is_numeric_dtype(values):
        _check_not_categories(values)
    warn_of_flags(values)
    return numeric_column(values), None


def _check_not_categories(values: pd.Series) -> None:
    levels = factorize(values)[1]
    is_number = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna()
    if is_number.all() or (is_number.any() and not has_labels(levels)):
        return
    column = f"data[{values.name!r}]"
    choices = likely_successes(values.name, sorted(levels.tolist(), key=str))
    message = (
        f"The outcome {values.name!r} has the categories {listing(levels, 8)}. For the share of "
        f"one, add a column such as {' or '.join(f'{column} == {v!r}' for v in choices[:2])} "
        "before making the SurveyDesign."
    )
    if not has_labels(levels):
        raise InputError(message)
    remedy = "For the mean of its codes, read the file with read_table(path, labels=False)."
    if not is_number.any():
        raise InputError(f"{message} {remedy}")
    # With only some of its points labelled, it may well be a scale.
    warn(f"The codes of {values.name!r} were averaged. {message} {remedy}", DataWarning)


def whole_numbers(values: np.ndarray, subject: str, remedy: str) -> np.ndarray:
    """Counts, with the rounding error of a product such as ``share * n`` removed."""
    whole = np.rint(values)
    is_wrong = (whole < 0) | (np.abs(values - whole) > 1e-8)
    if is_wrong.any():
        raise InputError(
            f"{subject} must hold counts, but is negative or fractional in "
            f"{rows(int(is_wrong.sum()))}: {listing(np.unique(values[is_wrong]))}. {remedy}"
        )
    return whole


def check_varies(y: np.ndarray, trials: np.ndarray, name: str, family: Family) -> None:
    """Refuse an outcome that is the same for everyone, or that the family cannot take."""
    edge = family.edge(y.sum(), trials.sum())
    if np.ptp(y) == 0 if family.is_continuous else edge:
        value = "a success" if edge > 0 else f"{y[0]:g}"
        raise ModelError(
            f"The outcome {name!r} is constant: it is {value} in all {rows(len(y))}, so there is "
            "nothing to model. Check its coding, and any filter on the rows."
        )
    family.check(y, trials, name)


def _column(text: str) -> str | None:
    quoted = call_argument(text, "Q")
    return quoted[1:-1] if quoted else plain_name(text)


def _count_remedy(family: Family) -> str:
    counts = "shares by their trials" if family.size == "trials" else "rates by their exposure"
    return f"Multiply {counts}, set codes for 'no answer' to missing, or use family='gaussian'."


def _read_labels(values: pd.Series, must: bool) -> tuple[np.ndarray, str | None] | None:
    """Booleans, yes/no and labelled 0/1 as ones and zeros; None for a column of numbers."""
    if types.is_numeric_dtype(values) and not types.is_bool_dtype(values):
        return None
    codes, distinct = factorize(values)
    labels = distinct.tolist()
    meanings = [truth(label) for label in labels]
    is_labelled, stored = has_labels(distinct), [code_of(label) for label in labels]
    if is_labelled and (set(stored) == {0, 1} or (None in meanings and set(stored) < {0, 1})):
        return np.array(stored, dtype=float)[codes], _name_one(values.name, labels)
    if None not in meanings:
        successes = sorted(str(label) for label, t in zip(labels, meanings, strict=True) if t)
        return np.array(meanings, dtype=float)[codes], " or ".join(successes) or None
    are_numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna().all()
    if not must or (are_numbers and not is_labelled):
        return None
    labels = sorted(labels, key=str)
    if len(labels) == 1:
        raise ModelError(f"The outcome {values.name!r} is constant: it is always {labels[0]!r}.")
    choices = [f'I({_quoted(values.name)} == "{v}")' for v in likely_successes(values.name, labels)]
    raise InputError(
        f"The outcome {values.name!r} has the values {listing(labels, 8)}, so it is not clear "
        f"which is a success. Choose with {' ~ ... or '.join(choices)} ~ ..."
        + (", after setting any that mean 'no answer' to missing." if len(labels) > 2 else "")
    )


def likely_successes(name: object, labels: Sequence[object]) -> list[object]:
    """The labels to offer as the success: one if it is plain which, and otherwise a choice."""
    own = str(name).casefold()
    plain = [label for label in labels if truth(label_of(label)) or str(label).casefold() == own]
    affirmative = [label for label in labels if not _NEGATION.search(str(label))]
    return (plain or affirmative or list(labels))[:4]


def _name_one(name: object, labels: Sequence[object]) -> str:
    """What to call the code 1 of a labelled outcome."""
    label = next((label for label in labels if code_of(label) == 1), 1)
    if truth(label) == 0:
        warn(
            f"The outcome {name!r} is coded 0/1, so 1 is the success, but its label is "
            f"{label!r}. To model the other value, use I({_quoted(name)} == 0) ~ ...",
            DataWarning,
        )
    return str(label) if truth(label) else f"1 ({label})"


def _check_binary(y: np.ndarray, name: str) -> None:
    if ((y == 0) | (y == 1)).all():
        return
    values = np.unique(y)
    shown = listing([int(v) if v.is_integer() else v for v in values[:1000].tolist()], 8)
    if len(values) == 1:
        raise ModelError(f"The outcome {name!r} is constant: it is always {shown}.")
    remedy = "For counts out of a total, name it with trials=; otherwise set family= to "
    remedy += "'poisson' or 'gaussian'."
    if len(values) <= 6:
        # Beside a 0, the success is 1. Of 1 and 2, files use either for "yes".
        chosen = [1] if {0, 1} <= set(values) else values[-2:] if 0 in values else values[:2]
        choices = " ~ ... or ".join(f"I({_quoted(name)} == {value:g})" for value in chosen)
        remedy = (
            f"Choose the success with {choices} ~ ..., after setting any "
            f"code for 'no answer' to missing. {remedy}"
        )
    raise InputError(f"A binomial outcome must be 0 or 1, but {name!r} has {shown}. {remedy}")


def _quoted(name: object) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
