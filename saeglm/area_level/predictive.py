"""Posterior predictive checks of the Fay-Herriot model. Private.

A replicate has new effects as well as new sampling errors. With one estimate an area, the fitted
effects would absorb any fault in the regression, and the check would have no power.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeglm.area_level.prediction import Predictor
from saeglm.results.checks.outliers import Outliers
from saeglm.results.checks.predictive import check_table, with_farthest_area

_REPLICATES = 1000
_STREAM = 2  # Sets these random numbers apart from others that come from the fit's seed.


def predictive_check(
    predictor: Predictor,
    partitions: dict[str, np.ndarray],
    seed: int,
    outliers: Outliers | None,
) -> pd.DataFrame:
    """Statistics of the standardised residuals; `partitions` give each area's cell, by label."""

    def statistics(z: np.ndarray) -> dict[tuple[str, str], float]:
        found = {
            ("overall", "dispersion"): np.mean(z**2),
            ("overall", "skewness"): np.mean((z - z.mean()) ** 3) / z.std() ** 3,
            ("overall", "minimum"): z.min(),
            ("overall", "maximum"): z.max(),
        }
        for label, cell in partitions.items():
            found[label, "dispersion"] = (np.bincount(cell, z) ** 2).sum() / z.size
        return found

    rng = np.random.default_rng([seed, _STREAM])
    pairs = (map(statistics, pair) for pair in predictor.replicates(rng, _REPLICATES))
    observed, replicated = map(list, zip(*pairs, strict=True))
    table = check_table(pd.DataFrame(observed), pd.DataFrame(replicated))
    return table if outliers is None else with_farthest_area(table, "overall", outliers)
