"""Posterior means and standard deviations, each with its Monte Carlo error."""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats


def summarise(draws, names, resampled=False):
    """A row for each name, from (chains, draws, names): Markov chains, unless `resampled`."""
    copy_of = np.unique(draws[..., 0].ravel(), return_inverse=True)[1]

    def error(values):
        if resampled:  # Copies of one proposal err together, and different proposals do not.
            sums = np.bincount(copy_of, values.ravel() - values.mean())
            return np.sqrt(sums @ sums) / values.size
        return values.std() / np.sqrt(array_stats.ess(values, method="mean"))

    rows = {
        name: {
            "mean": values.mean(),
            "sd": values.std(),
            "mean_error": error(values),
            "sd_error": error((values - values.mean()) ** 2) / (2 * values.std()),
        }
        for name, values in zip(names, np.moveaxis(draws, -1, 0), strict=True)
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
