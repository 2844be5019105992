"""Converts rpy2's data frames, through their own methods and so without importing rpy2."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeglm.io.labelled import labelled_frame
from saeglm.io.r_columns import ATTRIBUTES, KINDS, RVector, read_columns


def is_r_frame(value: Any) -> bool:
    """Whether `value` is an R ``data.frame``."""
    is_r = type(value).__module__.startswith("rpy2")
    return is_r and "data.frame" in getattr(value, "rclass", ())


def from_r_frame(frame: Any) -> pd.DataFrame:
    """The columns with their missing values and labels; a factor keeps the order of its levels."""
    return labelled_frame(*read_columns(_vector(frame)))


def _vector(value: Any) -> RVector:
    kind = KINDS.get(value.typeof.name.removesuffix("SXP"))
    if kind is None:
        return RVector("other", [], {})
    names = set(value.list_attrs()).intersection(ATTRIBUTES)
    attributes = {name: _vector(value.do_slot(name)) for name in names}
    values: Any
    if kind == "list":
        # The low-level iterator hands over R's own vectors, whichever converter is active.
        base: Any = next(c for c in type(value).__mro__ if c.__name__ == "ListSexpVector")
        values = [_vector(base.__getitem__(value, i)) for i in range(len(value))]
    elif kind == "character":
        values = [cell if isinstance(cell, str) else None for cell in value]
    else:
        values = np.array(value.memoryview()).ravel("F") if len(value) else np.empty(0, np.int32)
    return RVector(kind, values, attributes)
