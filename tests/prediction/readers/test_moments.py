"""`AreaMoments`, against the expansion written out in NumPy and against the census itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

from benchmarks import workloads
from saeglm import AreaMoments, Census, sae_glmm
from saeglm.errors import ApproximationWarning, DataWarning, InputError, InputTypeError
from tests.prediction import reference as ref
from tests.prediction.reference import fitted

COLUMNS = ["age", "sex[T.m]"]


def by_ward():
    people = ref.census()
    return people.assign(**{"sex[T.m]": (people["sex"] == "m") * 1.0}).groupby("ward")[COLUMNS]


@pytest.fixture
def means():
    return by_ward().mean().assign(N=by_ward().size())


@pytest.fixture
def covariances():
    return by_ward().cov()


def from_census(fit, people, **options):
    return fit.estimate(Census(people, sampled="flag"), **options).to_frame()


def test_it_is_farrells_expansion_about_the_mean_of_the_unsurveyed():
    people = ref.census().query("ward <= 20")
    fit = sae_glmm("y ~ age + sex | ward", ref.survey(), seed=1, draws=400)
    rest = people[~people["flag"]]
    eta = ref.fixed_part(fit, rest) + ref.known_effects(fit, rest, 0)
    eta = pd.DataFrame(eta).groupby(rest["ward"].to_numpy())
    p = expit(eta.mean())
    taylor = (p + p * (1 - p) * (1 - 2 * p) * eta.var(ddof=0) / 2).mean(axis=1)
    observed = ref.survey().groupby("ward")["y"].sum()
    expected = (observed + eta.size() * taylor) / people.groupby("ward").size()
    table = fit.estimate(AreaMoments.from_census(fit, people)).to_frame()
    # The second derivative is a difference over a step of 0.01.
    assert_allclose(table["estimate"], expected, atol=1e-6)


def test_hospitals_are_within_three_thousandths_of_the_census():
    survey, people = workloads.make("hospitals")
    fit = sae_glmm(workloads.HOSPITAL_FORMULA, survey, seed=1)
    found = fit.estimate(AreaMoments.from_census(fit, people)).to_frame()
    expected = fit.estimate(Census(people, sampled="sampled")).to_frame()
    gap = (found["estimate"] - expected["estimate"]).abs().max()
    print(f"\nLargest gap from the census: {gap:.5f}")
    assert gap < 0.003
    assert_allclose(found["se"], expected["se"], rtol=0.02)


def test_covariances_help_with_a_strong_skewed_covariate():
    rng = np.random.default_rng(0)
    ward, x = np.arange(20).repeat(1000), rng.gamma(2.0, 0.7, 20_000)
    y = rng.binomial(1, expit(-2.5 + 0.8 * x + rng.normal(0, 0.3, 20)[ward]))
    people = pd.DataFrame({"ward": ward, "x": x, "y": y, "flag": np.arange(20_000) % 10 == 0})
    fit = sae_glmm("y ~ x | ward", people[people["flag"]], seed=1, draws=400)
    moments, expected = AreaMoments.from_census(fit, people), from_census(fit, people)["estimate"]
    second, first = (
        (fit.estimate(given).to_frame()["estimate"] - expected).abs().mean()
        for given in (moments, AreaMoments(moments.means))
    )
    print(f"\nMean gap from the census: {second:.4f} with covariances, {first:.4f} without")
    assert second < first / 3


@pytest.mark.parametrize("by", ["ward", []])
def test_means_alone_are_exact_for_a_gaussian_response(by, means):
    found = fitted("gaussian").estimate(AreaMoments(means), by=by).to_frame()
    expected = from_census(fitted("gaussian"), ref.census().drop(columns="household"), by=by)
    assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        ("sqrt", 1e-6),
        ("probit", 0.01),
        ("trials", 0.01),
        ("exposure", 0.01),
        ("log", 0.01),
        ("offset", 0.05),
    ],
)
def test_other_families_are_near_the_census(model, tolerance):
    """A square's expansion is exact. The others drop higher moments, which an offset adds to."""
    fit, people = fitted(model), ref.census()
    found = fit.estimate(AreaMoments.from_census(fit, people)).to_frame()
    expected = from_census(fit, people.drop(columns="household"))
    assert_allclose(found["estimate"], expected["estimate"], rtol=tolerance)
    assert_allclose(found[["N", "n"]], expected[["N", "n"]])
    # The households' sizes are not known, and each se has its own Monte Carlo error.
    assert_allclose(found["se"].mean(), expected["se"].mean(), rtol=0.08)


