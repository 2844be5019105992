"""``transform=``, as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saeglm
from saeglm import SAEGLMM, indicators, sae_glmm
from saeglm.errors import InputError, InputTypeError, MisfitWarning, ModelError

EVERY = ["ordered", "box-cox", "log-shift", "dual", "log", ("box-cox", 0.3), ("log-shift", 20)]
CHAIN = pd.DataFrame({"a": range(11), "b": range(1, 12)})


@pytest.fixture(scope="module")
def people():
    rng, block = np.random.default_rng(0), np.arange(960) // 20
    data = pd.DataFrame({"ward": block // 4, "block": block % 4, "age": rng.normal(size=960)})
    level = rng.normal(5, 0.3, 12)[data.ward] + rng.normal(0, 0.2, 48)[block] + data.age / 4
    income = rng.lognormal(level, 0.5).round(2)
    return data.assign(income=income, school=rng.integers(0, 6, 960), w=rng.uniform(1, 4, 960))


def fit_to(data, transform, formula="income ~ age | ward/block", **options):
    options = {"seed": 1, **({} if "method" in options else {"draws": 200}), **options}
    return sae_glmm(formula, data, family="gaussian", transform=transform, **options)


@pytest.mark.parametrize(
    ("transform", "left"),
    [("log", "np.log(income)"), (("log-shift", 30), "np.log(income + 30)")],
)
def test_a_formulas_log_means_the_same(people, transform, left):
    fits = fit_to(people, transform), fit_to(people, None, f"{left} ~ age | ward/block")
    pd.testing.assert_frame_equal(*(fit.posterior for fit in fits))
    np.testing.assert_array_equal(*(fit.resid for fit in fits))
    targets = ["mean", indicators.HeadCount(people.income[0])]
    census = pd.concat([people] * 25)
    tables = (fit._estimate(census, linked="block", target=targets).to_frame() for fit in fits)
    pd.testing.assert_frame_equal(*tables)


def test_likelihoods_are_of_the_outcome_and_so_compare(people):
    plain, logged, power, log, best = (
        fit_to(people, each, method="ml")
        for each in (None, ("box-cox", 0), ("box-cox", 1), "log", "box-cox")
    )
    written = fit_to(people, None, "np.log(income) ~ age | ward/block", method="ml")
    assert power.llf == pytest.approx(plain.llf)
    assert log.llf == pytest.approx(written.llf - np.log(people.income).sum())
    assert log.llf == pytest.approx(logged.llf)
    assert best.llf > log.llf > plain.llf
    assert best.aic - log.aic == pytest.approx(2 - 2 * (best.llf - log.llf))
    scaled = special.boxcox(people.income, best.hyperparams["lambda"])
    np.testing.assert_allclose(best.resid + best.predict(people, linked="block"), scaled)


def test_ordered_sees_only_ranks_in_any_order_of_rows(people):
    fit, other = (
        fit_to(data, "ordered", method="ml", survey_weights="w")
        for data in (people, people.assign(income=-1 / people.income)[::-1])
    )
    pd.testing.assert_series_equal(fit.params, other.params)
    assert fit.llf == pytest.approx(other.llf)


@pytest.mark.parametrize(
    ("transform", "effects", "options"),
    [
        *((each, "ward/block", {"draws": 200}) for each in EVERY),
        ("ordered", "bym2(ward)", {"neighbours": CHAIN, "survey_weights": "w"}),
        ("box-cox", "(1 + age | ward)", {"method": "reml"}),
        ("ordered", "ward + school", {"method": "ml"}),
        ("log-shift", "ward", {"scale_by": "ward"}),
    ],
)
def test_a_fit_gives_back_the_survey_and_survives_a_file(
    people, tmp_path, transform, effects, options
):
    formula = f"income ~ age {'+' if '|' in effects else '|'} {effects}"
    fit = sae_glmm(formula, people, family="gaussian", transform=transform, seed=1, **options)
    name = transform if isinstance(transform, str) else transform[0]
    own = {"box-cox": "lambda", "dual": "lambda", "log-shift": "shift"}.get(transform)
    assert [n for n in fit.hyperparams.index if n in ("lambda", "shift")] == [own] * bool(own)
    assert f"Transform: {name}" in " ".join(str(fit.summary()).split())
    assert len(fit.outlying_areas()) == 12

    def whole(fit):
        targets = ["mean", indicators.HeadCount(150)]
        return fit._estimate(None, by=[], target=targets, draws=100).to_frame()

    table, weight = whole(fit), people.w if "survey_weights" in options else None
    observed = np.average([people.income, people.income < 150], axis=1, weights=weight)
    assert (abs(table.estimate - observed) < 3 * table.se).all()
    fit.save(tmp_path / "fit")
    for again in saeglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(again.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(whole(again), table)


def test_a_model_can_be_fitted_twice_and_its_checks_use_its_scale(people):
    model = SAEGLMM.from_formula("income ~ age | ward", people, family="gaussian", transform="dual")
    first, fit = model.fit("reml"), model.fit(draws=400, seed=1)
    assert fit.posterior["lambda"].min() < first.hyperparams["lambda"] + 0.01
    assert not fit.posterior_predictive_check().flagged.any()
    assert fit.to_arviz().posterior["lambda"].shape == (1, 400)


def test_a_misfit_names_ordered_which_mends_it():
    census = saeglm.datasets.load_census2000()
    sample, formula = census.sample(3000, random_state=0), "weekly_income ~ educ + exper | state"
    zeros = sample.assign(weekly_income=sample.weekly_income * (np.arange(3000) % 3 > 0))
    with pytest.warns(MisfitWarning, match='does not give back.*transform="ordered"'):
        fit_to(sample, "box-cox", formula).estimate(by=[])
    with pytest.raises(ModelError, match=r"is 0 in 1,000 rows\. Use transform='ordered'"):
        fit_to(zeros, "log-shift", formula)
    for data in sample, zeros:
        mean = fit_to(data, "ordered", formula).estimate(by=[]).to_frame().iloc[0]
        assert abs(mean.estimate - mean.direct) < mean.direct_se / 2


def test_ranks_do_not_hide_a_code_for_no_answer(people):
    data = people.assign(income=people.income.mask(people.index < 3, 999_999))
    with pytest.warns(MisfitWarning, match="The largest income, 999,999, is"):
        fit_to(data, "ordered").estimate(by=[])


def test_a_power_with_no_mean_says_so(people):
    data = people.assign(income=1 + np.random.default_rng(0).pareto(1.2, len(people)))
    with pytest.warns(MisfitWarning, match='no finite mean.*transform="ordered"'):
        fit_to(data, "box-cox").estimate()
    fit_to(people, ("box-cox", -0.05)).estimate()


@pytest.mark.parametrize("transform", ["log", "box-cox", "dual", ("log-shift", 5)])
def test_a_transform_that_cannot_take_the_data_names_one_that_can(people, transform):
    data = people.assign(income=people.income.mask(people.index < 3, -5.0))
    with pytest.raises(InputError, match=r"as low as -5, .* 3 rows\. Use transform='ordered'"):
        fit_to(data, transform)


@pytest.mark.parametrize(
    ("transform", "formula", "error", "words"),
    [
        ("boxcox", "income ~ 1 | ward", InputError, "'box-cox'"),
        (np.log, "income ~ 1 | ward", InputError, "not known"),
        (("log", 3), "income ~ 1 | ward", InputError, "no parameter to fix"),
        (("dual", "1"), "income ~ 1 | ward", InputTypeError, "must be a number"),
        (("box-cox", 400), "income ~ 1 | ward", InputError, "too large"),
        ("log", "np.log(income) ~ 1 | ward", InputError, "transformed already"),
        ("ordered", "income ~ 0 + age | ward", InputError, "needs an intercept"),
        ("box-cox", "income ~ offset(age) | ward", InputError, "no offset"),
    ],
)
def test_what_cannot_work_is_refused(people, transform, formula, error, words):
    with pytest.raises(error, match=words):
        fit_to(people, transform, formula)


def test_other_families_take_no_transform(people):
    with pytest.raises(InputError, match="add family='gaussian'"):
        sae_glmm("income ~ age | ward", people, transform="ordered")


@pytest.mark.r
@pytest.mark.parametrize(("transform", "method"), [("box-cox", "auto"), ("ordered", "ml")])
def test_r_checks_the_model_on_its_scale(people, transform, method):
    comparison = saeglm.compare_with_r(fit_to(people, transform, method=method), "lme4")
    assert comparison.agrees
    assert "held as fitted" in comparison.notes[0]
