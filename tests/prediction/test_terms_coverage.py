"""Coverage and error of spatial and crossed models. Run with ``pytest -m slow -s``."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.structured import districts
from saeglm import Census, datasets, sae_glmm

# The chains are kept short, and a fit that warns still counts, as a user's would.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("always::saeglm.errors.MisfitWarning"),
]


def score(estimates, truth, model):
    table = estimates.to_frame().assign(truth=truth)
    figures = {
        "coverage": table["truth"].between(table["lower"] - 1e-12, table["upper"] + 1e-12),
        "length": table["upper"] - table["lower"],
        "rmse": (table["estimate"] - table["truth"]) ** 2,
        "direct rmse": (table["direct"] - table["truth"]) ** 2,
        "areas": table["sampled"].map({True: "sampled", False: "unsampled"}),
    }
    return pd.DataFrame(figures).assign(model=model).groupby(["model", "areas"]).mean()


def report(scores):
    groups = pd.concat(scores).groupby(["model", "areas"])
    table = groups.mean().assign(mcse=groups["coverage"].sem())
    table[["rmse", "direct rmse"]] **= 0.5
    print(f"\n{table.round(4).to_string()}", flush=True)
    return table


def test_a_map_covers_sampled_and_unsampled_districts():
    scores = []
    for seed in range(1, 21):
        sample, people, pairs = districts(seed=seed)
        truth, census = people.groupby("district")["y"].mean(), Census(people, sampled="sampled")
        spatial = {"neighbours": pairs, "method": "sparse", "chains": 2, "draws": 300}
        for areas, options in ("bym2(district)", spatial), ("district", {"draws": 600}):
            fit = sae_glmm(f"y ~ age + sex | {areas}/household", sample, seed=seed, **options)
            scores.append(score(fit.estimate(census), truth, areas))
    table = report(scores)
    assert 0.93 <= table.loc[("bym2(district)", "sampled"), "coverage"] <= 0.97
    # The true field is smoother than the model's, so intervals with no sample are on the long side.
    assert table.loc[("bym2(district)", "unsampled"), "coverage"] >= 0.93
    assert (table.loc["bym2(district)", "rmse"] < table.loc["district", "rmse"]).all()


def test_post_stratification_of_a_real_population():
    """Polls of 2,000 workers that favour the educated, with no weights. No model is true here."""
    workers = datasets.load_census2000()
    workers["career"] = (workers["exper"] // 8).clip(0, 5)
    truth, scores = workers.groupby("state", observed=True)["low_pay"].mean(), []
    for seed in range(1, 21):
        chance = np.exp(0.25 * workers["educ"])
        polled = np.random.default_rng(seed).random(len(workers)) < 2000 * chance / chance.sum()
        cells = workers.assign(polled=polled).groupby(
            ["state", "educ", "career", "polled"], observed=True
        )
        census = Census(cells.size().reset_index(name="n"), count="n", sampled="polled")
        crossed = {"method": "sparse", "chains": 2, "draws": 300}
        for terms, options in ("state + educ + career + educ:career", crossed), ("state", {}):
            fit = sae_glmm(f"low_pay ~ 1 | {terms}", workers[polled], seed=seed, **options)
            scores.append(score(fit.estimate(census), truth, terms))
    crossed, plain = (part.iloc[0] for _, part in list(report(scores).groupby("model"))[::-1])
    assert crossed["rmse"] < min(plain["rmse"], crossed["direct rmse"])
    assert crossed["coverage"] > plain["coverage"]
