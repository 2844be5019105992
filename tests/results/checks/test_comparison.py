"""`compare_with_direct` on sound and unsound estimates. Run the slow test with -s for figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from saeglm import Census, compare_with_direct, sae_glmm

# The intercept, the slope, and the areas' sample sizes in turn.
SURVEYS = {
    "rare": (-3, 0.5, [20]),
    "no covariate": (0, 0, [20]),
    "very rare, unequal samples": (-4, 0.5, [5, 20, 100]),
}


def scores(estimates):
    table = compare_with_direct(estimates)
    return ((table["value"] - table["expected"]) / table["se"]).dropna()


def from_true_model(survey, seed):
    intercept, slope, sizes = SURVEYS[survey]
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(120), 200)
    people = pd.DataFrame({"area": area, "x": rng.choice([-1, 1], area.size)})
    chance = expit(intercept + slope * people["x"] + 0.4 * rng.normal(size=120)[area])
    people["seen"] = np.arange(area.size) % 200 < np.resize(sizes, 120)[area]
    sample = people.assign(y=rng.random(area.size) < chance).query("seen")
    fit = sae_glmm(f"y ~ {'x' if slope else 1} | area", sample, draws=400, seed=seed)
    cells = people.value_counts().reset_index()
    return fit.estimate(Census(cells, count="count", sampled="seen")).to_frame()


def exact_posterior(rng, count=200):
    """Beta-binomial estimates of a share near 5%, in samples of 20, a third of which have none."""
    events = rng.binomial(20, rng.beta(2, 38, count))
    direct, mean = events / 20, (2 + events) / 60
    se = np.where(events > 0, np.sqrt(direct * (1 - direct) / 19), np.nan)
    columns = {"estimate": mean, "se": np.sqrt(mean * (1 - mean) / 61), "n": 20}
    return pd.DataFrame(columns | {"direct": direct, "direct_se": se})


def test_exact_estimates_of_a_rare_outcome_score_as_noise_does():
    rng = np.random.default_rng(0)
    found = pd.DataFrame([scores(exact_posterior(rng)) for _ in range(100)])
    assert (found.mean().abs() < 0.5).all()
    assert found.std().between(0.5, 1.3).all()


def test_areas_with_no_event_count_except_where_an_error_is_needed():
    areas = exact_posterior(np.random.default_rng(0))
    value = compare_with_direct(areas)["value"]
    assert (value["areas"], value["areas with a direct se"]) == (200, (areas["direct"] > 0).sum())
    assert value["mean of direct less model"] == pytest.approx(
        areas.eval("direct - estimate").mean()
    )
    assert value.notna().all()


def test_a_wrong_level_and_too_much_shrinkage_are_found():
    areas = exact_posterior(np.random.default_rng(0))
    assert scores(areas.eval("estimate = 1.5 * estimate"))["mean of direct less model"] < -4
    flat = areas.eval("estimate = 0.04 + estimate / 5").eval("se = se / 5")
    assert scores(flat)["bias regression slope"] > 3


def test_a_true_model_shows_no_bias():
    assert scores(from_true_model("no covariate", 0)).abs().max() < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
@pytest.mark.parametrize("survey", SURVEYS)
def test_false_alarms_and_power(survey):
    tables = [from_true_model(survey, seed) for seed in range(50)]
    sound, high = (
        np.array([scores(t.assign(estimate=t["estimate"] * factor)).abs().max() for t in tables])
        for factor in (1, 1.5)
    )
    print(f"\n{survey}: over 3 in {(sound > 3).sum()} of 50, at most {sound.max():.1f}")
    print(f"with estimates 50% too high: {(high > 3).sum()} of 50")
    assert (sound > 3).sum() <= 2
    assert high.mean() > sound.mean()
