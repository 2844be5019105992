"""`direct` against R's survey package, live."""

import numpy as np
import pandas as pd
import pytest

from saeglm import compare_with_r, datasets, load, sae_glmm
from saeglm.rbridge._compare import survey_centres_single_clusters
from saeglm.survey.design import SurveyDesign
from saeglm.survey.direct_estimates import direct

pytestmark = pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")

SLOW = pytest.mark.slow
POLICIES = ["certainty", "remove", "adjust", "average"]
API = {
    "apistrat": {"weights": "pw", "strata": "stype", "fpc": ["fpc"]},
    "apiclus1": {"weights": "pw", "cluster": ["dnum"], "fpc": ["fpc"]},
    "apiclus2": {"cluster": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]},
}
NHANES = {"weights": "finalwgt", "strata": "stratid", "cluster": ["psuid"]}


@pytest.fixture
def survey(r, tmp_path):
    """Builds one design on both sides. R's is called `design` there."""
    r("suppressMessages(library(survey))")

    def build(frame, policy="fail", **columns):
        frame.to_csv(tmp_path / "survey.csv", index=False, float_format="%.17g")
        r.assign("path", str(tmp_path / "survey.csv"))
        terms = {k: "~" + "+".join([v] if isinstance(v, str) else v) for k, v in columns.items()}
        terms["ids"] = terms.pop("cluster", "~1")
        arguments = ", ".join(f"{name} = {term}" for name, term in terms.items())
        r(f"options(survey.lonely.psu = '{policy}')")
        r(f"design <- svydesign({arguments}, data = read.csv(path), nest = TRUE)")
        return SurveyDesign(frame, single_cluster=policy, **columns)

    yield build
    r("options(survey.lonely.psu = 'fail')")


def api(r, name):
    r("data(api, package = 'survey')")
    numeric = ["api00", "enroll", "pw", "dnum", "snum", "cnum", "fpc", "fpc1", "fpc2"]
    present = set(r(f"names({name})"))
    frame = pd.DataFrame({c: list(r(f"as.numeric({name}${c})")) for c in numeric if c in present})
    frame["stype"] = list(r(f"as.character({name}$stype)"))
    frame["award"] = list(r(f"as.numeric({name}$awards == 'Yes')"))
    return frame


def assert_equals_svyby(r, design, y, by, target, deff=True):
    # A mean's clusters sum to zero at the first stage, so only there do old versions agree.
    is_centred = target == "total" or len(design.fpc) > 1
    is_single = ((design._sampling.drawn == 1) & (design._sampling.fraction < 1)).any()
    has_changed = design.single_cluster == "adjust" and is_single and is_centred
    if has_changed and not survey_centres_single_clusters():
        pytest.skip("this survey has the old 'adjust'; `make test-current-r` has the new")
    extra = ", deff = 'replace'" if deff else ""
    r(f"found <- svyby(~{y}, ~{by}, design, svy{target}, na.rm = TRUE{extra})")
    estimate, se = np.array(r("found[[2]]")), np.array(r("found[[3]]"))
    ours = direct(y, design, by=by, target=target).to_frame()
    known = ours["n"].to_numpy() > 0
    np.testing.assert_allclose(ours["estimate"][known], estimate[known], rtol=1e-10)
    # Where R has a zero, up to rounding, for a variance that cannot be estimated, we have none.
    real = known & (se > 1e-10 * np.abs(estimate))
    assert real.any()
    np.testing.assert_allclose(ours["se"][real], se[real], rtol=1e-10)
    assert not (ours["se"][~real] > 0).any()
    if deff:
        np.testing.assert_allclose(ours["deff"], np.array(r("found[[4]]")), rtol=1e-9)


@pytest.mark.parametrize("policy", ["fail", *POLICIES])
@pytest.mark.parametrize("name", API)
def test_api(r, survey, name, policy):
    design = survey(api(r, name), policy, **API[name])
    assert_equals_svyby(r, design, "api00", "stype", "mean")
    assert_equals_svyby(r, design, "enroll", "stype", "total")  # missing in six rows of apiclus2


