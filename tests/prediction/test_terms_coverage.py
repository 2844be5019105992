"""Coverage and error of spatial and crossed models. Run with ``pytest -m slow -s``."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import structured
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


def district_scores(*models):
    scores = []
    for seed in range(1, 21):
        sample, people, pairs = structured.districts(seed=seed)
        truth, census = people.groupby("district")["y"].mean(), Census(people, sampled="sampled")
        spatial = {"neighbours": pairs, "method": "sparse", "chains": 2, "draws": 300}
        for areas in models:
            options = {"draws": 600} if areas == "district" else spatial
            fit = sae_glmm(f"y ~ age + sex | {areas}/household", sample, seed=seed, **options)
            scores.append(score(fit.estimate(census), truth, areas))
    return report(scores)


@pytest.fixture(scope="module")
def smooth():
    return district_scores("bym2(district)", "district")


def test_a_map_lowers_the_error_and_does_not_undercover(smooth):
    assert (smooth.loc["bym2(district)", "rmse"] < smooth.loc["district", "rmse"]).all()
    assert (smooth.loc["bym2(district)", "coverage"] >= 0.93).all()


TOO_LONG = pytest.mark.xfail(strict=True, reason="The true field is smoother than the model's.")


@pytest.mark.parametrize("areas", ["sampled", pytest.param("unsampled", marks=TOO_LONG)])
def test_a_map_does_not_overcover(smooth, areas):
    assert smooth.loc[("bym2(district)", areas), "coverage"] <= 0.97


def test_a_map_covers_when_the_field_is_the_models(monkeypatch):
    def intrinsic_field(pairs, areas, rng):
        linked = np.zeros((areas, areas))
        linked[pairs[:, 0], pairs[:, 1]] = linked[pairs[:, 1], pairs[:, 0]] = 1
        values, vectors = np.linalg.eigh(np.diag(linked.sum(axis=1)) - linked)
        field = vectors[:, 1:] @ (rng.normal(size=areas - 1) / np.sqrt(values[1:]))
        return field / field.std()

    monkeypatch.setattr(structured, "smooth_field", intrinsic_field)
    assert district_scores("bym2(district)")["coverage"].between(0.93, 0.97).all()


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
