"""The indicators of poverty and inequality: what each one is, apart from how it is estimated."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from saeglm.core.indicators import INDICATORS, Indicator, Sum
from saeglm.errors import DataWarning, InputError, InputTypeError, check_choice, listing, warn

_FEW_POOR, _FEW_OTHERS = 0.001, 0.01


def _check_number(what: str, value: Any, wanted: str, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        found = f"a {type(value).__name__}" if hasattr(value, "shape") else repr(value)
        raise InputTypeError(f"{what} must be {wanted}, not {found}.")
    if not low < float(value) < high:
        raise InputError(f"{what} must be {wanted}, not {listing([value])}.")


@dataclass(frozen=True)
class Mean(Sum):
    """The outcome's mean, as ``target="mean"`` gives it."""

    key: str = field(default="mean", init=False, repr=False)


@dataclass(frozen=True)
class Total(Sum):
    """The outcome's total, as ``target="total"`` gives it."""

    key: str = field(default="total", init=False, repr=False)


@dataclass(frozen=True)
class Relative:
    """A poverty line at this `share` of the whole population's median."""

    share: float = 0.6

    def __post_init__(self) -> None:
        _check_number("Relative's share", self.share, "a share of the median, such as 0.6", 0, 10)


class Measure:
    """A figure that depends on more of an area's outcomes than their sum."""

    name: str | None
    label: ClassVar[str]
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    is_inequality: ClassVar[bool] = False
    requires: ClassVar[str] = ""  # What it takes to have a value.

    @property
    def key(self) -> str:
        """Its name in a table: `name`, if that was given."""
        return self.name or self.label


def kind_of(target: Any) -> str:
    """What a table of it holds. A poverty measure adds up across areas, whatever its `name`."""
    return target.label if isinstance(target, Poverty) else target.key


@dataclass(frozen=True)
class Poverty(Measure):
    """The mean of ``(1 - y / line) ** power`` for the poor, and of zero for the others.

    These are the measures of Foster, Greer and Thorbecke (1984). The poor have ``y < line``.
    """

    line: float | str | Relative
    name: str | None = field(default=None, kw_only=True)
    power: ClassVar[int]
    bounds = (0.0, 1.0)

    def __post_init__(self) -> None:
        if not isinstance(self.line, str | Relative):
            kind = "a positive" if self.power else "a finite"
            wanted = f"{kind} number, a column's name or Relative(0.6)"
            _check_number("The poverty line", self.line, wanted, 0 if self.power else -math.inf)

    @property
    def line_text(self) -> str:
        """The line, in words."""
        if isinstance(self.line, Relative):
            return f"{100 * self.line.share:g}% of the median"
        return f"the column {self.line!r}" if isinstance(self.line, str) else f"{self.line:.10g}"

    def score(self, y: np.ndarray, line: np.ndarray | float) -> np.ndarray:
        """Each person's part in the mean."""
        if not self.power:
            return (y < line).astype(float)
        return np.maximum(1 - y / line, 0) ** self.power


def check_units(line: float | str, values: np.ndarray | float, y: np.ndarray) -> None:
    """Warn if nearly none or all of a survey's outcomes `y` are below the line's `values`."""
    middle, what = float(np.median(values)), f"The poverty line {listing([line])}"
    what += f", whose median is {middle:g}," * isinstance(line, str)
    # Those with nothing are under any positive line, however wrong its units.
    some = y[y > 0] if middle > 0 and (y > 0).any() else y
    if (is_low := np.mean(some <= middle) < _FEW_POOR) or np.mean(y >= middle) < _FEW_OTHERS:
        warn(
            f"{what} is {'below' if is_low else 'above'} nearly all of the survey's "
            f"{'positive ' * (len(some) < len(y))}outcomes, which run from {some.min():g} to "
            f"{y.max():g} with a median of {np.median(some):g}. Check its units: it must be on the "
            "outcome's own scale, before any transform, and for the same period and number of "
            "people.",
            DataWarning,
        )


class HeadCount(Poverty):
    """The share of people whose outcome is below the `line`.

    Parameters
    ----------
    line : float, str or Relative
        A number in the outcome's units, the name of a column of lines, or a share of the median.
    name : str, optional
        The key of its table, by default "head_count". It tells two lines apart in one list.
    """

    label, power = "head_count", 0


