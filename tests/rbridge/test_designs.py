"""Replicate and calibrated designs, and indicators, against live R; and R's own coming in."""

import numpy as np
import pytest

from saeglm import compare_with_r, direct, indicators
from saeglm.errors import InputError
from saeglm.rbridge import from_r
from saeglm.rbridge._compare import survey_centres_single_clusters
from tests.survey import references
from tests.survey.references import DESIGNS, LAEKEN, MARGINS, answer, given, lonely, stratified
from tests.survey.test_stored import STORED, figures, tables

RAKED = "rake(stratified(), list(~region, ~race), list(regions, races))"
ONLY_IN_R = [
    RAKED,
    f"subset({RAKED}, members > 1)",
    "met(postStratify(stratified(), ~region + highbp, cells), 'linear')",
    "calibrate(stratified(), ~members, c(14.5e6, 3.7e7), calfun = 'logit', bounds = c(0.3, 3))",
    "as.svrepdesign(stratified(), 'Fay', fay.rho = 0.5)",
    "as.svrepdesign(stratified(), 'subbootstrap', replicates = 20, compress = FALSE)",
]


@pytest.fixture(scope="module")
def in_r(r):
    return references.session(r)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_agree_with_survey_whichever_side_makes_them(in_r, name):
    build, code = DESIGNS[name]
    theirs = answer(in_r, name)
    np.testing.assert_allclose(figures(build()), theirs, rtol=1e-8)
    np.testing.assert_allclose(figures(in_r(code)), theirs, rtol=1e-8)


@pytest.mark.parametrize("name", LAEKEN)
def test_laeken_still_gives_its_stored_answers(in_r, name):
    np.testing.assert_allclose(answer(in_r, name), STORED[name], rtol=1e-10)


@pytest.mark.parametrize("code", ONLY_IN_R)
def test_designs_that_only_r_makes_convert(in_r, code):
    in_r(f"set.seed(1); design <- {code}")
    np.testing.assert_allclose(figures(in_r("design")), in_r("figures(design)"), rtol=1e-8)
    comparison = compare_with_r(direct("pay", in_r("design"), by="ward"))
    assert comparison.agrees, comparison


@pytest.mark.parametrize(
    "name", ["fay, mse", "made jkn", "linear", "raking", "post-strata", "subset of calibrated"]
)
def test_compare_with_r(in_r, name):
    design = DESIGNS[name][0]()
    gap = direct("pay", design, by="ward", target=indicators.PovertyGap(500), size="members")
    for estimates in (*tables(design), gap):
        comparison = compare_with_r(estimates)
        assert comparison.agrees, comparison
    gap._table["se"] *= 1.0001
    assert not compare_with_r(gap).agrees


@pytest.mark.parametrize("policy", ["certainty", "average", "adjust"])
def test_calibration_with_single_clusters(in_r, policy):
    if policy == "adjust" and not survey_centres_single_clusters():
        pytest.skip("this survey has the old 'adjust'; `make test-current-r` has the new")
    for estimates in tables(lonely(policy).calibrate(MARGINS)):
        assert compare_with_r(estimates).agrees


def test_calibrating_a_subset_that_has_lost_clusters(in_r):
    design = stratified().subset("psuid == 1 or stratid > 9").calibrate(MARGINS, "raking")
    assert compare_with_r(direct("pay", design, by="ward")).agrees


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
def test_replicates_in_which_a_domain_is_empty_are_left_out_as_in_r(in_r):
    in_r("set.seed(1); design <- as.svrepdesign(stratified(), 'BRR')")
    design = from_r(in_r("design")).subset("stratid < 3 and psuid == 1")
    comparison = compare_with_r(direct("pay", design, by="highbp"))
    assert comparison.agrees, comparison
    assert any("discarded" in note for note in comparison.notes)


def test_degrees_of_freedom_of_given_replicates_equal_rs(in_r):
    for code in ("sdr", "as.svrepdesign(stratified(), 'JKn')"):
        assert direct("pay", in_r(code)).to_frame()["df"].item() == in_r(f"degf({code})")[0]


def test_woodruffs_interval_from_rs_parts(in_r):
    theirs = in_r("""
        q <- laeken::weightedMedian(d$pay, d$w)
        margin <- qt(0.975, 31) * c(SE(svymean(~as.numeric(pay <= q), stratified())))
        limits <- laeken::weightedQuantile(d$pay, d$w, 0.5 + c(-1, 1) * margin)
        c(limits, diff(limits) / 2 / qt(0.975, 31))""")
    ours = direct("pay", stratified(), target="median").to_frame().iloc[0]
    np.testing.assert_allclose(ours[["lower", "upper", "se"]].astype(float), theirs, rtol=1e-8)


def test_what_r_cannot_do_is_refused_by_name(in_r):
    with pytest.raises(InputError, match=r"cannot check these estimates \(gini\)"):
        compare_with_r(direct("pay", given(), target="gini"))
    with pytest.raises(InputError, match="calibrated in R"):
        from_r(in_r(RAKED)).as_replicates("jkn")
