"""A population whose outcome follows the ordinal model."""

import numpy as np
import pandas as pd

LABELS = ["bad", "poor", "fair", "good", "top"]
CUTS = [-2.0, -0.5, 0.0, 1.8]


def people(seed=0, wards=20, households=30, surveyed=6, household_sd=1.0):
    """Households of four. The survey has the first few of every ward but the last two."""
    rng, house = np.random.default_rng(seed), np.arange(wards * households).repeat(4)
    frame = pd.DataFrame({"ward": house // households, "household": house % households})
    frame["x"] = rng.normal(size=len(frame)).round(2)
    eta = 0.7 * frame.x + rng.normal(0, 0.5, wards)[frame.ward]
    eta += rng.normal(0, household_sd, wards * households)[house]
    frame["y"] = pd.cut(rng.logistic(eta), [-np.inf, *CUTS, np.inf], labels=LABELS)
    return frame.assign(surveyed=(frame.household < surveyed) & (frame.ward < wards - 2))
