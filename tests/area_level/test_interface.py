"""What a user of `fay_herriot` meets: inputs, results, storage and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saeglm
from saeglm import SurveyDesign, direct, fay_herriot, priors
from saeglm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    ModelError,
    SaeglmError,
)

METHODS = ["reml", "ml", "moments", "prasad-rao", "hb", "gibbs"]


def fit(frame, formula="y ~ x", **options):
    return fay_herriot(formula, frame, **{"vardir": "v", "area": "ward", "seed": 1} | options)


def table(frame, formula="y ~ x", **options):
    return fit(frame, formula, **options).estimate().to_frame()


@pytest.fixture
def survey(areas):
    rng = np.random.default_rng(4)
    people = areas.loc[areas.index.repeat(areas["n"])].reset_index(drop=True)
    people = people.assign(poor=rng.random(len(people)) < people["y"], w=1 + people.index % 3)
    return SurveyDesign(people, weights="w")


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_units_change_nothing(areas, method):
    expected = table(areas, method=method)
    shuffled = areas.sample(frac=1, random_state=0)
    found = table(shuffled, method=method)
    assert found.index.tolist() == shuffled["ward"].tolist()
    assert_frame_equal(found.sort_index(), expected)
    for factor in (1e-6, 1e6):
        scaled = areas.assign(y=areas["y"] * factor, v=areas["v"] * factor**2, x=areas["x"] + 2020)
        columns = ["estimate", "se", "lower"]
        assert_allclose(
            table(scaled, method=method)[columns] / factor, expected[columns], rtol=1e-6
        )


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_or_pickled_fit_is_the_same(areas, method, tmp_path):
    options = {"prior": priors.HalfStudentT(), "coef_prior": {"x": priors.Normal()}}
    options = options if method in ("hb", "gibbs") else {}
    original = fit(areas, method=method, transform="logit", smooth=True, sample_size="n", **options)
    original.save(tmp_path / "fit.saeglm", keep="region")
    for copy in saeglm.load(tmp_path / "fit.saeglm"), pickle.loads(pickle.dumps(original)):
        assert str(copy.summary()) == str(original.summary())
        assert_frame_equal(copy.estimate().to_frame(), original.estimate().to_frame())
        assert "region" in copy.model.data


def test_loading_needs_a_formulas_own_function(areas, tmp_path):
    def cube(x):
        return x**3

    original = fay_herriot("y ~ cube(x)", areas, vardir="v")
    original.save(tmp_path / "fit")
    with pytest.raises(InputError, match="context="):
        saeglm.load(tmp_path / "fit")
    assert_allclose(saeglm.load(tmp_path / "fit", context={"cube": cube}).params, original.params)


def test_an_area_with_no_direct_estimate_is_synthetic(areas):
    found = fit(areas)
    last = found.estimate().to_frame().loc[30]
    x = np.array([1, areas["x"].iloc[-1]])
    assert not last["sampled"]
    assert last["estimate"] == pytest.approx(x @ found.params)
    assert last["se"] ** 2 == pytest.approx(found.vcomp["ward"] + x @ found.cov_params() @ x)
    assert (found.nobs, found.shrinkage[30]) == (27, 1)


def test_shrinkage_fitted_values_and_prediction(areas):
    areas = areas.iloc[::-1]
    found, indexed = fit(areas), areas.set_index("ward").dropna()
    synthetic = found.predict(indexed[["x"]].reset_index(drop=True)).to_numpy()
    shrinkage = found.shrinkage[indexed.index]
    assert_allclose(shrinkage, indexed["v"] / (indexed["v"] + found.vcomp["ward"]))
    assert_allclose(found.fittedvalues, shrinkage * synthetic + (1 - shrinkage) * indexed["y"])
    assert_allclose(found.fittedvalues + found.resid, indexed["y"])
    assert_allclose(found.predict(areas), found.estimate().to_frame()["estimate"])
    assert_allclose(found.predict(), found.predict(areas.set_index("ward")))


def test_an_offset_is_a_shift(areas):
    shifted = table(areas.assign(y=areas["y"] + areas["region"]), "y ~ x + offset(region)")
    assert_allclose(shifted["estimate"] - areas["region"].values, table(areas)["estimate"])


def test_draws_have_the_mse_and_share_the_coefficients(areas):
    found = fit(areas.assign(x=np.r_[areas["x"][:28], 9, 9]))
    estimates = found.estimate()
    assert_allclose(estimates.draws.std(), estimates.to_frame()["se"], rtol=4.5 / np.sqrt(4000))
    shared = 1 - found.vcomp["ward"] / estimates.to_frame()["se"][30] ** 2
    assert estimates.draws[29].corr(estimates.draws[30]) == pytest.approx(shared, abs=0.05)


@pytest.mark.parametrize("method", METHODS[:4])
def test_no_variation_between_areas_is_singular(areas, method):
    areas = areas.assign(v=areas["v"] * 100)
    found = fit(areas, method=method)
    known = areas.dropna()
    assert found.is_singular
    assert found.converged
    assert_allclose(found.params[::-1], np.polyfit(known["x"], known["y"], 1, w=known["v"] ** -0.5))
    assert (found.estimate().to_frame().eval("upper - lower") > 0.1).all()


def test_the_output_of_direct_goes_in_as_it_is(areas, survey):
    estimates = direct("poor", survey, by="ward")
    covariates = areas[["ward", "x"]].assign(ward=areas["ward"].map("{:03d}".format), n=5, poor=9)
    found = fay_herriot(
        "poor ~ x", estimates, covariates=covariates, transform="logit", smooth=False
    )
    found = found.estimate().to_frame()
    joined = areas[["ward", "x"]].join(estimates.to_frame(), on="ward")
    expected = table(joined, "estimate ~ x", vardir=None, se="se", transform="logit")
    assert found.index[0] == "001"
    assert found["n"].tolist() == areas["n"].tolist()
    assert_allclose(
        found[["estimate", "se", "direct_se"]], expected[["estimate", "se", "direct_se"]]
    )


def test_totals_stay_totals_and_benchmark(areas, survey):
    totals = direct("poor", survey, by=["region", "ward"], target="total")
    estimates = fay_herriot("estimate ~ n + x", totals, covariates=areas).estimate()
    assert estimates.to_frame().index.names == ["region", "ward"]
    assert estimates.benchmark(3000.0).to_frame()["estimate"].sum() == pytest.approx(3000)
    means = fit(areas.assign(people=range(30)), population_size="people").estimate().benchmark(0.4)
    assert np.average(means.to_frame()["estimate"], weights=range(30)) == pytest.approx(0.4)


def test_joining_reports_what_does_not_match(areas, survey):
    estimates = direct("poor", survey, by="ward")
    with pytest.warns(DataWarning, match="2 of the 27 'ward' codes.*left out"):
        assert fay_herriot("poor ~ x", estimates, covariates=areas[2:]).nobs == 25
    with pytest.raises(InputError, match="No 'ward' code"):
        fay_herriot("poor ~ x", estimates, covariates=areas.assign(ward=areas["ward"] + 100))
    with pytest.raises(InputError, match="direct estimates of 'poor', not of 'y'"):
        fay_herriot("y ~ x", estimates, covariates=areas)
    with pytest.raises(InputError, match="come from a model"):
        fay_herriot("estimate ~ 1", fit(areas).estimate())


def test_proportions_that_leave_their_range_are_pointed_out(areas, survey):
    covariates = areas.assign(x=np.r_[areas["x"][:29], -9])
    found = fay_herriot("poor ~ x", direct("poor", survey, by="ward"), covariates=covariates)
    with pytest.warns(ApproximationWarning, match=r"\(30\).*arcsine"):
        found.estimate()


@pytest.mark.parametrize("variance", [0.0, 1e-34, np.nan])
def test_a_zero_variance_is_never_taken_as_exact(areas, variance):
    areas["v"] = 0.2 / areas["n"].where(areas["n"] > 0)
    expected = table(areas)
    areas.loc[4, "v"] = variance
    with pytest.raises(InputError, match=r"zero or missing in 1 of 27 areas \(5\).*sample_size="):
        fit(areas)
    with pytest.warns(DataWarning, match=r"\(5\).*n\^-1.00"):
        assert_allclose(table(areas, sample_size="n")["se"], expected["se"])


def test_arcsine_takes_proportions_of_zero(areas):
    areas.loc[0, ["y", "v"]] = 0
    with pytest.raises(InputError, match="use transform='arcsine'"):
        fit(areas, transform="logit", sample_size="n")
    with pytest.warns(DataWarning, match="replaced"):
        found = fit(areas, transform="arcsine", sample_size="n")
    assert found.sampling_variance[1] == pytest.approx(1 / (4 * areas["n"][0]))
    assert found.estimate().to_frame().loc[1, "estimate"] > 0


def test_smoothing_recovers_the_variances_of_a_rare_outcome():
    rng = np.random.default_rng(5)
    n = rng.integers(5, 60, 20_000)
    y = rng.binomial(n, 0.05) / n  # zero in over a quarter of the areas
    frame = pd.DataFrame({"y": y, "v": y * (1 - y) / (n - 1), "n": n})
    found = fay_herriot("y ~ 1", frame, vardir="v", sample_size="n", smooth=True)
    assert_allclose(found.sampling_variance, 0.05 * 0.95 / n, rtol=0.07)  # 4 sd at n = 5
    assert "All sampling variances were replaced" in str(found.summary())
    assert found.estimate().draws is None


@pytest.mark.parametrize("method", ["hb", "gibbs"])
def test_an_unstable_mean_on_the_log_scale_becomes_the_median(areas, method):
    few = areas.iloc[[*range(7), 29]].assign(y=lambda a: np.exp(a["y"] * 8))
    with pytest.warns(ApproximationWarning, match=r"unstable in 1 area\(s\) \(30\)"):
        found = table(few, method=method, transform="log").loc[30]
    assert found["estimate"] == found["median"]
    assert 0 < found["se"] < found["upper"]


def test_predictive_check_finds_a_region_left_out(areas):
    areas = areas.assign(y=areas["y"] + 0.3 * areas["region"]).sample(frac=1, random_state=0)
    without, within = (
        fit(areas, formula, method="hb").posterior_predictive_check(by="region")
        for formula in ("y ~ x", "y ~ x + C(region)")
    )
    assert without.loc[("region", "dispersion"), "flagged"]
    assert not within["flagged"].any()


def test_prior_sensitivity(areas):
    found = fit(areas, method="hb")
    assert found.prior_sensitivity()["max_shift"].between(0, 0.3).all()
    moves = found.prior_sensitivity(priors={"tight": priors.InverseGamma(100, 0.001)})
    assert moves.loc["tight", "max_shift"] > 1


def test_a_prior_far_from_the_data_is_still_integrated(areas):
    found = fit(areas, method="hb", prior=priors.InverseGamma(3, 1e30))
    assert found.vcomp["ward"] == pytest.approx(1e30 / (3 + 25 / 2 - 1))


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_expanded_form_mixes_whether_direct_estimates_are_precise_or_not(areas, factor):
    found = fit(areas.assign(v=areas["v"] * factor), method="gibbs")
    assert found.diagnostics["ess"].min() > 2000


def test_short_chains_warn(areas):
    with pytest.warns(ConvergenceWarning, match="method='hb'"):
        assert not fit(areas, method="gibbs", draws=30).converged


def test_too_few_areas_for_a_flat_prior(areas):
    with pytest.raises(ModelError, match=r"needs 6.*HalfStudentT"):
        fit(areas[:5], method="hb")
    assert fit(areas[:6], method="hb").converged
    assert fit(areas[:3], method="hb", prior=priors.HalfStudentT()).converged


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"vardir": None}, "vardir=.*se="),
        ({}, {"se": "v"}, "not both"),
        ({}, {"vardir": "vv"}, "Did you mean 'v'"),
        ({}, {"vardir": np.ones(30)}, "name of a column"),
        ({}, {"method": "relm"}, "Did you mean 'reml'"),
        ({}, {"transform": "arcsin"}, "Did you mean 'arcsine'"),
        ({}, {"transfrom": "log"}, "Did you mean 'transform'"),
        ({}, {"prior": priors.FlatSD()}, "belongs to method='hb', 'gibbs'"),
        ({}, {"method": "gibbs", "form": "centered"}, "Did you mean 'centred'"),
        ({}, {"method": "gibbs", "draws": 10**10}, "GB"),
        ({}, {"method": "hb", "draws": 10**10}, "GB"),
        ({}, {"method": "hb", "draws": 0}, "at least 2"),
        ({}, {"smooth": True}, "sample_size="),
        ({}, {"formula": "np.log(y) ~ x"}, "transform='log'"),
        ({}, {"formula": "y ~ x | sar(ward)"}, "neighbours="),
        ({"v": -1}, {}, "'v' is negative in 27"),
        ({"v": np.inf}, {}, "infinite"),
        ({"v": 0}, {"sample_size": "n"}, "too few to smooth"),
        ({"n": 0}, {"sample_size": "n"}, "'n' is not positive"),
        ({"x": np.nan}, {}, "'x' is missing in 30"),
        ({"y": np.nan}, {}, r"Only 0 area\(s\)"),
        ({"y": 0.5, "v": 1}, {}, "constant"),
        ({"y": lambda a: a["y"] * 100}, {"transform": "arcsine"}, "divide by 100"),
        ({"ward": 1}, {}, "one row for each area.*repeats 1"),
        ({"z": np.arange(30) > 27}, {"formula": "y ~ z"}, "redundant.*with a direct estimate"),
    ],
)
def test_refusals(areas, change, options, message):
    with pytest.raises(SaeglmError, match=message):
        fit(areas.assign(**change), **options)
