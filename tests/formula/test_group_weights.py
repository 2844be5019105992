"""Which groups a final weight should weight. Run the slow test with -s to see its figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeglm
from saeglm import SAEGLMM, Census, SurveyDesign, datasets, priors, sae_glmm
from saeglm.errors import ApproximationWarning, ModelError
from saeglm.formula.build import build_design
from saeglm.formula.prior_setup import resolve_priors
from saeglm.results.saving import storage
from tests.survey.informative import draw

FORMULA = "y ~ x | area"
GAUSSIAN = {"family": "gaussian", "method": "reml"}


def stratified(link=0.0, largest=15_000):
    """Thirty areas of very different sizes, with 30 people from each. `link` ties y to size."""
    size = np.r_[np.round(300 * np.exp(np.linspace(-1, 1, 29))), largest]
    rng, area = np.random.default_rng(0), np.repeat(np.arange(30), 30)
    effect = 0.4 * rng.normal(size=30) + link * np.linspace(-1, 1, 30)
    survey = pd.DataFrame({"area": area, "x": rng.normal(size=900), "w": size[area] / 30})
    survey["y"] = 0.7 * survey["x"] + effect[area] + 2 * rng.normal(size=900)
    return survey.assign(region=area % 3, half=area * 2 + np.arange(900) % 2, one=1.0)


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-7)
    assert_allclose(fit.vcomp, other.vcomp, rtol=1e-7)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x | region/area"])
@pytest.mark.parametrize(
    "roles", [{"strata": "area"}, {"strata": "half"}, {"cluster": "area", "fpc": "one"}]
)
def test_areas_that_were_all_taken_have_no_weight_even_if_size_matters(formula, roles):
    survey = stratified(link=2)
    fit = sae_glmm(formula, SurveyDesign(survey, weights="w", **roles), **GAUSSIAN)
    assert_same(fit, sae_glmm(formula, survey, **GAUSSIAN))
    assert "count equally" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("largest", [900, 15_000])
def test_without_a_design_weights_that_say_nothing_of_the_areas_are_not_theirs(largest):
    survey = stratified(largest=largest)
    fit = sae_glmm(FORMULA, survey, survey_weights="w", **GAUSSIAN)
    assert_same(fit, sae_glmm(FORMULA, survey, **GAUSSIAN))


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_areas_that_were_drawn_keep_their_weights(family):
    sample = draw("areas", np.random.default_rng(0))[0]
    options = {"family": family, "method": "ml"}
    stated = sae_glmm("y ~ x | ward", sample, survey_weights={"ward": "w"}, **options)
    assert (
        stated.params["Intercept"] < sae_glmm("y ~ x | ward", sample, **options).params["Intercept"]
    )
    design = SurveyDesign(sample, weights="w", cluster="ward")
    assert_same(sae_glmm("y ~ x | ward", design, **options), stated)
    assert_same(sae_glmm("y ~ x | ward", sample, survey_weights="w", **options), stated)


def test_unequal_weights_kept_on_the_data_alone_ask_for_the_design(tmp_path):
    survey = stratified(link=2, largest=900)
    with pytest.warns(ApproximationWarning, match="presumes.*strata='area'.*cluster='area'"):
        presumed = sae_glmm(FORMULA, survey, survey_weights="w", **GAUSSIAN)
    design = SurveyDesign(survey, weights="w", cluster="area")
    assert_same(presumed, sae_glmm(FORMULA, design, **GAUSSIAN))
    presumed.save(tmp_path / "fit")
    assert str(saeglm.load(tmp_path / "fit").summary()) == str(presumed.summary())


def test_a_design_that_drew_the_areas_needs_no_evidence():
    survey = stratified(largest=900)
    fit = sae_glmm(FORMULA, SurveyDesign(survey, weights="w", cluster="area"), **GAUSSIAN)
    assert_same(fit, sae_glmm(FORMULA, survey, survey_weights={"area": "w"}, **GAUSSIAN))
    assert fit._design.problem.is_weighted


@pytest.mark.parametrize("weights", ["w", {"area": "w"}])
def test_weight_on_a_few_areas_is_evened_out_with_a_warning(weights, tmp_path):
    survey = stratified(link=2)
    with pytest.warns(ApproximationWarning, match="30 groups count as 10.*strata="):
        fit = sae_glmm(FORMULA, survey, family="gaussian", survey_weights=weights, seed=0)
    spread = np.hypot(0.4, np.linspace(-2, 2, 30).std())
    low, high = fit.posterior["sd(area)"].quantile([0.025, 0.975])
    assert low < spread < high < 3 * spread
    fit.save(tmp_path / "fit")
    copy = saeglm.load(tmp_path / "fit")
    assert str(copy.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(copy.estimate().to_frame(), fit.estimate().to_frame())


def test_a_posterior_that_only_the_weights_make_improper_is_refused():
    design = build_design(FORMULA, stratified(largest=10**6), family="gaussian", survey_weights="w")
    settled = replace(design, weight_powers=(1.0,))
    with pytest.raises(ModelError, match=r"improper.* 1 groups \(as weighted\)"):
        resolve_priors(settled)
    resolve_priors(settled, priors.HalfStudentT(3, 1))


def test_a_file_of_format_1_keeps_the_weights_that_it_was_fitted_with(tmp_path):
    design = build_design(FORMULA, stratified(largest=900), family="gaussian", survey_weights="w")
    fit = SAEGLMM(design).fit(seed=1)
    state = {name: value for name, value in fit._state([]).items() if name != "weight_powers"}
    storage.write(tmp_path / "fit", fit._kind, state)
    found = saeglm.load(tmp_path / "fit")._design.problem.tree.weight
    size = stratified(largest=900).groupby("area")["w"].first()
    assert_allclose(found, size * size.sum() / (size @ size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
def test_states_as_strata_of_a_real_population():
    workers = datasets.load_census2000()
    workers["size"] = workers.groupby("state")["educ"].transform("size")
    workers = workers.query("size >= 60").eval("y = log(weekly_income)")
    truth, rows = workers.groupby("state")["y"].mean(), []
    for seed in range(40):
        sample = workers.groupby("state").sample(30, random_state=seed).eval("w = size / 30")
        census = Census(workers.assign(seen=workers.index.isin(sample.index)), sampled="seen")
        ways = {
            "strata": (SurveyDesign(sample, weights="w", strata="state"), None),
            "frame": (sample, "w"),
            "states weighted": (sample, {"state": "w"}),
        }
        for way, (data, weights) in ways.items():
            options = {"family": "gaussian", "survey_weights": weights, "draws": 400, "seed": seed}
            fit = sae_glmm("y ~ educ + exper | state", data, **options)
            found = (
                fit.estimate(census).compare(truth).loc["estimate", ["bias", "rmse", "coverage"]]
            )
            rows.append(dict(found, way=way, weighted=fit._design.problem.is_weighted))
    table = pd.DataFrame(rows).groupby("way").agg(["mean", "sem"])
    print(f"\n{table.round(3).to_string()}")
    for way in ("strata", "frame"):
        assert table.loc[way, ("rmse", "mean")] < table.loc["states weighted", ("rmse", "mean")]
