"""Lays the times of a table on a grid of equal steps, which later and earlier times extend."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.tables.codes import CodeMatcher, distinct_codes, with_codes
from saeglm.tables.columns import numeric_column
from saeglm.tables.value_labels import has_labels

# A grid may have this many steps, or this many for each time with data.
_SHORT, _SPARSEST = 200, 20
# In steps. It lets a twelfth of a year be written with three decimals.
_ROUNDING = 0.02
_UNITS = ("month end", "month", "day", "second", "ns")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
# Numbers that run two counts together, and so jump whenever their first group changes.
_PACKED = {
    "a year and a quarter": r"((?:19|20)\d\d)[0.]?[1-4]",
    "a year and a month or week": r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3]|\.0\d|\.1[12]?)",
    "a year, a month and a day": r"((?:19|20)\d\d(?:0[1-9]|1[0-2]))[0-3]\d",
}


class _Clock(Protocol):
    """One kind of time, as a count of some unit."""

    def read(self, times: pd.Series) -> np.ndarray:
        """The counts of distinct times; NaN for one that is no whole number of units."""

    def show(self, counts: np.ndarray) -> pd.Index:
        """The inverse of `read`."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """`count` equally spaced times, from the first of the survey to its last."""

    count: int
    _clock: _Clock
    _first: float
    _step: float

    def steps(self, values: pd.Series) -> np.ndarray:
        """Each row's step: 0 to ``count - 1`` within the survey's times, and so on beyond them."""
        rows, times = _distinct(values)
        exact = (self._clock.read(times) - self._first) / self._step
        steps = exact.round()
        if (is_off := ~(np.abs(exact - steps) <= _rounding(self._first, self._step))).any():
            raise InputError(
                f"Column {values.name!r} has the times {_listing(times[is_off])}, which are not "
                f"among the survey's steps ({_listing(self.labels(np.arange(2)))}, and so on). "
                "Give both tables times of the same kind and spacing."
            )
        if (is_far := np.abs(steps - steps.clip(0, self.count)) > _SHORT + self.count).any():
            raise InputError(
                f"Column {values.name!r} has the times {_listing(times[is_far])}, over "
                f"{_SHORT + self.count:,} steps from the survey's, which begin at "
                f"{_listing(self.labels(np.arange(1)))}. Write the times as the survey does."
            )
        return steps.astype(np.int64)[rows]

    def labels(self, steps: np.ndarray) -> pd.Index:
        """The times at these steps."""
        return self._clock.show(self._first + self._step * steps)

    def codes(self, values: pd.Series) -> pd.Series:
        """Every time of the grid, as the survey's column `values` has it or would have it."""
        seen, first = np.unique(self.steps(values), return_index=True)
        gaps = np.setdiff1d(np.arange(self.count), seen)
        codes = with_codes(values.iloc[first], self.labels(gaps))
        return codes.iloc[np.append(seen, gaps).argsort()].reset_index(drop=True)


def read_timeline(values: pd.Series) -> Timeline:
    """The coarsest grid that has all the times of a column."""
    times = _distinct(values)[1]
    clock = _choose_clock(times)
    counts = np.unique(clock.read(times))
    if len(counts) < 2:
        raise InputError(
            f"Column {values.name!r} has a single time, {_listing(times[:1])}, and a series needs "
            "several. Drop that term, or add the data of other times."
        )
    span, most = counts[-1] - counts[0], max(_SHORT, _SPARSEST * len(counts))
    step = 1.0 if isinstance(clock, _Levels) else _common_step(counts, most)
    if not step or span / step >= most:
        ends = clock.show(counts[[0, 1, -2, -1]] if len(counts) > 4 else counts)
        raise InputError(
            f"The {len(counts):,} times of {values.name!r} are so unevenly spaced that equal steps "
            f"through them all would number over {most:,}. The first and last are "
            f"{_listing(ends)}. Correct any that is wrong, round them to a year or a month (as "
            "with .dt.to_period('M')), or make them an ordered category for one step each."
        )
    return Timeline(round(span / step) + 1, clock, float(counts[0]), step)


