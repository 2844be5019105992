"""Reads a table from a file, choosing the format by its name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from saeglm.errors import InputError, InputTypeError, SaeglmError, check_choice, suggestion
from saeglm.io.delimited import read_chunks, sniff
from saeglm.io.excel import read_excel
from saeglm.io.layout import choose_columns, drop_margins
from saeglm.io.packages import R_FILES, read_package
from saeglm.io.parquet import ParquetSource
from saeglm.io.readstat import READSTAT

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), "Parquet"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "Excel"),
    **dict.fromkeys(READSTAT, "Stata, SPSS or SAS"),
    **dict.fromkeys(R_FILES, "R data"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    na_values: Sequence[object] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or RDS, as people save them.

    Wherever saeglm takes a frame it also takes a path, which it reads with these defaults. Codes
    with leading zeros or more than 15 digits stay text, and so do ``None`` and, among other short
    codes, ``NA``.

    Parameters
    ----------
    path : str or path
        A file, or a folder of Parquet files. Text files may be compressed.
    columns : list of str, optional
        The columns to keep.
    text : list of str
        Columns of a text file or sheet to keep as they are typed, even if they look like numbers.
    na_values : list
        More values that mean "missing" in any column, such as ``["refused", -9]``.
    encoding, sep, decimal : str, optional
        The encoding, separator and decimal mark, if they are not to be detected.
    skip : int, optional
        The number of lines above the header, if it is not to be detected.
    sheet : str or int, optional
        The sheet of a workbook that has several.
    labels : bool
        Whether to read the value labels of Stata, SPSS and R's haven. Labelled categories show
        their labels and keep their codes; labelled measurements stay numbers.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "wards.csv"
    >>> _ = path.write_text("Poverty by ward\\n\\nward;rate\\n007;0,25\\n012;0,5\\n")
    >>> read_table(path)
      ward  rate
    0  007  0.25
    1  012  0.50
    """
    file = locate(path)
    kind = file_format(file)
    columns = None if columns is None else _as_list(columns)
    text, na_values = _as_list(text), _as_list(na_values)
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise InputError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    if skip is not None and not (isinstance(skip, int) and skip >= 0):
        raise InputError(f"skip must be a number of lines, not {skip!r}.")
    with reading(file):
        if kind == "text":
            dialect = sniff(file, encoding, sep, skip)
            choose_columns(dialect.names, text, file.name)
            (table,) = read_chunks(
                dialect, columns, None, decimal=decimal, na_values=na_values, text=text
            )
        elif kind == "Excel":
            table = read_excel(file, sheet, skip, decimal, na_values, text)
        elif kind == "Parquet":
            table = ParquetSource(file).read(columns)
        else:
            table = read_package(file, columns, encoding, labels, na_values, text)
    table = table[choose_columns(list(table.columns), columns, file.name)]
    return drop_margins(table.mask(table.isin(na_values)) if na_values else table)


def locate(path: object) -> Path:
    """The path of a file or folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"The path must be text or a Path, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        others = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        hint = suggestion(file.name, others) if others else ""
        hint = hint if hint.startswith("Did") else f"The working folder is {Path.cwd()}."
        raise InputError(f"There is no file {str(path)[:200]!r}. {hint}")
    if file.is_file() and not file.stat().st_size:
        raise InputError(f"{file.name} is empty.")
    return file


def file_format(file: Path) -> str:
    """The name of a file's format; ``"text"`` for CSV and for any unknown extension."""
    return "Parquet" if file.is_dir() else _FORMATS.get(file.suffix.lower(), "text")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Word whatever a format's library raises on a damaged file."""
    try:
        yield
    except (SaeglmError, MemoryError, Warning):
        raise
    except UnicodeError as error:
        raise InputError(
            f"{file.name} is not in the encoding that was tried ({error}). Name the right one, as "
            "in read_table(path, encoding='cp1250'), or save the file as UTF-8."
        ) from error
    except Exception as error:  # Each library has errors of its own, and lets others through.
        raise InputError(
            f"{file.name} cannot be read as {file_format(file)} ({error}). Check that the file is "
            "complete, and that its extension fits its format."
        ) from error


def _as_list(values: object) -> list:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]  # type: ignore[call-overload]
