"""Survey weights and designs in `sae_glmm`. Run the slow tests with -s to see their figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeglm
from saeglm import Census, SurveyDesign, direct, sae_glmm
from saeglm.errors import DataWarning
from tests.survey.informative import SCENARIOS, draw

FORMULA = "y ~ x | ward/household"

# Every row is predicted on purpose: the weighted fit describes the population, not the unsurveyed.
pytestmark = pytest.mark.filterwarnings("ignore:The survey holds over 5%")


@pytest.fixture(scope="module")
def survey():
    sample, census, _ = draw("households", np.random.default_rng(0))
    sample = sample[sample["ward"] < 12].sample(frac=1, random_state=0)
    return sample.assign(stratum=sample["household"] % 3), Census(census, count="people")


def estimates(fit, census, **options):
    options |= {"ml": {"interval": "naive"}, "eb": {"replicates": 20}}.get(fit.method, {})
    return fit.estimate(census, **options).to_frame()


@pytest.mark.filterwarnings("ignore:.* is poor when groups say as little")
@pytest.mark.parametrize("method", ["inna", "ml", "eb"])
def test_weights_times_a_million_change_nothing(survey, method):
    sample, census = survey
    first, second = (
        sae_glmm(
            FORMULA, sample.assign(w=sample["w"] * c), survey_weights="w", method=method, seed=1
        )
        for c in (1, 1e6)
    )
    assert_allclose(first.params, second.params, rtol=1e-8)
    pd.testing.assert_frame_equal(estimates(first, census), estimates(second, census), rtol=1e-8)


@pytest.mark.parametrize("by", ["ward", ["ward", "x"], []])
def test_model_tables_carry_the_designs_direct_estimates(survey, by, tmp_path):
    sample, census = survey
    # A whole household has no outcome: it leaves the fit, but still counts in the design.
    sample = sample.assign(y=sample["y"].mask(sample["household"] == sample["household"].min()))
    roles = {"weights": "w", "strata": "stratum", "cluster": "household", "fpc": "listed"}
    design = SurveyDesign(sample.assign(listed=400), **roles)
    with pytest.warns(DataWarning, match="missing"):
        expected = direct("y", design, by=by).to_frame()
    with pytest.warns(DataWarning, match="missing"):
        fit = sae_glmm(FORMULA, design, method="ml", seed=1)
    fit.save(tmp_path / "fit")
    for same in fit, saeglm.load(tmp_path / "fit"):
        table = estimates(same, census, by=by).query("sampled")
        assert_allclose(table[["direct", "direct_se"]], expected[["estimate", "se"]], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
@pytest.mark.parametrize("method", ["inna", "ml"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_weights_remove_the_bias_of_informative_selection(scenario, method):
    formula, by = SCENARIOS[scenario]
    rng, rows = np.random.default_rng(1), []
    for replicate in range(100 if scenario == "areas" else 40 if method == "inna" else 20):
        sample, census, truth = draw(scenario, rng)
        for weights in (None, "w"):
            fit = sae_glmm(formula, sample, survey_weights=weights, method=method, seed=replicate)
            table = estimates(fit, Census(census, count="people"), by=by)
            covered = (table["lower"] <= truth) & (truth <= table["upper"])
            rows.append((bool(weights), (table["estimate"] - truth).mean(), covered.mean()))
    found = pd.DataFrame(rows, columns=["weighted", "bias", "coverage"]).groupby("weighted")
    removed = 1 - abs(found.mean()["bias"][True] / found.mean()["bias"][False])
    print(f"\n{scenario}, {method}: {removed:.0%} removed\n{found.agg(['mean', 'sem']).round(4)}")
    assert removed >= 0.75