class PovertyGap(Poverty):
    """The mean shortfall from the `line`, as a share of it. See `HeadCount` for the arguments."""

    label, power = "poverty_gap", 1


class PovertySeverity(Poverty):
    """The mean square of the shares that `PovertyGap` averages."""

    label, power = "poverty_severity", 2


@dataclass(frozen=True)
class Quantile(Measure):
    """The outcome that a share `level` of people lie below: "quantile_10", say, or "median"."""

    level: float
    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_number("A quantile's level", self.level, "between 0 and 1, such as 0.1", 0, 1)

    @property
    def key(self) -> str:
        return self.name or ("median" if self.level == 0.5 else f"quantile_{100 * self.level:g}")


@dataclass(frozen=True)
class Inequality(Measure):
    """A measure of spread that does not depend on the outcome's units."""

    name: str | None = field(default=None, kw_only=True)
    is_inequality = True


class Gini(Inequality):
    """The Gini coefficient, from 0 to 1: half the mean absolute difference, over the mean."""

    label, bounds = "gini", (0.0, 1.0)
    requires = "It needs a positive total."


class QuintileShare(Inequality):
    """The total of the outcomes above the 80% quantile, over that of those up to the 20% one."""

    label, bounds = "quintile_share", (0.0, math.inf)
    requires = "It needs the poorest fifth to have a positive total. Gini() does not."


class Theil(Inequality):
    """Theil's T index: the mean of ``r * log(r)``, where r is an outcome over the mean."""

    label, bounds = "theil", (0.0, math.inf)
    requires = 'It needs no outcome to be negative. Use Gini(), or transform="ordered".'


@dataclass(frozen=True)
class Custom(Measure):
    """Any figure that can be computed from an area's outcomes.

    Parameters
    ----------
    function : callable
        Takes two arrays, an area's outcomes and their weights, and returns a number.
    name : str
        The key of its table.
    """

    function: Callable[[np.ndarray, np.ndarray], float]
    name: str
    requires = "Its function must return a finite number."

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.name, str) or not self.name:
            raise InputTypeError(
                "Custom takes a function of an area's outcomes and weights, and then a name: "
                'Custom(lambda y, w: w[y > 5000].sum() / w.sum(), "rich").'
            )


Target = Indicator | Measure

_NAMED: dict[str, Target] = {
    **INDICATORS,
    **{each.key: each for each in (Quantile(0.5), Gini(), QuintileShare(), Theil())},
}


def standard(line: float | str | Relative) -> list[Target]:
    """The mean, head count, gap, Gini, quintile share, and 10, 25, 50, 75 and 90% quantiles."""
    quantiles = map(Quantile, (0.1, 0.25, 0.5, 0.75, 0.9))
    return [Mean(), HeadCount(line), PovertyGap(line), Gini(), QuintileShare(), *quantiles]


def is_list(target: object) -> bool:
    """Whether ``target=`` asks for a set of tables."""
    return isinstance(target, list | tuple)


def resolve_targets(target: Any) -> list[Target]:
    """The indicators that ``target=`` is, names or lists. A list may hold `standard`'s."""
    parts = [
        each if is_list(each) else [each] for each in (target if is_list(target) else [target])
    ]
    targets = [_resolved(each) for part in parts for each in part]
    if not targets:
        raise InputError("target= is an empty list. Give at least one indicator.")
    keys = [each.key for each in targets]
    if repeated := [key for key in dict.fromkeys(keys) if keys.count(key) > 1]:
        raise InputError(
            f"target= has more than one {listing(repeated)}. Give each a name of its own, as in "
            'HeadCount(400, name="extreme").'
        )
    return targets


def _resolved(target: Any) -> Target:
    if isinstance(target, type):
        raise InputTypeError(f"target= needs {target.__name__}(...), with its brackets.")
    if isinstance(target, Indicator | Measure):
        if not isinstance(target.key, str):
            raise InputTypeError(f"An indicator's name must be text, not {target.key!r}.")
        return target
    for kind in HeadCount, PovertyGap, PovertySeverity:
        if isinstance(target, str) and target == kind.label:
            raise InputError(f"target={target!r} needs a line: indicators.{kind.__name__}(line).")
    check_choice("target", target, _NAMED)
    return _NAMED[target]
