"""A Fay-Herriot model as the user gave it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class FayHerriot:
    """What ``fit.model`` holds: the `formula`, and the joined table of areas as `data`.

    `endog_names` is the column of direct estimates, and `exog_names` are the coefficients.
    """

    formula: str
    data: pd.DataFrame
    transform: str | None
    smooth: bool
    endog_names: str
    exog_names: list[str]

    def __repr__(self) -> str:
        return f"<Fay-Herriot model {self.formula!r} of {len(self.data):,} areas>"
