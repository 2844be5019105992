"""Where the sampling variances come from. Run the slow test with -s to see its figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import ndtri

import saeglm
from saeglm import SurveyDesign, datasets, direct, fay_herriot
from saeglm.errors import DataWarning, InputError


def state_errors(outcome, replicates, **options):
    """By sample of 3,000 workers: the states' mean relative error, RMSE and coverage."""
    workers = datasets.load_census2000()
    workers = workers[workers.groupby("state")["educ"].transform("size") >= 100]
    states, rows = workers.groupby("state")[[outcome, "educ"]].mean(), []
    for seed in range(replicates):
        design = SurveyDesign(workers.sample(3000, random_state=seed))
        means = direct(outcome, design, by="state")
        fit = fay_herriot(f"{outcome} ~ educ", means, covariates=states[["educ"]], **options)
        found = fit.estimate().compare(states[outcome]).loc["estimate"]
        rows.append([*found[["bias", "rmse"]] / states[outcome].mean(), found["coverage"]])
    return pd.DataFrame(rows, columns=["bias", "rmse", "coverage"])


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")
def test_direct_estimates_of_a_skewed_outcome_are_fitted_without_bias():
    smoothed, own = (state_errors("weekly_income", 10, smooth=s)["bias"] for s in (None, False))
    assert abs(smoothed.mean()) < 3 * smoothed.sem()
    assert own.mean() < -3 * own.sem()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
@pytest.mark.parametrize(
    ("outcome", "transform"),
    [("weekly_income", None), ("weekly_income", "log"), ("low_pay", None), ("low_pay", "arcsine")],
)
def test_smoothing_on_a_real_population(outcome, transform):
    found = {
        (method, smooth): state_errors(
            outcome, 100, method=method, transform=transform, smooth=smooth
        )
        for method, smooth in [("reml", False), ("reml", None), ("hb", None)]
    }
    for key, errors in found.items():
        print(f"\n{outcome} {transform} {key}\n{errors.agg(['mean', 'sem']).round(3)}")
    gain = found["reml", None]["coverage"] - found["reml", False]["coverage"]
    assert gain.mean() >= -3 * gain.sem()
    removed = found["reml", None]["bias"] - found["reml", False]["bias"]
    # On the arcsine scale the areas' own variances are 1 / 4n already.
    assert transform == "arcsine" or removed.mean() > 3 * removed.sem()


def test_one_wild_variance_does_not_decide_how_the_curve_falls():
    n = np.arange(20, 420, 10)
    areas = pd.DataFrame({"y": 10 + np.cos(n), "v": 4 / n, "n": n})
    areas.loc[25, "v"] *= 200
    used = fay_herriot("y ~ 1", areas, vardir="v", sample_size="n", smooth=True).sampling_variance
    assert np.polyfit(np.log(n[:25]), np.log(used[:25]), 1)[0] == pytest.approx(-1, abs=0.1)
    assert used[25] == pytest.approx(areas["v"][25] / 20)


@pytest.mark.parametrize(
    ("target", "transform"), [("mean", None), ("total", None), ("total", "log")]
)
def test_smoothing_keeps_what_the_design_does_to_a_variance(target, transform, tmp_path):
    """Strata of 100 respondents, of which the first is enumerated and the next is half so."""
    rng, size = np.random.default_rng(0), np.r_[100, 200, np.arange(1, 39) * 1000]
    area = np.repeat(np.arange(40), 100)
    people = pd.DataFrame({"area": area, "size": size[area], "y": rng.normal(50, 2, 4000)})
    estimates = direct(
        "y", SurveyDesign(people, strata="area", fpc="size"), by="area", target=target
    )
    fit = fay_herriot("y ~ 1", estimates, transform=transform)
    scale = 1 / 50 if transform else size if target == "total" else 1
    expected = 4 / 100 * (1 - 100 / size) * scale**2
    assert_allclose(fit.sampling_variance[1:], expected[1:], rtol=4 * np.sqrt(2 / 4000))
    table = fit.estimate().to_frame()
    assert table["estimate"][0] == pytest.approx(table["direct"][0])
    fit.save(tmp_path / "fit")
    assert_frame_equal(saeglm.load(tmp_path / "fit").estimate().to_frame(), table)


@pytest.mark.parametrize(
    ("transform", "unit"), [(None, 0.21), ("arcsine", 0.25), ("logit", 1 / 0.21), ("log", 7 / 3)]
)
def test_sample_sizes_give_the_variances_of_proportions(transform, unit, tmp_path):
    rng = np.random.default_rng(0)
    n = rng.integers(3, 9, 4000) * (100 if transform else 1)
    areas = pd.DataFrame({"p": rng.binomial(n, 0.3) / n, "n": n})
    fit = fay_herriot("p ~ 1", areas, sample_size="n", transform=transform)
    assert_allclose(fit.sampling_variance, unit / n, rtol=0.03)  # 4 sd with no transform
    fit.save(tmp_path / "fit")
    assert_allclose(saeglm.load(tmp_path / "fit").sampling_variance, fit.sampling_variance)


def test_proportions_can_keep_their_own_variances(areas):
    fit = fay_herriot("y ~ x", areas, sample_size="n", smooth=False)
    assert_allclose(fit.sampling_variance, areas["v"].dropna())
    with pytest.warns(DataWarning, match="zero or missing in 1"):
        fay_herriot("y ~ x", areas.replace(areas["y"][0], 0), sample_size="n", smooth=False)
    with pytest.raises(InputError, match="Divide percentages by 100"):
        fay_herriot("y ~ x", areas.assign(y=areas["y"] * 100), sample_size="n")
    with pytest.raises(InputError, match="both successes and failures"):
        fay_herriot("y ~ x", areas.assign(y=areas["y"].round()), sample_size="n")


@pytest.mark.parametrize("method", ["reml", "hb", "gibbs"])
@pytest.mark.parametrize("x", [-40, 40])
def test_an_arcsine_prediction_beyond_the_edge_keeps_its_error(areas, method, x):
    areas.loc[29, "x"] = x
    fit = fay_herriot("y ~ x", areas, vardir="v", transform="arcsine", method=method, seed=1)
    estimates, row = fit.estimate(), np.array([1, x])
    last, sd = (
        estimates.to_frame().iloc[-1],
        np.sqrt(fit.vcomp.iloc[0] + row @ fit.cov_params() @ row),
    )
    assert last["upper" if x > 0 else "lower"] == (x > 0)
    # A posterior is not quite normal, and a quantile of the chains' draws has an error of 4%.
    reach = np.arcsin(np.sqrt(last["upper"] - last["lower"]))
    assert reach == pytest.approx(ndtri(0.975) * sd, rel=1e-9 if method == "reml" else 0.12)
    assert estimates.draws[29].std() == pytest.approx(last["se"], rel=0.15)


@pytest.mark.parametrize("index_name", [None, "area"])
def test_a_covariate_may_be_called_area(areas, index_name):
    expected = fay_herriot("y ~ x", areas, vardir="v").estimate().to_frame()
    renamed = areas.rename(columns={"x": "area"}).rename_axis(index_name)
    fits = [fay_herriot("y ~ area", renamed, vardir="v")]
    if index_name:
        fits += [fay_herriot("y ~ area", renamed[["y", "v"]], vardir="v", covariates=renamed)]
    for fit in fits:
        assert_frame_equal(
            fit.estimate().to_frame(), expected, check_names=False, check_index_type=False
        )
    with pytest.raises(InputError, match="area="):
        fay_herriot("y ~ x", areas.rename(columns={"ward": "area"}), vardir="v")
