"""compare_with_r on unit-level fits, against live R."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import saeglm
from r_compare import references
from saeglm import compare_with_r, priors, sae_glmm
from saeglm.errors import InputError, InputTypeError

pytestmark = [
    pytest.mark.r,
    pytest.mark.filterwarnings("ignore::saeglm.errors.ApproximationWarning"),
]
LAPLACE = {"method": "ml", "nagq": 1}
PROBIT, CLOGLOG = (families.Binomial(k()) for k in (families.links.Probit, families.links.CLogLog))


def with_record(fit, **changes):
    return type(fit)(fit.model, fit._fit._replace(record=replace(fit._record, **changes)))


def flagged(comparison):
    table = comparison.to_frame()
    return set(table.index[~table["agrees"]])


@pytest.mark.parametrize(
    ("package", "formula", "options"),
    [
        ("lme4", "y ~ age * school | ward/block", LAPLACE),
        ("lme4", "hits ~ C(school, contr.sum) | ward", {"trials": "size", "method": "ml"}),
        ("lme4", "count ~ age | ward", {"family": "poisson", "exposure": "size", "method": "ml"}),
        ("lme4", "y ~ 1 | ward", {"family": PROBIT, "method": "ml", "nagq": 25}),
        ("lme4", "y ~ age | ward/block", {"family": CLOGLOG, **LAPLACE}),
        ("lme4", "height ~ age | ward/block/school", {"family": "gaussian", "method": "reml"}),
        ("lme4", "height ~ offset(age) | ward/block", {"family": "gaussian", "method": "ml"}),
        ("lme4", "y ~ I(2000 + age) + I(1e6 * w) | ward", LAPLACE),
        ("glmmTMB", "y ~ age | ward/block", {"family": PROBIT, **LAPLACE}),
        ("glmmTMB", "y ~ age | ward/block", {"family": CLOGLOG, **LAPLACE}),
        ("glmmTMB", "height ~ I(9 * age) | ward", {"family": "gaussian", "method": "reml"}),
    ],
)
def test_likelihood_fits_agree_in_every_figure(survey, package, formula, options):
    fit = sae_glmm(formula, survey, **options)
    comparison = compare_with_r(fit, package)
    table = comparison.to_frame()
    assert comparison.agrees, comparison
    assert "like_for_like" not in table
    assert not any("rescaling" in note for note in comparison.notes)
    assert len(table) == 2 * len(fit.params) + len(fit._record.theta) + 1 + fit.ngroups.sum()
    assert table["R"]["coefficient"].index.tolist() == fit.params.index.tolist()
    assert set(comparison.versions) == {"R", package}
    assert package in comparison.call


@pytest.fixture(scope="module")
def interviews():
    return references.load_data("slopes_gaussian").assign(day=np.arange(600) % 4)


@pytest.mark.parametrize(
    ("package", "family", "method", "terms"),
    [
        ("lme4", "gaussian", "reml", "(1 | interviewer) + (1 + x | ward) + (1 | ward:day)"),
        ("lme4", "gaussian", "ml", "(0 + dollars | ward) + (1 | interviewer)"),
        ("glmmTMB", "poisson", "ml", "(1 + x || ward) + (1 | interviewer)"),
    ],
)
def test_crossed_terms_and_slopes_agree_in_every_figure(interviews, package, family, method, terms):
    data = interviews.assign(dollars=1e5 * interviews.x)
    fit = sae_glmm(f"{family} ~ x + {terms}", data, family=family, method=method)
    comparison = compare_with_r(fit, package)
    assert comparison.agrees, comparison
    effects = sum(len(fit.random_effects[name]) for name in fit.vcomp.index)
    assert len(comparison.to_frame()) == 2 * 2 + len(fit._record.theta) + 1 + effects
    assert not any(name in comparison.call for name in ("ward", "interviewer", "dollars"))


def test_a_wrong_correlation_is_flagged(interviews):
    fit = sae_glmm("gaussian ~ x + (1 + x | ward)", interviews, family="gaussian", method="ml")
    wrong = with_record(fit, theta=fit._record.theta + np.array([0, 0, 0.02, 0]))
    assert flagged(compare_with_r(wrong)) == {("cor", "Intercept,x|ward")}


@pytest.mark.parametrize(
    ("terms", "package", "message"),
    [
        ("| ward + rw1(day)", "lme4", r"lme4 has no term like rw1\(day\). Use 'INLA'"),
        ("+ (1 + x | ward)", "INLA", r"like \(1 \+ x \| ward\). Use 'lme4', 'glmmTMB'"),
        ("| ward + interviewer", "jags", "counts with crossed terms. Use 'lme4'"),
        ("| sar(ward)", None, r"like sar\(ward\). No other package"),
        ("| icar(ward)", None, "INLA takes a map without weights"),
    ],
)
def test_what_a_package_cannot_fit_is_refused(interviews, terms, package, message):
    pairs = pd.DataFrame({"a": range(29), "b": range(1, 30), "weight": np.linspace(1, 2, 29)})
    pairs = pd.concat([pairs, pairs.assign(a=pairs.b, b=pairs.a)])
    options = {"neighbours": pairs} if "ar(ward)" in terms else {}
    fit = sae_glmm(f"poisson ~ x {terms}", interviews, family="poisson", method="ml", **options)
    with pytest.raises(InputError, match=message):
        compare_with_r(fit, package)


@pytest.mark.slow
def test_jags_checks_the_posterior_of_crossed_terms(interviews):
    fit = sae_glmm("gaussian ~ x | ward + interviewer", interviews, family="gaussian", seed=1)
    comparison = compare_with_r(fit, "jags", draws=1000)
    assert comparison.agrees, comparison


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ age | student(ward)", "binomial"), ("count ~ 1 | student(ward, df=4)/block", "poisson")],
)
def test_jags_checks_student_t_effects(survey, formula, family):
    comparison = compare_with_r(sae_glmm(formula, survey[::4], family=family, seed=1), draws=1500)
    assert comparison.package == "jags"
    assert comparison.agrees, comparison
    assert (("df", "ward") in comparison.to_frame().index) == (family == "binomial")


def test_a_variance_of_zero_agrees(survey):
    balanced = survey.assign(y=np.arange(len(survey)) % 2)
    fit = sae_glmm("y ~ 1 | ward", balanced, **LAPLACE)
    assert fit.is_singular
    comparison = compare_with_r(fit)
    assert comparison.agrees, comparison
    assert any("R said" in note and "singular" in note for note in comparison.notes)


@pytest.mark.parametrize("method", ["auto", "ml", "eb"])
def test_another_approximation_is_explained_and_matched(survey, method):
    fit = sae_glmm("y ~ age | ward/block", survey, method=method, seed=1)
    comparison = compare_with_r(fit, "lme4")
    table = comparison.to_frame()
    assert comparison.agrees, comparison
    assert "Laplace" in comparison.notes[0]
    laplace = sae_glmm("y ~ age | ward/block", survey, **LAPLACE)
    np.testing.assert_allclose(table["saeglm"]["variance"], fit.vcomp)
    np.testing.assert_allclose(table["like_for_like"]["variance"], laplace.vcomp)


def test_weights_and_dropped_rows_are_accounted_for(survey):
    with pytest.warns(saeglm.errors.DataWarning):
        fit = sae_glmm(
            "y ~ age | ward",
            survey.assign(age=survey.age.where(survey.age < 1.5)),
            survey_weights="w",
            **LAPLACE,
        )
    comparison = compare_with_r(fit)
    assert comparison.agrees, comparison
    assert "survey weights" in comparison.notes[0]
    plain = sae_glmm("y ~ age | ward", survey[survey.age < 1.5], **LAPLACE)
    np.testing.assert_allclose(comparison.to_frame()["R"]["coefficient"], plain.params, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "y ~ age | ward",
            {"prior": priors.InverseGamma(8, 0.5), "coef_prior": {"age": priors.Normal(-1, 0.1)}},
        ),
        ("y ~ age | ward", {"prior": priors.HalfStudentT(30, 0.1), "family": PROBIT}),
        # Without age these counts are overdispersed, and JAGS's glm module would get them wrong.
        ("count ~ 1 | ward", {"family": "poisson", "exposure": "size"}),
        ("count ~ age | ward/block", {"family": "poisson", "exposure": "size"}),
        (
            "height ~ age | ward/block",
            {"family": "gaussian", "prior": {"block": priors.FlatVariance()}},
        ),
    ],
)
def test_jags_gets_the_priors(survey, formula, options):
    fit = sae_glmm(formula, survey[::4], seed=1, **options)
    comparison = compare_with_r(fit, "jags", draws=1500)
    assert comparison.agrees, comparison
    assert "JAGS" in comparison.versions


def test_jags_flags_draws_from_another_prior(survey):
    fit = sae_glmm("y ~ age | ward", survey[::4], seed=1)
    other = sae_glmm("y ~ age | ward", survey[::4], seed=1, prior=priors.InverseGamma(8, 0.5))
    wrong = with_record(fit, coef=other._record.coef, theta=other._record.theta)
    assert ("sd", "ward") in flagged(compare_with_r(wrong, "jags", draws=1000))


def test_a_perturbed_coefficient_is_flagged(survey):
    fit = sae_glmm("y ~ age | ward", survey, **LAPLACE)
    shift = np.linalg.solve(fit._design.problem.basis, [0, 0.02 * fit.bse["age"]])
    comparison = compare_with_r(with_record(fit, coef=fit._record.coef + shift))
    assert not comparison.agrees
    assert flagged(comparison) == {("coefficient", "age")}
    assert "DIFFERS from lme4 in 1 of" in str(comparison)


def test_a_perturbed_posterior_does_not_hide_behind_the_like_for_like_fit(survey):
    fit = sae_glmm("y ~ age | ward", survey, seed=1)
    comparison = compare_with_r(with_record(fit, coef=fit._record.coef + np.array([0, 0.05])))
    assert not comparison.agrees
    assert "DOUBT" in str(comparison)


def test_a_dropped_grouping_is_flagged(survey):
    fit = sae_glmm("y ~ age | ward/block", survey, **LAPLACE)
    short = sae_glmm("y ~ age | ward", survey, **LAPLACE)._record
    effect = np.append(short.effect, np.zeros(48))
    wrong = with_record(
        fit, coef=short.coef, theta=np.append(short.theta, 0), effect=effect, llf=short.llf
    )
    assert {("variance", "block"), ("log-likelihood", "")} <= flagged(compare_with_r(wrong))


def test_names_and_labels_are_never_code(r, survey):
    attack = 'x"); assign("hacked", 1, globalenv()); ("<b>é'
    people = survey.assign(ward=survey.ward.map(lambda code: f"{attack}{code}"))
    people["school"] = people.school.cat.rename_categories(lambda level: attack + level)
    r("sd <- data <- function(...) stop('masked')")
    try:
        fit = sae_glmm(
            "y ~ `a b; q()` + school | ward", people.rename(columns={"age": "a b; q()"}), **LAPLACE
        )
        comparison = compare_with_r(fit)
    finally:
        r("rm(sd, data)")
    assert comparison.agrees
    assert not r("exists('hacked')")[0]
    assert f"{attack}0" in comparison.to_frame()["R"]["ward effect"]
    assert "hacked" not in comparison.call
    assert "<b>" not in comparison._repr_html_()


def test_labels_that_read_alike_stay_apart(survey):
    people = survey.assign(
        ward=survey.ward.replace({0: "a/b", 1: "a"}).astype(str),
        block=survey.block.replace({0: "c", 1: "b/c"}).astype(str),
    )
    assert compare_with_r(sae_glmm("y ~ age | ward/block", people, **LAPLACE)).agrees


def test_the_users_conversion_rules_change_nothing(survey):
    from rpy2 import robjects
    from rpy2.robjects import pandas2ri

    fit = sae_glmm("y ~ age | ward", survey, **LAPLACE)
    with (robjects.default_converter + pandas2ri.converter).context():
        assert compare_with_r(fit).agrees


def test_a_loaded_fit_can_be_compared(survey, tmp_path):
    sae_glmm("y ~ school | ward", survey, seed=1).save(tmp_path / "fit")
    assert compare_with_r(saeglm.load(tmp_path / "fit")).agrees


def test_wrong_calls_say_what_to_do(survey):
    fit = sae_glmm("y ~ age | ward", survey, **LAPLACE)
    with pytest.raises(InputError, match="Did you mean 'glmmTMB'"):
        compare_with_r(fit, "glmTMB")
    with pytest.raises(InputError, match=r"metafor cannot check .* 'lme4'"):
        compare_with_r(fit, "metafor")
    with pytest.raises(InputTypeError, match="draws= is for package='jags'"):
        compare_with_r(fit, draws=500)
    with pytest.raises(InputTypeError, match="not this DataFrame"):
        compare_with_r(pd.DataFrame())
    with pytest.raises(InputTypeError, match="pass their fit"):
        compare_with_r(fit.estimate(interval="naive"))
