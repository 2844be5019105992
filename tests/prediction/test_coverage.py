"""Whether 95% intervals cover, over populations that are drawn afresh from the model.

Run with ``pytest -m slow -s
tests/prediction/test_coverage.py``. Areas of one population share a fit, so
each Monte Carlo error comes from the spread between populations.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import workloads
from saeglm import AreaMoments, AreaSizes, Census, datasets, sae_glmm

# A fit that warns still counts, as a user's would, and pytest lists the warning.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("always::saeglm.errors.ConvergenceWarning"),
]


def score(estimates, truth, kind=None):
    """Coverage, length and bias, for the sampled and the unsampled areas or by `kind`."""
    table = estimates.to_frame().assign(truth=truth)
    figures = {
        "coverage": table["truth"].between(table["lower"] - 1e-12, table["upper"] + 1e-12),
        "length": table["upper"] - table["lower"],
        "bias": table["estimate"] - table["truth"],
    }
    if kind is None:
        kind = table["sampled"].map({True: "sampled", False: "unsampled"})
    return pd.DataFrame(figures).groupby(kind).mean()


def report(title, scores):
    by_kind = pd.concat(scores).groupby(level=0)
    table = by_kind.mean().assign(mcse=by_kind["coverage"].sem())
    print(f"\n{title}, {len(scores)} populations\n{table.round(4)}", flush=True)
    return table["coverage"]


def test_census_intervals_cover_sampled_and_unsampled_wards():
    """80 wards of 100 households; 12 households are surveyed in each of 50 wards."""
    flagged, hidden = [], []
    for seed in range(150):
        _, people = workloads.households(80, 100, 12, seed=seed)
        people["sampled"] &= people["ward"] <= 50
        fit = sae_glmm(workloads.HOUSEHOLD_FORMULA, people[people["sampled"]], seed=seed)
        truth = people.groupby("ward")["y"].mean()
        flagged.append(score(fit.estimate(Census(people, sampled="sampled")), truth))
        anonymous = Census(people.drop(columns="household"), sampled="sampled")
        hidden.append(score(fit.estimate(anonymous), truth))
    coverage = [report("Census", flagged), report("Census with no household column", hidden)]
    assert np.all([part.between(0.935, 0.965) for part in coverage])


def test_area_sizes_intervals_cover_on_stratum():
    scores = []
    for seed in range(50):
        survey, people = workloads.make("stratum", seed)
        fit = sae_glmm(workloads.HOUSEHOLD_FORMULA, survey, seed=seed)
        wards = people.groupby("ward").agg(households=("household", "nunique"), truth=("y", "mean"))
        scores.append(score(fit.estimate(AreaSizes(wards, groups="households")), wards["truth"]))
    assert report("AreaSizes on stratum", scores).between(0.93, 0.97).all()


def cover(title, scores):
    """The coverage may be three Monte Carlo errors short of 95%, and no more."""
    error = pd.concat(scores).groupby(level=0)["coverage"].sem()
    return (report(title, scores) > 0.95 - 3 * error).all()


@pytest.mark.parametrize("spread", [0, 0.5])
def test_area_sizes_cover_areas_with_few_respondents(spread):
    """Of 100 areas, 40 have 30 respondents. A person's x has an area's part, with sd `spread`."""
    taken, area = np.repeat([30, 30, 0, 1, 2], 20), np.arange(100).repeat(300)
    scores = {"Sizes": [], "Sizes and z": []}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        z, shift, effect = rng.normal(size=(3, 100))[:, area]
        people = pd.DataFrame({"area": area, "z": z, "x": rng.normal(spread * shift)})
        eta = -0.5 + 0.8 * z * (spread > 0) + 1.5 * people["x"] + 0.3 * effect
        people["y"] = (rng.random(area.size) < expit(eta)).astype(int)
        survey = people[np.arange(area.size) % 300 < taken[area]]
        fit = sae_glmm("y ~ z + x | area", survey, draws=400, seed=seed)
        areas = people.groupby("area").agg(N=("y", "size"), z=("z", "first"), truth=("y", "mean"))
        for found, table in zip(scores.values(), (areas[["N"]], areas), strict=True):
            found.append(score(fit.estimate(AreaSizes(table, units="N")), areas["truth"], taken))
    covered = [cover(f"{title}, spread {spread}", found) for title, found in scores.items()]
    assert all(covered)


def test_area_sizes_cover_the_states_of_census2000():
    """In each survey, half the states have 40 respondents, and the others 0, 1 or 2."""
    workers = datasets.load_census2000()
    workers = workers[workers.groupby("state")["educ"].transform("size") >= 100]
    states = workers.groupby("state").agg(N=("educ", "size"), truth=("lweekinc", "mean"))
    scores = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        taken = np.resize([40, 0, 40, 1, 40, 2], len(states))
        taken = pd.Series(rng.permutation(taken), states.index)
        mixed = workers.sample(frac=1, random_state=seed)
        survey = mixed[mixed.groupby("state").cumcount() < mixed["state"].map(taken)]
        formula = "lweekinc ~ educ + exper + I(exper**2) | state"
        fit = sae_glmm(formula, survey, family="gaussian", draws=400, seed=seed)
        scores.append(score(fit.estimate(AreaSizes(states, units="N")), states["truth"], taken))
    assert cover("AreaSizes on census2000", scores)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.filterwarnings("ignore:The population does not say how many")
def test_intervals_cover_when_the_number_of_clusters_is_given(family):
    """Each of 100 areas has five clusters of 200 people. Ten are surveyed in 0, 1, 3 or 5."""
    cluster, taken, scores = np.arange(500).repeat(200), np.repeat([0, 1, 3, 5], 25), {}
    for seed in range(30):
        rng = np.random.default_rng(seed)
        people = pd.DataFrame({"area": cluster // 5, "cluster": cluster})
        people["x"] = rng.integers(0, 2, cluster.size)
        eta = people["x"] + 0.1 * rng.normal(size=100)[cluster // 5] + rng.normal(size=500)[cluster]
        people["y"] = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta - 1))
        people["seen"] = (cluster % 5 < taken[cluster // 5]) & (np.arange(cluster.size) % 200 < 10)
        fit = sae_glmm(
            "y ~ x | area/cluster", people[people["seen"]], family=family, draws=400, seed=seed
        )
        cells = people.groupby(["area", "x", "seen"]).size().reset_index(name="n")
        areas = people.groupby("area").agg(N=("x", "size"), x=("x", "mean"), truth=("y", "mean"))
        populations = {
            "Census, no number": Census(cells, count="n", sampled="seen"),
            "Census": Census(cells, count="n", sampled="seen", groups=5),
            "AreaMoments": AreaMoments(areas, people.groupby("area")[["x"]].cov(), groups=5),
            "AreaSizes": AreaSizes(areas.assign(k=5), groups="k", group_size=200),
        }
        for title, each in populations.items():
            scores.setdefault(title, []).append(score(fit.estimate(each), areas["truth"], taken))
    covered = [cover(f"{title}, {family}", found) for title, found in scores.items()]
    assert covered == [False, True, True, True]


def test_totals_cover_when_the_weights_give_the_sizes_of_clusters():
    """30 strata have 25 clusters of 100 to 300 people each. 25 people are surveyed in eight."""
    scores = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        size = rng.integers(100, 301, 750)
        cluster = np.arange(750).repeat(size)
        people = pd.DataFrame({"area": cluster // 25, "cluster": cluster})
        eta = -0.6 + 0.3 * rng.normal(size=30)[cluster // 25] + 0.7 * rng.normal(size=750)[cluster]
        people = people.assign(y=rng.binomial(1, expit(eta)), w=25 / 8 * size[cluster] / 25)
        survey = people[(cluster % 25 < 8) & (people.groupby("cluster").cumcount() < 25)]
        fit = sae_glmm("y ~ 1 | area/cluster", survey, survey_weights="w", draws=400, seed=seed)
        sizes = AreaSizes(pd.DataFrame({"area": range(30), "k": 25}), groups="k")
        scores.append(score(fit.estimate(sizes, target="total"), people.groupby("area")["y"].sum()))
    assert cover("Totals from the weights", scores)