@pytest.mark.parametrize("policy", ["fail", *(pytest.param(p, marks=SLOW) for p in POLICIES)])
@pytest.mark.parametrize("name", API)
def test_api_by_county(r, survey, name, policy):
    design = survey(api(r, name), policy, **API[name])
    # R's design effect fails for a county of one school.
    assert_equals_svyby(r, design, "award", "cnum", "mean", deff=False)


@pytest.mark.parametrize("policy", ["fail", *POLICIES])
def test_nhanes_with_single_clusters(r, survey, policy):
    frame = datasets.load_nhanes2()
    if policy != "fail":
        frame = frame[~(frame["stratid"].isin([1, 2, 11, 30]) & (frame["psuid"] == 2))]
    design = survey(frame, policy, **NHANES)
    for y, by, target in [
        ("highbp", "region", "mean"),
        ("zinc", "race", "mean"),
        ("diabetes", "race", "total"),
    ]:
        assert_equals_svyby(r, design, y, by, target)


@pytest.mark.parametrize(
    "policy", ["adjust", *(pytest.param(p, marks=SLOW) for p in ("certainty", "remove"))]
)
def test_three_stratified_stages_with_single_clusters_at_each(r, survey, policy):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {c: rng.integers(0, k, 150) for c, k in zip("sabd", (5, 4, 4, 3), strict=True)}
    )
    frame = frame[(frame["s"] > 0) | (frame["a"] == 0)].assign(n1=9, n2=6, n3=8)
    frame = frame.assign(c=range(len(frame)), y=rng.gamma(2, size=len(frame)))
    design = survey(frame, policy, strata="s", cluster=["a", "b", "c"], fpc=["n1", "n2", "n3"])
    for target in ("mean", "total"):
        assert_equals_svyby(r, design, "y", "d", target)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("beta", "beta"), ("logit", "xlogit"), ("wald", "mean")]
)
def test_intervals_equal_svyciprop(r, survey, ours, theirs):
    design = survey(datasets.load_nhanes2(), **NHANES)
    table = direct("highbp", design, by="region", interval=ours, alpha=0.1).to_frame()
    for region, row in table.iterrows():
        r(f"part <- subset(design, region == '{region}')")
        limits = r(f"attr(svyciprop(~highbp, part, method = '{theirs}', level = 0.9), 'ci')")
        assert row["df"] == r("degf(part)")[0]
        np.testing.assert_allclose([row["lower"], row["upper"]], list(limits), rtol=1e-8)


def with_weightless_clusters(r, name):
    """A sample of schools in which some clusters, at each stage, have only zero weights."""
    if name == "nhanes":
        frame = datasets.load_nhanes2().rename(columns={"zinc": "api00", "race": "award"})
        gone = frame["stratid"].isin([1, 2, 11, 30]) & (frame["psuid"] == 2)
        return frame.assign(finalwgt=frame["finalwgt"].mask(gone, 0)), NHANES
    frame = api(r, name)
    gone = (frame["dnum"] % 4 == 0) | (frame["snum"] % 5 == 0)
    return frame.assign(pw=frame["pw"].mask(gone, 0)), API[name] | {"weights": "pw"}


@pytest.mark.parametrize("name", [*API, "nhanes"])
def test_clusters_whose_weights_are_all_zero(r, survey, name):
    frame, columns = with_weightless_clusters(r, name)
    design = survey(frame, **columns)
    for target in ("mean", "total"):
        assert_equals_svyby(r, design, "api00", "award", target, deff=False)
        ours = direct("api00", design, by="award", target=target)
        assert compare_with_r(ours).agrees
        through_r = direct("api00", r("design"), by="award", target=target)
        np.testing.assert_allclose(through_r.to_frame()["se"], ours.to_frame()["se"], rtol=1e-10)


def test_a_models_direct_errors_count_weightless_clusters(r, survey, tmp_path):
    frame, columns = with_weightless_clusters(r, "nhanes")
    fit = sae_glmm("highbp ~ 1 | region", survey(frame, **columns), seed=1)
    fit.save(tmp_path / "fit.saeglm")
    theirs = np.array(r("SE(svyby(~highbp, ~region, design, svymean))"))
    for each in (fit, load(tmp_path / "fit.saeglm")):
        np.testing.assert_allclose(each.estimate().to_frame()["direct_se"], theirs, rtol=1e-10)
