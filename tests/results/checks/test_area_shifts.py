"""The checks of models that have several terms, a map, times or slopes."""

import warnings

import numpy as np
import pytest

from saeglm.results.checks import area_shifts
from tests.results.mapped import EVERYTHING, adjacency, fit_to, fitted, survey

pytestmark = pytest.mark.filterwarnings("ignore::saeglm.errors.ApproximationWarning")


@pytest.mark.parametrize("far", [[], [14, 15]])
def test_each_area_is_predicted_as_by_dense_least_squares(far, monkeypatch):
    monkeypatch.setattr(area_shifts, "_MANY_AREAS", 0)  # The sd is then the fit's.
    data = survey(3, size=5)
    data["y"] += 9 * data.area.isin(far[:1]) - 9 * data.area.isin(far[1:])
    fit = fit_to(data, "y ~ x | sar(area) + (0 + x | crew)")
    sd, rho, slope, noise = fit.hyperparams
    links = adjacency(6)
    root = np.linalg.inv(np.eye(36) - rho * links / links.sum(axis=1, keepdims=True))
    z = np.c_[sd * root[data.area], slope * np.eye(8)[data.crew] * data[["x"]].to_numpy()]
    precision = np.linalg.inv(z @ z.T + noise**2 * np.eye(len(data)))
    table = fit.outlying_areas()
    assert list(table.index) == list(range(2, 36))
    assert list(table.index[table.flagged]) == far
    for area in table.index:
        free = [data.area == each for each in dict.fromkeys([area, *far])]
        x = np.column_stack([*free, data.x, np.ones(len(data))])
        cov = np.linalg.inv(x.T @ precision @ x)
        shift = cov[0] @ x.T @ precision @ data.y
        expected = [shift, shift / np.sqrt(cov[0, 0])]
        np.testing.assert_allclose(list(table.loc[area, ["distance", "z"]]), expected, atol=1e-3)


def test_one_nested_chain_gets_the_verdicts_of_its_own_check():
    fit = fit_to(survey(1, others=0), "y ~ x | area/crew")
    found = area_shifts.shifted_areas(fit._design.problem, fit._record, fit._rows)
    np.testing.assert_allclose(found.z, fit.outlying_areas().z, atol=1e-3)


def test_so_does_an_area_with_no_events():
    data = survey(2, "poisson", sd=0.2, size=4, level=1, others=0)
    fit = fit_to(data.assign(y=data.y * (data.area != 19)), "y ~ x | area", "poisson")
    found = area_shifts.shifted_areas(fit._design.problem, fit._record, fit._rows)
    assert fit.outlying_areas().flagged[19]
    np.testing.assert_allclose(found.z, fit.outlying_areas().z, atol=0.1)


def test_a_far_area_is_named_and_the_advice_works():
    data = survey(2, sd=0.2, size=4)
    data.loc[data.area == 20, "y"] += 8
    assert "(20)" in fit_to(data)._misfit
    mended = fit_to(data, EVERYTHING.replace("~", "~ I(area == 20) +"))
    assert mended._misfit is None
    assert np.isnan(mended.outlying_areas().z[20])


@pytest.mark.parametrize("formula", ["y ~ x | icar(area)", "y ~ x + (1 | area) + (1 | crew)"])
def test_overdispersion_is_found_and_the_advice_works(formula):
    data = survey(4, "poisson", size=5, level=1, others=0)
    data["y"] = np.random.default_rng(0).negative_binomial(2, 2 / (2.1 + data.y))
    assert "'+ (1 | row)'" in fit_to(data, formula, "poisson")._misfit
    assert not fit_to(data.assign(row=data.index), f"{formula} + (1 | row)", "poisson")._misfit


@pytest.mark.slow
def test_other_terms_are_no_overdispersion():
    data = survey(4, "poisson", others=2, level=1)
    assert fit_to(data, family="poisson")._misfit is None
    assert "overdispersed" in fit_to(data, "y ~ x | bym2(area)", "poisson")._misfit


def test_a_transform_that_misses_the_mean():
    data, formula = survey(5, size=60, sd=0.3), EVERYTHING.replace("y ~", "np.log(y) ~")
    assert fit_to(data.assign(y=np.exp(data.y)), formula)._misfit is None
    skewed = 0.3 * data.y - np.random.default_rng(0).exponential(1, len(data))
    assert "too high" in fit_to(data.assign(y=np.exp(skewed)), formula)._misfit


def test_replicates_have_every_term_and_only_sampled_groups():
    table = fitted("auto").posterior_predictive_check()
    assert list(table.index.unique(0)) == ["overall", "area", "year", "crew"]
    assert not table.flagged.any()
    sd = table.loc["overall", "sd"]
    assert sd.replicated == pytest.approx(sd.observed, abs=(sd.upper - sd.lower) / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "settings"),
    [
        (EVERYTHING, "gaussian", {"size": 4}),
        ("y ~ x | bym2(area)", "poisson", {"others": 0, "size": 4, "level": 1}),
        ("y ~ x | bym2(area)", "poisson", {"others": 0, "size": 4, "level": -2}),
        ("y ~ x | area + rw1(year) + (1 + x || crew)", "binomial", {"share": 0, "level": -1}),
        ("y ~ x | icar(area) + year + (1 + x || crew)", "poisson", {"share": 1, "size": 4}),
    ],
)
def test_true_models_are_seldom_accused(formula, family, settings):
    warnings.simplefilter("ignore")
    fits = [fit_to(survey(seed, family, **settings), formula, family) for seed in range(40)]
    warned = sum(fit._misfit is not None for fit in fits)
    flagged = sum(fit.outlying_areas().flagged.any() for fit in fits)
    print(f"\n{formula}, {family}: {warned} warned and {flagged} had an area flagged, of 40")
    # What rates of 1% and 5% pass 99 times in 100.
    assert warned <= 2
    assert flagged <= 6