def _distinct(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    rows = distinct_codes(values)[0]
    return rows, values.iloc[np.unique(rows, return_index=True)[1]].reset_index(drop=True)


def _listing(times: Any) -> str:
    return listing(time if isinstance(time, int | float) else str(time) for time in times.tolist())


def _rounding(*counts: float) -> float:
    return _ROUNDING if np.mod(counts, 1).any() else 1e-9


def _common_step(counts: np.ndarray, most: int) -> float:
    """The longest step that divides every gap, or zero if it takes over `most` steps."""
    if not np.mod(counts, 1).any():
        return float(np.gcd.reduce(np.diff(counts).astype(np.int64)))
    gaps, span = np.diff(counts), counts[-1] - counts[0]
    for parts in range(1, int(most * gaps.min() / span) + 1):
        step = span / (gaps * parts / gaps.min()).round().sum()
        exact = (counts - counts[0]) / step
        if np.abs(exact - exact.round()).max() <= _ROUNDING:
            return float(step)
    return 0.0


def _choose_clock(times: pd.Series) -> _Clock:
    name, each = times.name, times.tolist()
    is_labelled = has_labels(pd.Index(each, dtype=object))
    if isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered and not is_labelled:
        return _Levels(times.cat.categories)
    if all(isinstance(time, pd.Period) for time in each):
        return _Periods(each[0].freqstr)
    if (dates := _as_dates(times)) is not None:
        clocks = [_Dates(dates.min(), unit, each[0]) for unit in _UNITS]
        return next(clock for clock in clocks if not np.isnan(clock.read(times)).any())
    if not is_labelled and pd.to_numeric(times.astype(object), errors="coerce").isna().any():
        raise InputError(
            f"Column {name!r} holds text that has no order: {_listing(times)}. Times are numbers, "
            "periods, dates or ordered categories. Convert it, as with pd.PeriodIndex(column, "
            "freq='Q'), pd.to_datetime(column) or pd.Categorical(column, [...], ordered=True)."
        )
    written = [f"{number:.12g}" for number in _Numbers().read(times)]
    for meaning, pattern in _PACKED.items():
        parts = [re.fullmatch(pattern, text) for text in written]
        halves = [(part[1], part[0][len(part[1]) :]) for part in parts if part]
        if all(parts) and all(len(set(half)) > 1 for half in zip(*halves, strict=True)):
            raise InputError(
                f"Column {name!r} seems to run together {meaning}, as in {written[0]}, so that its "
                "differences are not lengths of time. Convert it to dates or periods, or number "
                "the times from 1."
            )
    return _Numbers()


def _as_dates(times: pd.Series) -> pd.DatetimeIndex | None:
    """Dates by the local clock, so that summer time does not change the length of a day."""
    each = times.tolist()
    if not all(isinstance(t, datetime.date) or _ISO_DATE.fullmatch(str(t)) for t in each):
        return None
    try:
        return pd.DatetimeIndex([pd.Timestamp(time).tz_localize(None) for time in each])
    except ValueError as error:
        raise InputError(f"Column {times.name!r} has an impossible date ({error}).") from error


class _Numbers:
    def read(self, times: pd.Series) -> np.ndarray:
        numbers = numeric_column(times)
        return np.where(np.mod(numbers, 1), numbers.round(9), numbers)

    def show(self, counts: np.ndarray) -> pd.Index:
        return pd.Index(counts.round(9) if np.mod(counts, 1).any() else counts.astype(np.int64))


@dataclass(frozen=True)
class _Periods:
    frequency: str

    def read(self, times: pd.Series) -> np.ndarray:
        def count(time: Any) -> float:
            try:
                period = pd.Period(time, self.frequency) if isinstance(time, str) else time
            except ValueError:
                return np.nan
            is_alike = isinstance(period, pd.Period) and period.freqstr == self.frequency
            return period.ordinal if is_alike and str(period) == str(time) else np.nan

        return np.array(list(map(count, times.tolist())), dtype=float)

    def show(self, counts: np.ndarray) -> pd.Index:
        return pd.PeriodIndex([pd.Period(ordinal=int(n), freq=self.frequency) for n in counts])


@dataclass(frozen=True)
class _Dates:
    """Counts of `unit` since `start`. They are shown in the manner of `example`."""

    start: pd.Timestamp
    unit: str
    example: Any

    def read(self, times: pd.Series) -> np.ndarray:
        if (dates := _as_dates(times)) is None:
            return np.full(len(times), np.nan)
        if self.unit.startswith("month"):
            counts = 12 * (dates.year - self.start.year) + dates.month - self.start.month
        else:
            counts = (dates - self.start) // pd.Timedelta(1, self.unit)
        return np.where(self._dates(counts) == dates, counts, np.nan)

    def show(self, counts: np.ndarray) -> pd.Index:
        dates = self._dates(counts)
        if isinstance(self.example, str):
            return dates.astype(str)
        if not isinstance(self.example, datetime.datetime):
            return pd.Index(dates.date)
        is_summer = np.ones(len(dates), dtype=bool)
        return dates.tz_localize(self.example.tzinfo, is_summer, "shift_forward")

    def _dates(self, counts: Any) -> pd.DatetimeIndex:
        if not self.unit.startswith("month"):
            return self.start + pd.to_timedelta(np.asarray(counts, np.int64), self.unit)
        day = 31 if self.unit == "month end" else self.start.day
        return pd.DatetimeIndex(
            [self.start + pd.DateOffset(months=int(n), day=day) for n in counts]
        )


@dataclass(frozen=True, eq=False)
class _Levels:
    """Ordered categories, one step each. Another table's may go on where these end."""

    levels: pd.Index

    def read(self, times: pd.Series) -> np.ndarray:
        if not (isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered):
            found = self._find(times)
            return np.where(found < 0, np.nan, found)
        found = self._find(times.cat.categories)
        counts, shared = np.where(found < 0, np.nan, found), np.flatnonzero(found >= 0)
        if len(shared) and found[shared[0]] == 0:
            counts[: shared[0]] = np.arange(-shared[0], 0)
        if len(shared) and found[shared[-1]] == len(self.levels) - 1:
            counts[shared[-1] :] = found[shared[-1]] + np.arange(len(found) - shared[-1])
        return counts[times.cat.codes]

    def show(self, counts: np.ndarray) -> pd.Index:
        return self.levels[counts.astype(np.int64)]

    def _find(self, times: Any) -> np.ndarray:
        return CodeMatcher(pd.DataFrame({"": self.levels})).match(pd.DataFrame({"": times}))[0]
