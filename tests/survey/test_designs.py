"""Replicate weights, calibration and subsets: against dense algebra, and on awkward input."""

import pickle

import numpy as np
import pandas as pd
import pytest

from saeglm import SurveyDesign, direct, load, sae_glmm
from saeglm.errors import ApproximationWarning, DataWarning, InputError, InputTypeError
from saeglm.survey.design import sampling_of
from tests.survey.references import (
    CELLS,
    DESIGNS,
    MARGINS,
    RACES,
    REGIONS,
    given,
    lonely,
    people,
    stratified,
)

POLICIES = ["certainty", "average", "adjust"]


def errors(design, y="pay", by="ward", target="total"):
    return direct(y, design, by=by, target=target).to_frame()["se"].to_numpy()


def two_stages():
    frame = people().assign(psus=np.where(people()["stratid"] < 9, 2, 3), rows=200)
    frame["row"] = frame.index
    return SurveyDesign(frame, strata="stratid", cluster=["psuid", "row"], fpc=["psus", "rows"])


@pytest.mark.parametrize("policy", POLICIES)
def test_a_jackknife_gives_a_total_its_linearised_variance(policy):
    design = lonely(policy).subset("psuid == 1 or stratid > 9")  # Some clusters have no rows.
    np.testing.assert_allclose(errors(design.as_replicates("jkn", mse=True)), errors(design))


@pytest.mark.parametrize("design", [two_stages, lambda: lonely("average")])
def test_so_does_the_bootstrap_at_every_stage(design):
    made = design().as_replicates("bootstrap", replicates=2000, seed=1)
    np.testing.assert_allclose(errors(made), errors(design()), rtol=3.5 / np.sqrt(2 * 2000))
    assert min(each.min() for each in sampling_of(made).weights()) >= 0


def test_a_jackknife_says_that_it_lacks_later_stages():
    with pytest.warns(ApproximationWarning, match="'bootstrap' counts every stage"):
        two_stages().as_replicates("jkn")


def test_a_seed_fixes_the_bootstrap():
    one, same, other = (
        errors(stratified().as_replicates("bootstrap", replicates=9, seed=seed))
        for seed in (1, 1, 2)
    )
    assert (one == same).all()
    assert (one != other).all()


@pytest.mark.parametrize("policy", [*POLICIES, None])
def test_calibrated_errors_are_those_of_the_dense_residuals(policy):
    design = lonely(policy) if policy else two_stages()
    calibrated = design.calibrate(MARGINS, "raking")
    data, old, new = design.data, sampling_of(design).weight, calibrated.data[calibrated.weights]
    for name, counts in MARGINS.items():
        np.testing.assert_allclose(new.groupby(data[name]).sum(), counts, rtol=1e-12)
    x = pd.get_dummies(data[["region", "race"]].astype(str)).to_numpy(float)
    y = (data["pay"] * (data["stratid"] < 9)).to_numpy()
    coef = np.linalg.lstsq(x * np.sqrt(old)[:, None], y * np.sqrt(old))[0]
    data["residual"] = (y - x @ coef) * new / old
    found = errors(calibrated.subset("stratid < 9"), by=None)
    np.testing.assert_allclose(found, errors(design, "residual", None), rtol=1e-10)


@pytest.mark.parametrize("design", [stratified, given])
def test_what_calibration_fixes_is_exact(design):
    fixed = design().calibrate(MARGINS | {"pay": 1.5e10})
    found = direct(["pay", "race == 2"], fixed, target="total").to_frame()
    np.testing.assert_allclose(found[["lower", "upper"]], [[1.5e10] * 2, [RACES[2]] * 2])
    assert (found["se"] == 0).all()


def test_spellings_of_a_margin():
    expected = errors(stratified().calibrate({("region", "highbp"): CELLS}))
    named = CELLS.rename_axis(["region", "highbp"])
    for margins in ({"cells": named.swaplevel()}, {("region", "highbp"): named.iloc[::-1]}):
        np.testing.assert_allclose(errors(stratified().calibrate(margins, "raking")), expected)
    as_text = {str(level): count for level, count in RACES.items()} | {"9": 0}
    np.testing.assert_allclose(*(errors(given().calibrate({"race": m})) for m in (as_text, RACES)))


