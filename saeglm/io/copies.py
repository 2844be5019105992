"""Keeps what we were given apart from what the user does to it later."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def detached(data: Any) -> Any:
    """A table, or a list or dict of them, as it is now. Paths and iterators stay what they are.

    Only NumPy and pandas 2 have to copy the values. The others share them until one side writes.
    """
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy(deep=not _copies_on_write())
    if isinstance(data, Mapping):
        return {key: detached(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [detached(item) for item in data]
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "clone"):
        return data.clone()
    if isinstance(data, np.ndarray) or (library.startswith("dask") and hasattr(data, "columns")):
        return data.copy()
    return data


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True
