"""Repeated surveys from a true spatial model. With -s, this prints the figures in the docs."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saeglm import fay_herriot
from saeglm.errors import MisfitWarning
from tests.area_level.maps import lattice, sar_areas

SURVEYS = 200


@pytest.mark.slow
def test_the_intervals_of_sar_cover_areas_and_regions():
    rng, pairs, found, alarms = np.random.default_rng(0), lattice(8)[0], [], 0
    for survey in range(SURVEYS):
        areas = sar_areas(8, rng)
        fit = fay_herriot("y ~ x | sar(area)", areas, vardir="v", neighbours=pairs)
        with warnings.catch_warnings(action="ignore", category=MisfitWarning):
            by_area, by_region = fit.estimate(), fit.estimate(by="region", weights="N")
        alarms += "Misfit" in by_area.details
        sums = areas.assign(total=areas["mean"] * areas["N"]).groupby("region").sum()
        kinds = np.where(areas["y"].notna(), "sampled", "unsampled")
        for estimates, truth, kind in [
            (by_area, areas["mean"], kinds),
            (by_region, sums["total"] / sums["N"], "region"),
        ]:
            table = estimates.to_frame()
            columns = {"square": (table["estimate"] - truth) ** 2, "mse": table["se"] ** 2}
            columns["covers"] = truth.between(table["lower"], table["upper"])
            found.append(pd.DataFrame(columns).assign(kind=kind, survey=survey))
    means = pd.concat(found).groupby(["kind", "survey"]).mean()
    means["gap"] = means["mse"] - means["square"]
    mean, error = means.groupby("kind").mean(), means.groupby("kind").sem()
    shown = {"mse ratio": mean["mse"] / mean["square"], "+-": error["gap"] / mean["square"]}
    shown |= {"coverage": mean["covers"], "+- ": error["covers"]}
    print(f"\n{alarms} warnings of misfit\n{pd.DataFrame(shown).round(3)}")
    assert (mean["gap"].abs() < 4 * error["gap"]).all()
    assert ((mean["covers"] - 0.95).abs() < 4 * error["covers"]).all()
    assert alarms <= 4  # At the warning's level of 0.3%, more has a chance of 1 in 2,500.
