"""compare_with_r on Fay-Herriot fits and direct estimates, and R's designs coming in."""

import numpy as np
import pytest

from saeglm import SurveyDesign, compare_with_r, datasets, direct, fay_herriot, priors, sae_glmm
from saeglm.errors import InputError
from saeglm.rbridge import from_r
from saeglm.rbridge._compare import survey_centres_single_clusters

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")]


@pytest.fixture(scope="module")
def api(r):
    """Evaluates R code with the survey package's school samples at hand."""
    r("""api <- new.env(parent = asNamespace("survey"))
         data(api, package = "survey", envir = api)
         evalq(strat <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
               api)""")
    return lambda code: r(f"evalq({code}, api)")


def milk_fit(**options):
    milk = datasets.load_milk().sample(frac=1, random_state=0)
    milk.loc[milk["small_area"] == 7, "direct_est"] = np.nan
    formula = "direct_est ~ C(major_area)"
    return fay_herriot(formula, milk, se="std_error", area="small_area", seed=1, **options)


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("method", ["reml", "ml", "moments", "prasad-rao", "hb"])
def test_fay_herriot_agrees_with_metafor(method, transform):
    comparison = compare_with_r(milk_fit(method=method, transform=transform))
    table = comparison.to_frame()
    assert comparison.agrees, comparison
    assert ("like_for_like" in table) == (method == "hb")
    assert set(table["R"]["small_area effect"].index) == {str(k) for k in range(1, 44) if k != 7}


@pytest.mark.parametrize("options", [{"method": "hb", "prior": priors.InverseGamma(5, 1)}, {}])
def test_fay_herriot_agrees_with_jags(options):
    comparison = compare_with_r(milk_fit(**options), "jags", draws=3000)
    assert comparison.agrees, comparison


@pytest.mark.parametrize(
    "design",
    [
        "strat",
        "svydesign(~dnum, weights = ~pw, data = apiclus1)",
        "svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2)",
        "svydesign(~dnum, strata = ~stype, weights = ~pw, data = apistrat, nest = TRUE)",
        "svydesign(~I(dnum %/% 50), probs = ~I(1 / pw), data = apiclus1)",
        "svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~ifelse(stype == 'E', Inf, fpc), data = apistrat)",  # noqa: E501
    ],
)
@pytest.mark.parametrize(("target", "function"), [("mean", "svymean"), ("total", "svytotal")])
def test_an_r_design_gives_rs_own_estimates(api, design, target, function):
    estimates = direct("api00", api(design), by="awards", target=target)
    theirs = from_r(api(f"as.data.frame(svyby(~api00, ~awards, {design}, {function}))"))
    np.testing.assert_allclose(estimates.to_frame()[["estimate", "se"]], theirs.iloc[:, 1:], 1e-8)
    comparison = compare_with_r(estimates)
    assert comparison.agrees, comparison


@pytest.mark.parametrize("policy", ["adjust", "average", "certainty"])
def test_missing_outcomes_and_single_clusters_carry_over(r, policy):
    people = datasets.load_nhanes2().query("not (stratid == 1 and psuid == 2)")
    design = SurveyDesign(
        people, weights="finalwgt", strata="stratid", cluster="psuid", single_cluster=policy
    )
    for by in (None, ["region", "race"]):
        comparison = compare_with_r(direct("zinc", design, by=by))
        assert comparison.agrees, comparison
    assert r("getOption('survey.lonely.psu')")[0] == "fail"


def test_an_older_meaning_of_adjust_is_named():
    people = datasets.load_nhanes2().query("not (stratid == 1 and psuid == 2)")
    design = SurveyDesign(
        people, weights="finalwgt", strata="stratid", cluster="psuid", single_cluster="adjust"
    )
    comparison = compare_with_r(direct("highbp", design, by="race", target="total"))
    assert comparison.agrees == survey_centres_single_clusters()
    assert comparison.agrees != any("Update survey" in note for note in comparison.notes)


def test_a_last_stage_without_a_correction_and_a_domain_in_one_cluster(api):
    schools = from_r(api("apiclus2"))
    design = SurveyDesign(
        schools, weights="pw", cluster=["dnum", "snum"], fpc="fpc1", single_cluster="certainty"
    )
    assert compare_with_r(direct("api00", design, by="stype")).agrees
    design = SurveyDesign(schools, weights="pw", cluster="dnum")
    comparison = compare_with_r(direct("api00", design, by="dnum"))
    assert comparison.agrees, comparison
    assert "we give none" in comparison.notes[0]


def test_a_wrong_direct_estimate_is_flagged(api):
    estimates = direct("api00", api("strat"), by="awards")
    estimates._table["se"] *= 1.0001
    assert not compare_with_r(estimates).agrees


def test_sae_glmm_takes_an_r_design(api):
    options = {"family": "gaussian", "method": "ml"}
    design = "svydesign(~dnum, weights = ~pw, data = apiclus2)"
    fit = sae_glmm("api00 ~ ell | dnum", api(design), **options)
    ours = SurveyDesign(api("apiclus2"), weights="pw", cluster="dnum")
    same = sae_glmm("api00 ~ ell | dnum", ours, **options)
    np.testing.assert_allclose(fit.params, same.params, rtol=1e-6)
    assert from_r(api(design)).cluster == ("dnum",)


@pytest.mark.parametrize(
    ("design", "name"),
    [
        ("calibrate(strat, ~1, 6194, sparse = TRUE)", "sparse="),
        ("twophase(list(~1, ~1), subset = ~I(ell > 9), data = apisrs)", "two-phase"),
        ("svydesign(~1, fpc = ~I(1 / pw), data = apisrs, pps = 'brewer')", "pps="),
        ("subset(strat, ell > 9)", "subset"),
        ("svydesign(~dnum + snum, strata = ~I(dnum > 0) + stype, fpc = ~fpc1 + fpc2, data = apiclus2, nest = TRUE)", "below the first stage"),  # noqa: E501
    ],
)  # fmt: skip
def test_designs_that_we_cannot_hold_are_refused_by_name(api, design, name):
    with pytest.raises(InputError, match=name):
        direct("api00", api(design))
