"""Populations whose districts have residual variances of their own."""

import numpy as np
import pandas as pd


def people(seed, districts=30, villages=10, size=20, df=6.0):
    """`y` is normal given each district's `sd`, and `income` is its exponential."""
    rng = np.random.default_rng(seed)
    village = np.arange(districts * villages).repeat(size)
    district, x = village // villages, rng.normal(size=len(village)).round(1)
    sd = 0.5 * np.sqrt(df / rng.chisquare(df, districts))[district]
    y = 0.4 * x + rng.normal(0, 0.3, districts)[district] + sd * rng.normal(size=len(x))
    y += rng.normal(0, 0.15, districts * villages)[village]
    columns = {"district": district, "village": village % villages, "x": x, "sd": sd}
    return pd.DataFrame(columns | {"y": y, "income": np.exp(y)})