def test_every_way_of_giving_the_moments_agrees(means, covariances):
    people, fit = ref.census(), fitted()
    cells = people.groupby(["ward", "age", "sex"]).size().reset_index(name="k")
    matrices = {f"{ward:03}": covariances.loc[ward] for ward in means.index}
    expected = fit.estimate(AreaMoments(means, covariances)).to_frame()
    for moments in (
        AreaMoments.from_census(fit, people),
        AreaMoments.from_census(fit, Census(cells, count="k")),
        AreaMoments(means.reset_index()[::-1], covariances.reset_index()),
        AreaMoments(means.rename(columns={"N": "people"}), matrices, units="people"),
    ):
        assert_frame_equal(fit.estimate(moments).to_frame(), expected)


def test_areas_add_up_to_regions_and_may_be_a_lower_grouping(means, covariances):
    people, fit = ref.census(), fitted("gaussian")
    means["district"] = people.groupby("ward")["district"].first()
    wards, districts = (
        fit.estimate(AreaMoments(means, covariances), by=by, target="total").to_frame()
        for by in ("ward", "district")
    )
    columns = ["estimate", "n", "N"]
    assert_allclose(wards[columns].groupby(means["district"]).sum(), districts[columns])
    homes = AreaMoments.from_census(fit, people, by="household")
    found = fit.estimate(homes, by="household", linked="household").to_frame()
    assert_frame_equal(found, from_census(fit, people, by="household"))


@pytest.mark.parametrize("terms", ["1", "0 + sex", "ward + age"])
def test_models_with_no_covariate_no_intercept_or_the_area_as_a_trend(terms):
    people = ref.census()
    fit = sae_glmm(f"score ~ {terms} | ward", ref.survey(), family="gaussian", seed=1, draws=400)
    found = fit.estimate(AreaMoments.from_census(fit, people)).to_frame()
    assert_frame_equal(found, from_census(fit, people))


def test_a_large_spread_warns_and_stays_in_range(means, covariances):
    with pytest.warns(ApproximationWarning, match="expansion is rough"):
        draws = fitted().estimate(AreaMoments(means, 400 * covariances)).draws
    assert ((draws >= 0) & (draws <= 1)).all(axis=None)


def test_an_absent_area_is_reported(means):
    with pytest.warns(DataWarning, match="1 of the 20 'ward' codes"):
        assert len(fitted().estimate(AreaMoments(means.drop(3)))) == 23


def changed(table, row, column, value):
    table = table.astype(float)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m, c: (m.drop(columns="age"), c), "means have no column 'age'"),
        (lambda m, c: (m.drop(columns="N"), c), "'N'"),
        (lambda m, c: (m.reset_index(drop=True), c), "'ward'"),
        (lambda m, c: (m[:0], c), "no rows"),
        (lambda m, c: (pd.concat([m, m.loc[[4]]]), c), "repeats ward 4"),
        (lambda m, c: (changed(m, 4, "N", -1), c), "'N' is negative.*ward 4"),
        (lambda m, c: (changed(m, 4, "N", 3), c), "below the survey's own count at ward 4"),
        (lambda m, c: (changed(m, 4, "age", np.nan), c), "'age'.*1 "),
        (lambda m, c: (m, c.drop(columns="age")), "covariances have no column 'age'"),
        (lambda m, c: (m, c.drop(4)), "lack the row .* of ward 4"),
        (lambda m, c: (m, pd.concat([c, c.loc[[4]]])), "repeat the row .* of ward 4"),
        (lambda m, c: (m, changed(c, (4, "age"), "age", -1)), "ward 4 has a negative variance"),
        (lambda m, c: (m, changed(c, (4, "age"), "age", np.nan)), "ward 4 has missing"),
        (lambda m, c: (m, changed(c, (4, "age"), "sex[T.m]", 0.3)), "ward 4 is not symmetric"),
        (lambda m, c: (m, {k: [[1, 2], [2, 1]] for k in m.index}), "not positive semi-definite"),
        (lambda m, c: (m, {k: np.eye(3) for k in m.index}), "2 by 2 matrix"),
    ],
)
def test_bad_moments_are_named(spoil, message, means, covariances):
    with pytest.raises(InputError, match=message):
        fitted().estimate(AreaMoments(*spoil(means, covariances)))


def test_from_census_refuses_what_it_cannot_describe():
    with pytest.raises(InputTypeError, match="must come from sae_glmm"):
        AreaMoments.from_census(ref.census(), fitted())
    with pytest.raises(InputError, match="includes_sample=False or size="):
        AreaMoments.from_census(fitted(), Census(ref.census(), includes_sample=False))
    with pytest.raises(InputError, match="Did you mean 'ward'"):
        AreaMoments.from_census(fitted(), ref.census(), by="wards")
