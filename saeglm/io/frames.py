"""Any table to a pandas frame."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from saeglm.errors import InputTypeError


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """`data` as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return pd.read_csv(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise InputTypeError(f"{argument} must be a data frame or a path, not a {type(data).__name__}.")
