"""Surveys in which selection depends on the outcome, each from a new population."""

import numpy as np
import pandas as pd
from scipy.special import expit

# name: (formula, by)
SCENARIOS = {
    "people": ("y ~ x | ward", "ward"),
    "people in households": ("y ~ x | ward/household", "ward"),
    "households": ("y ~ x | ward/household", "ward"),
    "areas": ("y ~ x | ward", []),
}


def draw(scenario, rng):
    """The sample with its final weight `w`, the census by cell, and the true means."""
    wards, per_ward = (400, 40) if scenario == "areas" else (30, 400)
    household = np.repeat(np.arange(wards * per_ward), 1 + rng.poisson(4, wards * per_ward))
    ward, x = household // per_ward, rng.integers(0, 2, household.size)
    eta = -0.5 + 0.5 * x + rng.normal(0, 0.6, wards)[ward]
    if "households" in scenario:
        eta += rng.normal(0, 1, wards * per_ward)[household]
    y = rng.binomial(1, expit(eta))
    people = pd.DataFrame({"ward": ward, "household": household, "x": x, "y": y})

    def share(group):
        return np.bincount(group, y) / np.bincount(group)

    everyone = np.arange(y.size)
    stages = {
        "people": [(everyone, 0.03 * (1 + y))],
        "people in households": [
            (household, np.full(wards * per_ward, 0.08)),
            (everyone, 0.45 * (1 + y)),
        ],
        "households": [(household, 0.025 * (1 + 3 * share(household)))],
        "areas": [(ward, 0.022 * np.exp(3.5 * share(ward))), (everyone, np.full(y.size, 0.2))],
    }[scenario]
    chosen, weight = np.ones(y.size, bool), np.ones(y.size)
    for unit, probability in stages:
        chosen &= (rng.random(probability.size) < probability)[unit]
        weight /= probability[unit]
    census = people.groupby(["ward", "x"]).size().rename("people").reset_index()
    truth = np.array([y.mean()]) if scenario == "areas" else share(ward)
    return people.assign(w=weight)[chosen], census, truth