def test_raking_starts_from_any_scale_and_takes_many_levels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(0, 300, 9000), "b": rng.integers(0, 9, 9000)})
    truth = pd.Series(rng.uniform(1e4, 1e5, 9000))
    margins = {name: truth.groupby(frame[name]).sum() for name in frame}
    design = SurveyDesign(frame).calibrate(margins, "raking")
    for name, counts in margins.items():
        np.testing.assert_allclose(design.data.groupby(name)[design.weights].sum(), counts, 1e-10)


@pytest.mark.parametrize(
    ("margins", "method", "message"),
    [
        ({"region": REGIONS, "race": 1.01 * RACES}, "raking", "'region' to 14,500,000, 'race' to"),
        (
            {"race": pd.concat([RACES, pd.Series({7: 5})])},
            "linear",
            "'race' has no respondent in 7",
        ),
        ({"race": RACES[:2]}, "linear", "The margin 'race' has no value for 3"),
        ({"race": RACES * [1, 1, 0]}, "linear", "'race' counts nobody in 3"),
        ({"race": RACES * [1, 1, np.nan]}, "linear", "margin race' is missing"),
        ({"race": RACES, "members": 1e8}, "raking", "Raking does not converge: .*the margin '"),
        (
            {"region": REGIONS, ("region", "highbp"): CELLS * 14.5 / 13.6},
            "linear",
            "No weights fit",
        ),
        ({"zinc": 5.0}, "linear", "no value for the margin 'zinc' in"),
        ({"races": RACES}, "linear", "Did you mean 'race'"),
        ({"race": RACES}, "rake", "method='rake' is not known"),
    ],
)
def test_bad_margins(margins, method, message):
    with pytest.raises(InputError, match=message):
        stratified().calibrate(margins, method)


def test_negative_weights_draw_a_warning():
    with pytest.warns(DataWarning, match="negative in .*method='raking'"):
        design = stratified().calibrate({"race": RACES, "members": 5.4e7})
    assert np.isfinite(direct("pay", design, target=["median", "gini"]).to_frame()["se"]).all()


def test_a_level_that_a_replicate_lacks_is_named():
    frame = people().assign(w3=people()["w3"].mask(people()["race"] == 3, 0))
    design = SurveyDesign(frame, weights="w", replicates=r"w\d", replicate_type="brr")
    with pytest.raises(InputError, match=r"in replicate 3: .* level 3 of the margin 'race'"):
        design.calibrate(MARGINS)


def test_a_domain_that_is_empty_in_a_replicate():
    frame = pd.DataFrame({"y": [1, 3, 5, 9], "ward": [1, 1, 2, 2], "w": 1})
    frame = frame.assign(a=[0, 0, 2, 2], b=[2, 0, 2, 0], c=[0, 2, 0, 2])
    design = SurveyDesign(frame, weights="w", replicates=["a", "b", "c"], replicate_type="brr")
    with pytest.warns(
        DataWarning, match=r"1 of 2 domains \(1\) have no estimate in some replicates"
    ):
        np.testing.assert_allclose(errors(design, "y", target="mean") ** 2, [2 / 3, 8 / 3])
    np.testing.assert_allclose(errors(design, "y") ** 2, [np.var([0, 2, 6]), np.var([28, 10, 18])])


@pytest.mark.parametrize("name", ["made jkn", "raking", "replicates of post-strata"])
def test_a_mean_in_one_cluster_has_no_error(name):
    with pytest.warns(DataWarning, match="62 of 62 domains .* lie in one cluster"):
        found = errors(DESIGNS[name][0](), by=["stratid", "psuid"], target="mean")
    assert np.isnan(found).all()


def test_clusters_show_in_given_replicates():
    made = stratified().as_replicates("jkn")
    columns = pd.DataFrame(sampling_of(made).weights()).T.add_prefix("jk")
    options = {"replicates": "^jk", "replicate_type": "jkn", "rscales": 0.5}
    design = SurveyDesign(people().join(columns), weights="w", **options)
    assert direct("pay", design).to_frame()["df"].item() == 31
    assert (direct("pay", design, by="stratid").to_frame()["df"] == 1).all()


