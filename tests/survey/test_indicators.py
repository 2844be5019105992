"""Direct estimates of poverty and inequality. Run the slow test with -s to see its figures."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, EstimateSet, SurveyDesign, datasets, direct, fay_herriot, sae_glmm
from saeglm.errors import DataWarning, InputError
from saeglm.indicators import (
    Custom,
    Gini,
    HeadCount,
    PovertyGap,
    PovertySeverity,
    Quantile,
    QuintileShare,
    Relative,
    Theil,
    standard,
)
from tests.survey.references import MARGINS, given, people, stratified

MEAN = Custom(lambda y, w: y @ w / w.sum(), "own")
RELATIVE = [kind(Relative()) for kind in (HeadCount, PovertyGap, PovertySeverity)]
ROLES = {"weights": "w", "strata": "stratid", "cluster": "psuid"}


def test_poverty_at_a_known_line_is_the_mean_of_a_column():
    frame = people().assign(line=300 + 50 * people()["region"])
    short = (1 - frame["pay"] / frame["line"]).clip(lower=0)
    design = SurveyDesign(frame.assign(a=short > 0, b=short, c=short**2), **ROLES)
    targets = [kind("line") for kind in (HeadCount, PovertyGap, PovertySeverity)]
    found = direct("pay", design, by="ward", target=targets)
    expected = direct(["a", "b", "c"], design, by="ward")
    assert isinstance(found, EstimateSet)
    assert list(expected) == ["a", "b", "c"]
    assert found["poverty_gap"].details["Line"] == "the column 'line'"
    columns = ["estimate", "se", "deff"]
    np.testing.assert_allclose(found.to_frame()[columns], expected.to_frame()[columns])
    pd.testing.assert_frame_equal(found["head_count"].to_frame(), expected["a"].to_frame())


@pytest.mark.parametrize("calibrated", [False, True])
def test_households_with_sizes_are_their_members(calibrated):
    households = (
        stratified().calibrate(MARGINS).as_replicates("jkn") if calibrated else stratified()
    )
    targets = [
        "mean",
        "total",
        *RELATIVE[1:],
        Quantile(0.3),
        Gini(),
        Theil(),
        QuintileShare(),
        MEAN,
    ]
    found = direct("pay", households, by="ward", target=targets, size="members").to_frame()
    data = households.data
    members = SurveyDesign(
        data.loc[data.index.repeat(data["members"])], **ROLES | {"weights": households.weights}
    )
    expected = direct("pay", members, by="ward", target=targets).to_frame()
    np.testing.assert_allclose(found[["estimate", "N"]], expected[["estimate", "N"]])
    if not calibrated:  # A relative line's bandwidth follows the number of rows.
        fixed = ~found.index.isin([each.key for each in RELATIVE], level=0)
        np.testing.assert_allclose(found["se"][fixed], expected["se"][fixed])


@pytest.mark.parametrize("calibrated", [False, True])
def test_linearised_errors_are_the_bootstraps_in_a_large_sample(calibrated):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ward": np.arange(6000) % 2, "w": rng.uniform(1, 2, 6000)})
    frame["x"] = rng.normal(frame["ward"])
    design = SurveyDesign(frame.assign(y=np.exp(rng.normal(frame["x"] / 2, 0.3))), weights="w")
    if calibrated:
        design = design.calibrate({"ward": {0: 4500, 1: 4500}, "x": 4500})
    targets = [*RELATIVE, Gini(), Theil(), QuintileShare()]
    errors = [
        direct("y", each, by="ward", target=targets).to_frame()["se"]
        for each in (design, design.as_replicates("bootstrap", replicates=300, seed=1))
    ]
    # Three times the 4% error of 300 replicates, and as much again where a figure jumps.
    np.testing.assert_allclose(*errors, rtol=3 * np.hypot(0.04, 0.04))


def test_an_estimated_line_changes_the_error():
    """At the median itself, half of the whole population is poor in every sample."""
    frame = pd.DataFrame({"y": np.random.default_rng(0).lognormal(size=2000)})
    targets = [HeadCount(Relative(1)), HeadCount(frame["y"].median(), name="known")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        found = direct("y", SurveyDesign(frame), target=targets).to_frame()["se"].to_numpy()
    np.testing.assert_allclose(found, [0, 0.5 / np.sqrt(1999)], atol=1e-9)


def test_a_jackknife_takes_the_tangent_of_a_figure_that_jumps():
    targets = [RELATIVE[0], QuintileShare()]
    linearised, jackknife = (
        direct("pay", design, by="ward", target=targets).to_frame()["se"]
        for design in (stratified(), stratified().as_replicates("jkn"))
    )
    np.testing.assert_allclose(jackknife, linearised, rtol=1e-10)


def test_a_users_function_takes_its_error_from_replicates():
    found = direct("pay", given(), by="ward", target=["mean", MEAN]).to_frame()
    np.testing.assert_allclose(*(found.loc[key, ["estimate", "se"]] for key in ("mean", "own")))
    made = stratified().as_replicates("bootstrap", replicates=200, seed=0)
    own, mean = direct("pay", stratified(), target=MEAN), direct("pay", made)
    assert own.to_frame()["se"].item() == pytest.approx(mean.to_frame()["se"].item())


def test_a_quintile_shares_upper_limit_allows_for_unequal_fifths():
    design = SurveyDesign(pd.DataFrame({"y": [1, 2, 3, 4, 5, 6, 7]}))
    found = direct("y", design, target="quintile_share").to_frame().iloc[0]
    assert found["estimate"] == pytest.approx(7 / (1 + 2))
    exact = (7 + 0.4 * 6) / (1 + 0.4 * 2)
    assert found["lower"] * found["upper"] == pytest.approx(found["estimate"] * exact)


def test_a_quantile_within_a_large_heap_has_an_error():
    y = np.random.default_rng(0).uniform(0, 100, 20_000)
    design = SurveyDesign(pd.DataFrame({"exact": y, "heaped": y.round(-1)}))
    found = direct(["exact", "heaped"], design, target="median").to_frame()
    assert (found["lower"] < found["estimate"]).all()
    # One or two steps of 10, over up to twice the heap, give the true slope within a factor of two.
    assert 0.5 < found["se"].iloc[1] / (100 * 0.5 / np.sqrt(20_000)) < 2


@pytest.mark.filterwarnings("ignore:Left out 3 rows")
def test_rows_with_no_domain_count_only_in_the_median():
    frame = pd.DataFrame({"ward": [1, 1, 1, 1, None, None, None], "y": [1, 2, 3, 4, 5, 6, 7]})
    design = SurveyDesign(frame.assign(said=["yes", "no", "no", "no", "?", "?", "?"]))
    assert direct("said", design, by="ward").to_frame()["estimate"].item() == 0.25
    poor = direct("y", design, by="ward", target=HeadCount(Relative(1)))
    assert poor.to_frame()["estimate"].item() == 0.75


def test_expressions_and_two_lists():
    frame = people().assign(rich=people()["pay"] > 900)
    design = SurveyDesign(frame, **ROLES)
    found = direct(["rich", "I(pay > 900)"], design, by="ward", target=["mean", "total"])
    assert list(found)[:3] == ["rich:mean", "rich:total", "I(pay > 900):mean"]
    pd.testing.assert_frame_equal(
        found["rich:total"].to_frame(), found["I(pay > 900):total"].to_frame()
    )
    with pytest.warns(DataWarning, match=f"'zinc' {frame['zinc'].isna().sum()}"):
        low = direct("zinc < 80", design).to_frame()
    assert low["n"].item() == frame["zinc"].count()


def test_awkward_domains_are_named_in_one_warning():
    y = [[-5, 20, 30, 45, 50], [20, 20, 20, 20, 20], [7]]
    frame = pd.DataFrame(
        {"y": np.concatenate(y), "ward": np.repeat(["loss", "flat", "one"], [5, 5, 1])}
    )
    targets = [PovertyGap(10), *RELATIVE[:1], "median", "gini", "theil", "quintile_share"]
    with pytest.warns(DataWarning) as caught:
        found = direct("y", SurveyDesign(frame), by="ward", target=targets).to_frame()
    (message,) = [str(each.message) for each in caught]
    assert "For 'theil', 1 of 3 domains ('loss') have a negative outcome" in message
    assert "('flat') show no variation" in message
    assert found.xs("one", level="ward")[["se", "lower", "upper"]].isna().all().all()
    flat = found.xs("flat", level="ward")
    assert flat.loc[["median", "gini", "theil"], "upper"].isna().all()
    np.testing.assert_allclose(flat.loc[["poverty_gap", "head_count"], "upper"], 1 - 0.025**0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": HeadCount("lines")}, "no column 'lines'"),
        ({"target": HeadCount("ward")}, "The line 'ward' must be positive"),
        ({"size": "ward"}, "The size 'ward' must be positive"),
        ({"target": "gini", "denominator": "members"}, "has no gini"),
        ({"target": "gini", "interval": "woodruff"}, "for a quantile. Use interval='log'"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(InputError, match=message):
        direct("pay", stratified(), **options)


def test_indicators_feed_fay_herriot_and_benchmarking():
    design, targets = given(), [HeadCount(600), Gini()]
    tables = direct("pay", design, by=["region", "ward"], target=targets)
    with pytest.raises(InputError, match="Index the set"):
        fay_herriot("pay ~ 1", tables)
    areas = fay_herriot("head_count ~ 1", tables["head_count"], transform="arcsine", seed=1)
    controls = direct("pay", design, by="region", target=targets[0])
    sizes = tables["head_count"].to_frame()["N"]
    found = areas.estimate().benchmark(controls, weights=sizes).to_frame()["estimate"]
    means = (found * sizes).groupby("region").sum() / sizes.groupby("region").sum()
    np.testing.assert_allclose(means, controls.to_frame()["estimate"])
    with pytest.raises(InputError, match="same line"):
        areas.estimate().benchmark(direct("pay", design, target=HeadCount(500)), weights=sizes)
    with pytest.raises(InputError, match="gini is not an average"):
        fay_herriot("pay ~ 1", tables["gini"], seed=1).estimate(by="region", weights=sizes)


@pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")
def test_a_models_table_has_the_direct_estimates_of_people():
    frame = people().assign(line=300 + 50 * people()["region"])
    design = SurveyDesign(frame, weights="w", replicates=r"w\d+", replicate_type="sdr")
    fit = sae_glmm("np.log(pay) ~ 1 | ward", design, family="gaussian", seed=1, draws=200)
    targets = [*standard(Relative())[:6], PovertySeverity("line"), MEAN]
    census = Census(frame[["ward", "members", "line"]], size="members", includes_sample=False)
    found = fit.estimate(census, target=targets).to_frame()[["direct", "direct_se"]]
    expected = direct("pay", design, by="ward", target=targets, size="members").to_frame()
    np.testing.assert_allclose(found, expected[["estimate", "se"]], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
def test_coverage_on_a_real_population():
    """States, in samples that are drawn with replacement and with chances related to income."""
    workers = datasets.load_census2000()
    line = 0.6 * workers["weekly_income"].median()
    targets = [HeadCount(line), HeadCount(Relative(), name="relative"), PovertyGap(line)]
    targets += [PovertySeverity(line), *map(Quantile, (0.1, 0.5, 0.9))]
    targets += ["mean", Gini(), QuintileShare(), Theil()]
    options = {"by": "state", "target": targets}
    truth = direct("weekly_income", SurveyDesign(workers), **options).to_frame()["estimate"]
    chance = 1 + (workers["educ"] > 12).to_numpy()
    rng, found = np.random.default_rng(1), []
    for sample in range(200):
        rows = rng.choice(len(workers), 5900, p=chance / chance.sum())
        design = SurveyDesign(workers.assign(w=1 / chance).iloc[rows], weights="w")
        table = direct("weekly_income", design, **options).to_frame().dropna(subset="lower")
        true = truth[table.index]
        covered = (table["lower"] <= true) & (true <= table["upper"])
        size = pd.cut(table["n"], [0, 29, 99, np.inf], labels=["under 30", "30 to 99", "100 on"])
        found.append(pd.DataFrame({"covered": covered, "size": size, "sample": sample}))
    groups = pd.concat(found).groupby(["indicator", "size", "sample"], observed=True)["covered"]
    by_sample = groups.mean().groupby(["indicator", "size"], observed=True)
    coverage, error = by_sample.mean().unstack(), by_sample.sem().unstack()
    print(f"\n{(100 * coverage).round(1)}\nMonte Carlo error up to {100 * error.max().max():.1f}")
    print("Missing intervals:", 1 - groups.size().groupby("indicator").sum() / (200 * 51))
    sound = ["head_count", "relative", "poverty_gap", "median"]
    assert (coverage.loc[sound, "100 on"] > 0.95 - 3 * error.loc[sound, "100 on"]).all()
