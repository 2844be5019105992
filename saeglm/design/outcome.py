"""Reads and checks the outcome, and knows how to undo a transform of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.design.columns import factorize, numeric_column, rows
from saeglm.design.formula import call_argument, plain_name
from saeglm.design.levels import truth
from saeglm.errors import InputError, ModelError, listing
from saeglm.families import Family

_TRANSFORMS = {"np.log": "log", "numpy.log": "log", "log": "log"}
_TRANSFORMS |= {"np.sqrt": "sqrt", "numpy.sqrt": "sqrt", "sqrt": "sqrt"}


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
    transform : {"identity", "log", "sqrt", None}
        None if there is a transform that cannot be undone.
    """

    name: str
    outcome: str
    success: str | None
    transform: str | None

    def invert(self, values: np.ndarray) -> np.ndarray:
        """From the scale of the model back to that of the outcome."""
        if self.transform is None:
            raise InputError(
                f"Estimates are on the outcome's own scale, and the response {self.name!r} cannot "
                "be transformed back. Use np.log(y) or np.sqrt(y), or store the transformed "
                "values in a column to estimate their mean."
            )
        if self.transform == "identity":
            return values
        return np.exp(values) if self.transform == "log" else np.square(values)


def describe_response(text: str, family: Family, success: str | None) -> Response:
    """The `Response` for an expression. Only a Gaussian response counts as transformed."""
    if (name := _column(text)) is not None or not family.has_scale:
        return Response(name or text, name or text, success, "identity")
    for function, transform in _TRANSFORMS.items():
        if name := _column(call_argument(text, function) or ""):
            return Response(text, name, None, transform)
    return Response(text, text, None, "identity" if success else None)


def read_outcome(
    values: pd.Series, trials: np.ndarray | None, family: Family
) -> tuple[np.ndarray, str | None]:
    """The checked outcome as numbers, and the value that is a success if it is binary."""
    binary = _read_labels(values, must=family.name == "binomial" and trials is None)
    y, success = binary or (numeric_column(values), None)
    if family.name == "binomial" and trials is None:
        _check_binary(y, str(values.name))
        success = success or "1"
    elif not family.has_scale:
        y = whole_numbers(y, f"The outcome {values.name!r}", _count_remedy(family))
    if trials is not None and (over := y > trials).any():
        pairs = [f"{a:g} of {b:g}" for a, b in zip(y[over][:5], trials[over][:5], strict=True)]
        raise InputError(
            f"The outcome {values.name!r} has more successes than trials in "
            f"{rows(int(over.sum()))}: {', '.join(pairs)}. The trials must count the successes "
            "and the failures together."
        )
    return y, success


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
    """Refuse an outcome that is the same for everyone."""
    if family.name == "binomial":
        is_constant = not y.any() or bool((y == trials).all())
    else:
        is_constant = not y.any() if family.name == "poisson" else np.ptp(y) == 0
    if is_constant:
        value = "a success" if family.name == "binomial" and y.any() else f"{y[0]:g}"
        raise ModelError(
            f"The outcome {name!r} is constant: it is {value} in all {rows(len(y))}, so there is "
            "nothing to model. Check its coding, and any filter on the rows."
        )


def _column(text: str) -> str | None:
    quoted = call_argument(text, "Q")
    return quoted[1:-1] if quoted else plain_name(text)


def _count_remedy(family: Family) -> str:
    counts = "shares by their trials" if family.name == "binomial" else "rates by their exposure"
    return f"Multiply {counts}, set codes for 'no answer' to missing, or use family='gaussian'."


def _read_labels(values: pd.Series, must: bool) -> tuple[np.ndarray, str | None] | None:
    """Booleans and yes/no labels as ones and zeros; None for a column of numbers."""
    if types.is_numeric_dtype(values) and not types.is_bool_dtype(values):
        return None
    codes, distinct = factorize(values)
    labels = distinct.tolist()
    meanings = [truth(label) for label in labels]
    if None not in meanings:
        successes = sorted(str(label) for label, t in zip(labels, meanings, strict=True) if t)
        return np.array(meanings, dtype=float)[codes], " or ".join(successes) or None
    if not must or pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna().all():
        return None
    labels = sorted(labels, key=str)
    if len(labels) == 1:
        raise ModelError(f"The outcome {values.name!r} is constant: it is always {labels[0]!r}.")
    chosen = next((v for v in labels if truth(v)), labels[0])
    raise InputError(
        f"The outcome {values.name!r} has the values {listing(labels, 8)}, so it is not clear "
        f'which is a success. Choose with I({_quoted(values.name)} == "{chosen}") ~ ...'
        + (", after setting any that mean 'no answer' to missing." if len(labels) > 2 else "")
    )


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
        chosen = 1 if 1 in values else values[-1]
        remedy = (
            f"Choose the success with I({_quoted(name)} == {chosen:g}) ~ ..., after setting any "
            f"code for 'no answer' to missing. {remedy}"
        )
    raise InputError(f"A binomial outcome must be 0 or 1, but {name!r} has {shown}. {remedy}")


def _quoted(name: object) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