def test_a_row_counts_if_any_replicate_weights_it():
    frame = people().assign(w=people()["w"].mask(people().index < 30, 0))
    frame.loc[:9, frame.columns.str.fullmatch(r"w\d+")] = np.nan
    with pytest.warns(DataWarning, match="Dropped 10 rows"):
        design = SurveyDesign(frame, weights="w", replicates=r"w\d", replicate_type="brr")
    totals = frame.filter(regex=r"w\d").mul(frame["pay"], axis=0).sum()
    np.testing.assert_allclose(errors(design, by=None), totals.std(ddof=0))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"replicates": "^w"}, "matches the main weight 'w' as well"),
        ({}, {"replicates": ["w", "w1"]}, "has the main weight 'w' as well"),
        ({}, {"replicates": "rep"}, "matches none of"),
        ({}, {"replicates": "w("}, "no valid pattern"),
        ({}, {"replicates": ["w1", "w13"]}, "no column 'w13'"),
        ({}, {"replicates": None}, "as_replicates"),
        ({}, {"weights": None}, "main weights too"),
        ({}, {"fpc": "psus"}, "no fpc="),
        ({}, {"replicate_type": None}, "Say how"),
        ({}, {"replicate_type": "fay"}, "needs rho="),
        ({}, {"replicate_type": "jkn"}, "needs scale= or rscales="),
        ({}, {"rho": 0.5}, "is for replicate_type='fay'"),
        ({}, {"scale": 0}, "positive number"),
        ({}, {"rscales": [1, 1]}, "each of the 12"),
        ({"w2": np.nan}, {}, "replicate weight 'w2' is missing"),
    ],
)
def test_bad_replicates(change, options, message):
    usual = {"weights": "w", "replicates": r"w\d", "replicate_type": "sdr"}
    with pytest.raises(InputError, match=message):
        SurveyDesign(people().assign(**change), **usual | options)


def test_factors_that_pass_for_weights_draw_a_warning():
    with pytest.warns(DataWarning, match="If they are factors"):
        SurveyDesign(
            people().assign(a=1, b=1), weights="w", replicates=["a", "b"], replicate_type="brr"
        )


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda d: d.as_replicates("jk1"), "Use 'jkn'"),
        (lambda d: d.as_replicates("jkn", replicates=9), "Leave out replicates="),
        (lambda d: d.as_replicates("jkn").as_replicates("jkn"), "already"),
        (lambda d: d.calibrate(MARGINS).calibrate(MARGINS), "already calibrated"),
        (lambda d: d.calibrate([RACES]), "dict of margins"),
        (lambda d: d.subset("age > 3"), "'age' is not defined"),
        (lambda d: d.subset("members"), "true or false"),
        (lambda d: d.subset("members > 9"), "No row meets"),
        (lambda d: d.subset((d.data["members"] > 1)[::-1]), "index of design.data"),
    ],
)
def test_bad_steps(step, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        step(stratified())


@pytest.mark.parametrize("name", ["sdr", "made jkn", "raking"])
def test_a_subset_is_a_domain(name):
    design, least = DESIGNS[name][0](), 2
    design.data["large"] = design.data["members"] >= least
    expected = errors(design, by=["large", "ward"])[5:]
    for condition in ("members >= @least", design.data["large"], design.data["large"].to_numpy()):
        part = pickle.loads(pickle.dumps(design.subset(condition)))
        np.testing.assert_allclose(errors(part), expected)


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
@pytest.mark.parametrize("name", ["subset of replicates", "made jkn", "subset of calibrated"])
def test_a_models_direct_columns_follow_the_design_and_are_saved(name, tmp_path):
    design = DESIGNS[name][0]()
    fit = sae_glmm("highlead ~ 1 | region", design, seed=1, draws=200)  # Some outcomes are missing.
    fit.save(tmp_path / "fit.saeglm")
    expected = direct("highlead", design, by="region").to_frame()[["estimate", "se"]]
    for each in (fit, load(tmp_path / "fit.saeglm")):
        found = each.estimate().to_frame()[["direct", "direct_se"]]
        np.testing.assert_allclose(found, expected, rtol=1e-10)
