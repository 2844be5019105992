"""`outlying_areas` against dense algebra and brute-force integration, and on awkward surveys."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, special, stats

from saeglm import SurveyDesign, direct, fay_herriot, sae_glmm
from tests.results.checks import misfit_surveys as surveys
from tests.results.surveys import area_fit, area_table, fit_by, fitted, quietly, survey


def dense_z(y, x, area, within, left_out):
    """The left-out area's mean residual against its predictive distribution, by dense algebra."""
    own, rest = area == left_out, area != left_out
    contrast = np.linalg.solve(within[own][:, own], np.ones(own.sum()))
    contrast /= contrast.sum()
    # The other areas' rows, and this area's differences, which say nothing of its effect.
    rows = np.eye(len(y))
    known = np.vstack([rows[rest], linalg.null_space(np.ones((1, own.sum()))).T @ rows[own]])
    mean = contrast @ rows[own]
    tails, log_mass = [], []
    for sd in np.arange(0.05, 6, 0.1):
        cov = within + sd**2 * (area[:, None] == area)
        root = np.linalg.cholesky(known @ cov @ known.T)
        wx, wy = np.linalg.solve(root, known @ x), np.linalg.solve(root, known @ y)
        coef = np.linalg.solve(precision := wx.T @ wx, wx.T @ wy)
        fit = ((wy - wx @ coef) ** 2).sum() + np.linalg.slogdet(precision)[1]
        log_mass.append(-fit / 2 - np.log(root.diagonal()).sum())
        variance = mean @ cov @ mean + mean @ x @ np.linalg.solve(precision, mean @ x)
        tails.append(special.ndtr(mean @ (y - x @ coef) / np.sqrt(variance)))
    return special.ndtri(special.softmax(log_mass) @ tails)


def test_fay_herriot_scores_are_those_of_refitting_without_each_area():
    table = area_table()
    found = area_fit("reml").outlying_areas()
    x, area = sm.add_constant(table.x.to_numpy()), np.arange(20)
    expected = [dense_z(table.y.to_numpy(), x, area, np.diag(table.v), i) for i in range(0, 20, 4)]
    np.testing.assert_allclose(found.z[::4], expected, atol=1e-3)
    pd.testing.assert_frame_equal(area_fit("hb").outlying_areas(), found)


def test_nested_gaussian_scores_are_those_of_dense_algebra():
    data = survey(households=3, people=3).sample(frac=0.7, random_state=0)
    fit = fit_by("reml", data, "age | ward/household")
    area, house = (data.groupby(by).ngroup().to_numpy() for by in ("ward", ["ward", "household"]))
    within = fit.scale * np.eye(len(data)) + fit.vcomp["household"] * (house[:, None] == house)
    x = sm.add_constant(data.age.to_numpy())
    expected = [dense_z(data.income.to_numpy(), x, area, within, i) for i in range(3)]
    found = fit.outlying_areas()
    np.testing.assert_allclose(found.z[:3], expected, atol=1e-3)
    assert found.n.to_dict() == data.groupby("ward").size().to_dict()


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_binary_scores_are_near_the_exact_mid_p_values(link):
    """Brute force: the posterior of the other areas on a grid, and then the binomial mixture."""
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    rng, inverse = np.random.default_rng(0), family.link.inverse
    y = rng.binomial(30, inverse(family.link(0.2) + 0.3 * rng.normal(size=40)))
    y[:3] = 0, 1, 15
    data = pd.DataFrame({"area": range(40), "y": y, "n": 30})
    fit = sae_glmm("y ~ 1 | area", data, trials="n", family=family, method="ml")
    centre, sd = np.meshgrid(fit.params.iloc[0] + np.linspace(-0.6, 0.6, 25), np.r_[0.02:1.4:0.04])
    nodes, mass = special.roots_hermitenorm(40)
    chance = inverse(centre.reshape(-1, 1) + sd.reshape(-1, 1) * nodes)
    pmf = stats.binom.pmf(np.arange(31)[:, None, None], 30, chance) @ (mass / mass.sum())
    expected = []
    for area in range(40):
        predictive = pmf @ special.softmax(np.log(pmf[np.delete(y, area)]).sum(axis=0))
        expected.append(special.ndtri(predictive[: y[area]].sum() + predictive[y[area]] / 2))
    # The other areas' likelihoods are taken as normal, with a relative error of order 1 / events.
    np.testing.assert_allclose(fit.outlying_areas().z, expected, rtol=0.1, atol=0.05)


def test_three_far_areas_do_not_hide_one_another():
    table = area_table(30)
    table.loc[[3, 4, 5], "y"] += 9
    found = fay_herriot("y ~ x", table, vardir="v").outlying_areas()
    assert list(found.index[found.flagged]) == [3, 4, 5]
    np.testing.assert_allclose(found.distance[3:6], 9, atol=4.5 * np.sqrt(1.6))


def test_only_areas_with_a_direct_estimate_are_listed_in_the_users_order():
    table = area_table().sample(frac=1, random_state=0)
    table.loc[[2, 11], "y"] = np.nan
    table.loc[15, "y"] = 1e6
    found = fay_herriot("y ~ x", table, vardir="v", area="ward").outlying_areas()
    assert list(found.index) == list(table.dropna().ward)
    assert list(found.index[found.flagged]) == ["015"]


def test_an_oversampled_stratum_makes_an_area_outlying_only_without_its_weights():
    data = surveys.two_far_areas(0, distance=0).assign(w=1.0)
    extra = pd.DataFrame({"area": 0, "y": [1] * 100, "w": 0.02})
    data = pd.concat([data, extra], ignore_index=True)
    flags = [
        quietly(sae_glmm, "y ~ 1 | area", data, method="ml", survey_weights=w)
        .outlying_areas()
        .flagged[0]
        for w in (None, "w")
    ]
    assert flags == [True, False]


def test_the_scores_depend_neither_on_the_units_nor_much_on_the_method():
    data = survey()
    first, second = (
        fit_by("reml", data.assign(income=scale * data.income)).outlying_areas()
        for scale in (1, 1e-6)
    )
    np.testing.assert_allclose(first.z, second.z, atol=1e-4)
    np.testing.assert_allclose(*(fitted(k).outlying_areas().z for k in ("inna", "ml")), atol=0.1)


def test_a_far_area_is_found_through_three_levels():
    data = survey(wards=30, households=8).assign(village=lambda d: d.household % 2)
    data.loc[data.ward == "004", "visits"] *= 40
    formula = "visits ~ age | ward/village/household"
    fit = sae_glmm(formula, data, family="poisson", exposure="years", method="ml", nagq=1)
    assert fit.outlying_areas().query("flagged").index.tolist() == ["004"]


def test_one_wild_value_does_not_make_its_area_outlying():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(40), [8] + [50] * 39)
    data = pd.DataFrame({"area": area, "income": rng.normal(0.1 * rng.normal(size=40)[area])})
    data.loc[:7, "income"] = stats.norm.ppf((np.arange(8) + 0.5) / 8)  # A typical area
    flags = []
    for added in 24 * (data.index == 0), 3 * (area == 0):  # Both raise the area's mean by 3.
        changed = data.assign(income=data.income + added)
        means = direct("income", SurveyDesign(changed), by="area")
        fits = fit_by("reml", changed, "1 | area"), fay_herriot("income ~ 1", means)
        flags.append([fit.outlying_areas().flagged[0] for fit in fits])
    assert flags == [[False, False], [True, True]]


def test_too_few_areas_give_no_verdict():
    table = fit_by("ml", survey(wards=3)).outlying_areas()
    assert table.p_value.isna().all()
    assert not table.flagged.any()
