"""The errors and warnings of saeglm, and the helpers that word them."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from types import FrameType, ModuleType

from saeglm._spelling import misspelt, ranked

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "InputTypeError",
    "MisfitWarning",
    "MissingDependencyError",
    "ModelError",
    "SaeglmError",
    "SaeglmWarning",
]

_PACKAGE = Path(__file__).parent


class SaeglmError(Exception):
    """The root of every error that saeglm raises."""


class InputError(SaeglmError, ValueError):
    """A formula, table, file or argument has a value that cannot be used."""


class InputTypeError(SaeglmError, TypeError):
    """An argument is of the wrong kind, or is not one that the call takes."""


class ModelError(SaeglmError, ValueError):
    """The data cannot support the model: separation, collinearity, an improper posterior."""


class MissingDependencyError(SaeglmError, ImportError):
    """An optional package is needed and not installed."""


class SaeglmWarning(UserWarning):
    """The root of every warning that saeglm gives."""


class DataWarning(SaeglmWarning):
    """Something in the data changes the answer: dropped rows, unmatched areas."""


class ConvergenceWarning(SaeglmWarning):
    """An optimiser, a chain or a set of importance weights has not settled."""


class ApproximationWarning(SaeglmWarning):
    """The method's approximation is poor for these data."""


class MisfitWarning(SaeglmWarning):
    """The survey contradicts the model, in a way that matters for the estimates."""


def warn(message: str, category: type[SaeglmWarning] = SaeglmWarning) -> None:
    """Give a warning that points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values for a message: ``'a', 'b' and 7 more``."""
    plain = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(map(repr, plain[:most]))
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice of which `name` is a misspelling, or else lists them."""
    names = list(dict.fromkeys(map(str, choices)))
    if (meant := misspelt(str(name), names)) is not None:
        return f"Did you mean {meant!r}?"
    shown = names if len(names) <= 12 else ranked(str(name), names)
    return f"The choices are {listing(shown, 12)}."


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of `argument` that is not among `choices`."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{argument}={value!r} is not known. {suggestion(value, options)}")


def check_alpha(alpha: object) -> None:
    """Refuse an `alpha` that is not strictly between 0 and 1."""
    if not isinstance(alpha, Real):
        raise InputTypeError(f"alpha must be a number, not {listing([alpha])}.")
    if not 0 < float(alpha) < 1:
        raise InputError(f"alpha={alpha} must be between 0 and 1: 0.05 gives 95% intervals.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise MissingDependencyError(
            f"{purpose} needs the package {package}. Install it with: pip install {package} "
            f'(or, in a clone of saeglm, pip install ".[{extra}]").'
        ) from error
