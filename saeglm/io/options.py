"""What the user asks of a file, checked once for every format."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, InputTypeError, check_choice, suggestion, warn
from saeglm.io.archives import EXCEL, PACKAGE, R_DATA, TEXT, DataFile
from saeglm.io.missing import MissingValues

# The options that only some formats have a use for, with their defaults.
_FORMATS_OF: dict[str, tuple[object, tuple[str, ...]]] = {
    "encoding": (None, (TEXT, PACKAGE, R_DATA, ".xls")),
    "sep": (None, (TEXT,)),
    "decimal": (None, (TEXT, EXCEL)),
    "skip": (None, (TEXT, EXCEL)),
    "sheet": (None, (EXCEL,)),
    "labels": (True, (PACKAGE, R_DATA)),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`.

    Attributes
    ----------
    is_spare : callable
        Whether the caller may do without a column, so that a flaw in it need not stop the read.
    may_be_square : bool
        Whether numbers after a blank corner are a header, as the codes above a matrix are.
    """

    columns: Sequence[str] | None = None
    text: Sequence[str] = ()
    missing: MissingValues = field(default_factory=MissingValues)
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip: int | None = None
    sheet: str | int | None = None
    labels: bool = True
    is_spare: Callable[[str], bool] = lambda name: False
    may_be_square: bool = False

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")
        if self.sep is not None and not (isinstance(self.sep, str) and len(self.sep) == 1):
            raise InputError(f"sep must be one character, such as ';' or '\\t', not {self.sep!r}.")
        if self.skip is not None and not (_is_integer(self.skip) and self.skip >= 0):
            raise InputError(f"skip must be a number of lines, not {self.skip!r}.")
        if not (isinstance(self.sheet, str | None) or _is_integer(self.sheet)):
            raise InputError(f"sheet must be one sheet's name or position, not {self.sheet!r}.")
        if not isinstance(self.encoding, str | None):
            raise InputError(f"encoding must be a name such as 'cp1250', not {self.encoding!r}.")
        if not isinstance(self.labels, numbers.Integral | np.bool_):
            raise InputTypeError(
                f"labels must be True or False, not {self.labels!r}. To keep the codes of only "
                "some columns, name those in text=."
            )

    def warn_of_idle(self, file: DataFile) -> None:
        """Say which options mean nothing for this file's format."""
        idle = [
            f"{name}={getattr(self, name)!r}"
            for name, (default, formats) in _FORMATS_OF.items()
            if getattr(self, name) != default and not {file.format, file.ending} & set(formats)
        ]
        if idle:
            warn(
                f"{file.name} is read as {file.format}, which has no use for {' or '.join(idle)}. "
                "Leave that out, or check that this is the file you meant.",
                DataWarning,
            )

    def choose(self, names: Sequence[str], file: str) -> list[str]:
        """The columns to read. Every column that an option names must be in the file."""
        choose_columns(names, [*self.text, *self.missing.by_column], file)
        wanted = choose_columns(names, self.columns, file)
        for name in (repeated := [name for name in wanted if names.count(name) > 1]):
            reason = f"{file} has several columns named {name!r}. Rename them."
            self._give_up(name, InputError(reason))
        return [name for name in wanted if name not in repeated]

    def gather(
        self, found: Mapping[str, Any], convert: Callable[[Any], pd.Series], index: pd.Index
    ) -> pd.DataFrame:
        """A frame of the converted columns, without the spare ones that cannot be converted."""
        columns = {}
        for name, column in found.items():
            try:
                columns[name] = convert(column)
            except InputError as error:
                self._give_up(name, error)
        return pd.DataFrame(columns, index=index, copy=False)

    def _give_up(self, name: str, error: InputError) -> None:
        if not self.is_spare(name):
            raise error
        warn(f"Column {name!r} is left out, which matters only if you use it. {error}", DataWarning)


def choose_columns(names: Sequence[str], wanted: Sequence[str] | None, file: str) -> list[str]:
    """The wanted columns, or all of them."""
    for name in wanted or ():
        if name not in names:
            raise InputError(f"There is no column {name!r} in {file}. {suggestion(name, names)}")
    return list(dict.fromkeys(names if wanted is None else wanted))


def column_list(argument: str, names: Any) -> list[str]:
    """One name or several, as a list. pandas' positions, functions and dicts are refused."""
    is_many = isinstance(names, Iterable) and not isinstance(names, str)
    if isinstance(names, Mapping) or callable(names) or isinstance(names, bool):
        raise InputTypeError(
            f"{argument} must be a list of column names, not a {type(names).__name__}."
        )
    return list(names) if is_many else [names]


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
