"""Posterior means and standard deviations, each with its Monte Carlo error."""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats


def summarise(draws, names, independent=None):
    """A row for each name, from (chains, draws, names).

    `independent` is the effective size of draws that are not a Markov chain. Their order says
    nothing about their error.
    """
    rows = {}
    for name, values in zip(names, np.moveaxis(draws, -1, 0), strict=True):
        squares = (values - values.mean()) ** 2
        sizes = [independent or array_stats.ess(v, method="mean") for v in (values, squares)]
        rows[name] = {
            "mean": values.mean(),
            "sd": values.std(),
            "mean_error": values.std() / np.sqrt(sizes[0]),
            "sd_error": squares.std() / np.sqrt(sizes[1]) / (2 * values.std()),
        }
    return pd.DataFrame(rows).T.astype(float)


def gaps(first, second):
    """The differences between two summaries, in units of their joint Monte Carlo error."""
    return pd.DataFrame(
        {
            name: (first[name] - second[name])
            / np.hypot(first[f"{name}_error"], second[f"{name}_error"])
            for name in ("mean", "sd")
        }
    )
