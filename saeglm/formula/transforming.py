"""Reads ``transform=``, and puts the outcome on the model's scale."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from saeglm.core.families import Family
from saeglm.core.problem import Problem
from saeglm.core.ranks import ordered
from saeglm.core.transforms import TRANSFORMS
from saeglm.core.tunable import PARAMETERS, Tunable
from saeglm.errors import InputError, InputTypeError, check_choice
from saeglm.formula.outcome import Response
from saeglm.tables.columns import rows

_NAMES = ("ordered", "box-cox", "log-shift", "dual", "log")


def read_transform(transform: Any, family: Family) -> str | tuple[str, float]:
    """The checked argument: a name, or a name and the value of its parameter."""
    is_pair = isinstance(transform, tuple | list) and len(transform) == 2
    name, value = transform if is_pair else (transform, 0)
    check_choice("transform", name, _NAMES)
    if not family.is_normal:
        raise InputError(
            f"transform= belongs to the Gaussian family, not the {family.name}. For an amount "
            "such as income, add family='gaussian'."
        )
    if is_pair and name not in PARAMETERS:
        raise InputError(
            f"transform={name!r} has no parameter to fix. Give its name alone, or use a pair such "
            "as ('log-shift', 3500) or ('box-cox', 0.5)."
        )
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputTypeError(f"The parameter of {name!r} must be a number, not {value!r}.")
    return (name, float(value)) if is_pair else name


def transformed(
    asked: str | tuple[str, float], response: Response, y: np.ndarray
) -> tuple[Response, np.ndarray]:
    """The response and its values under a transform, as far as that needs no model."""
    if response.is_transformed:
        raise InputError(
            f"The response {response.name!r} is transformed already. Write {response.outcome} "
            "on the formula's left, or leave out transform=."
        )
    name, value = (asked, None) if isinstance(asked, str) else asked
    label, outcome = f"{name}({response.outcome})", response.outcome
    if name == "ordered":
        return Response(label, outcome, None), y
    tunable = Tunable(name, float(y.min()), float(y.max()))
    is_free = value is None and name in PARAMETERS
    if value is None:
        value = float(np.std(y) / 4 - min(y.min(), 0)) if name == "log-shift" else 0.0
    transform = tunable.at(value) if name in PARAMETERS else TRANSFORMS[name]
    if count := int((y + transform.shift <= 0).sum()):
        raise InputError(
            f"transform={asked!r} needs values above {0 - transform.shift:g}, but {outcome!r} is "
            f"as low as {y.min():g}, and too low in {rows(count)}. Use transform='ordered', which "
            "takes zero and negative values, or 'log-shift'."
        )
    with np.errstate(over="ignore"):
        z = transform.forward(y)
    if not (np.isfinite(z).all() and 1e-9 * np.abs(z).max() < np.ptp(z) < 1e100):
        raise InputError(
            f"Under transform={asked!r}, the values of {outcome!r} are too large, or too close "
            "together, to compute with. Choose a value nearer to zero, or use 'ordered'."
        )
    return Response(label, outcome, None, transform, tunable if is_free else None), z


def with_scale(
    asked: Any, response: Response, problem: Problem, weight: np.ndarray | None
) -> tuple[Response, Problem]:
    """Finish `transformed`, once the model is known. A free parameter waits for the method."""
    if response.tunable is None and asked != "ordered":
        return response, problem
    if problem.offset.any() or not np.allclose(problem.x @ problem.x.mean(axis=0), 1):
        raise InputError(
            f"transform={asked!r} chooses the scale from the data, so the model needs an intercept "
            "and can have no offset. Make the offset a covariate and keep the intercept, or fix "
            "the scale, as with transform='log'."
        )
    if response.tunable:
        return response, problem
    transform, z = ordered(problem.y, problem.weight if weight is None else weight, problem.x)
    return replace(response, transform=transform), replace(problem, y=z)
