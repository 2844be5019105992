"""Student t effects: the posterior against JAGS and brute force, and what it does for estimates.

Run with ``-m "slow or not slow" -rP`` to see the figures.
"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from r_compare import student
from saeglm import Census, datasets, fay_herriot, sae_glmm
from saeglm.errors import InputError, MisfitWarning
from saeglm.priors import HalfStudentT
from tests.results.checks.misfit_surveys import two_far_areas
from tests.results.surveys import quietly


@pytest.mark.parametrize("case", student.CASES)
def test_every_parameter_and_area_agrees_with_jags(case):
    formula, options, *_ = student.CASES[case]
    data, options = student.survey(case), options | {"prior": HalfStudentT(), "seed": 1}
    if case == "fay_herriot":
        fit = fay_herriot(formula, data, vardir="v", method="hb", draws=16_000, **options)
    else:
        if options.get("family") == "gaussian":
            keys = ["area", "residual", *["visitor"] * (case == "gaussian")]
            options["prior"] = dict.fromkeys(keys, HalfStudentT())
        # One area has no counts, and the quantiles of its long tail need many draws.
        draws = 10_000 if case == "poisson" else 2000
        fit = sae_glmm(formula, data, method="sparse", draws=draws, **options)
    posterior, effects = fit.posterior, fit._record.effect[..., : student.AREAS]
    draws = {"b[1]": posterior["Intercept"], "b[2]": posterior["x"]}
    draws |= {f"s[{at}]": posterior[k] for at, k in enumerate(posterior.filter(like="sd("), 1)}
    draws |= {f"e[{at}]": each.ravel() for at, each in enumerate(effects.T, 1)}
    draws["tail"] = 1 / posterior["df(area)"]
    ours = np.array([[each.mean(), *np.quantile(each, [0.1, 0.5, 0.9])] for each in draws.values()])
    stored = json.loads(student.STORED.read_text())[case]
    theirs = np.delete([stored[name] for name in draws], 1, axis=1)
    # The effect of an area with no events has next to no finite variance, so sds are from deciles.
    gaps = np.abs(ours - theirs).T / (theirs[:, 3] - theirs[:, 1]) * 2 * special.ndtri(0.9)
    print(case, "largest gaps in the mean and the quantiles:", gaps.max(axis=1).round(3))
    assert gaps.max() < 0.15


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_posterior_agrees_with_quadrature(is_weighted):
    """A group's survey weight is a power on its integral."""
    rng, count = np.random.default_rng(0), 80
    hits = rng.binomial(25, special.expit(0.5 * rng.standard_t(3, count) - 1))
    weight = rng.lognormal(0, 0.5 * is_weighted, count)
    data = pd.DataFrame({"area": range(count), "hits": hits, "n": 25, "w": weight})
    options = {"survey_weights": {"area": "w"}} if is_weighted else {}
    options |= {"trials": "n", "method": "sparse", "draws": 2000, "seed": 1}
    posterior = quietly(sae_glmm, "hits ~ 1 | student(area)", data, **options).posterior

    eta, middles = np.linspace(-9, 9, 451), (np.arange(24) + 0.5) / 24
    grids = np.ix_(-1.5 + middles, 0.05 + 1.1 * middles, 0.01 + 0.49 * middles)
    coef, sd, tail = (each[..., None] for each in grids)
    given = stats.binom.pmf(hits, 25, special.expit(eta)[:, None])
    log = np.log(stats.t.pdf(eta, 1 / tail, coef, sd) @ given) @ weight
    log *= weight.sum() / (weight @ weight)
    mass = special.softmax(log + np.log(grids[1] / (1 + grids[1] ** 2) ** 2))
    posterior["df(area)"] **= -1
    for grid, draws in zip(grids, posterior.to_numpy().T, strict=True):
        mean = (mass * grid).sum()
        spread = np.sqrt((mass * (grid - mean) ** 2).sum())
        print((draws.mean() - mean) / spread, draws.std() / spread)
        assert [draws.mean(), draws.std()] == pytest.approx([mean, spread], abs=0.15 * spread)


def test_the_warning_about_far_areas_names_the_term_that_mends_it():
    data = two_far_areas(0, distance=3.5)
    with pytest.warns(MisfitWarning, match=r"write student\(area\) for area"):
        normal = sae_glmm("y ~ 1 | area", data, seed=1).estimate().to_frame()
    fit = sae_glmm("y ~ 1 | student(area)", data, seed=1)
    table = fit.estimate().to_frame()
    assert (abs(table.estimate - table.direct) < abs(normal.estimate - normal.direct))[:2].all()
    assert not fit.posterior_predictive_check().flagged.any()
    assert fit.outlying_areas().flagged[:2].all()
    assert "1/df(area) uniform" in str(fit.summary())


def test_fay_herriot_is_checked_given_its_tails():
    rng = np.random.default_rng(0)
    y = np.append([15, -12], rng.standard_t(3, 98)) + rng.normal(0, 0.5, 100)
    areas = pd.DataFrame({"area": range(100), "y": y, "v": 0.25})
    fit = fay_herriot("y ~ 1 | student(area)", areas, vardir="v", method="hb", seed=1)
    assert not fit.posterior_predictive_check().flagged.any()
    assert fit.shrinkage[:2].max() < 0.02 < 0.1 < fit.shrinkage.median()
    np.testing.assert_allclose(fit.estimate().to_frame().estimate[:2], y[:2], atol=0.1)


def test_a_new_group_follows_the_t_up_to_a_limit_that_keeps_its_mean_finite():
    rng, area = np.random.default_rng(0), np.arange(400).repeat(5)
    data = pd.DataFrame(
        {"area": area, "y": rng.poisson(np.exp(2 + 0.2 * rng.standard_t(3, 400))[area])}
    )
    fit = sae_glmm("y ~ 1 | student(area, df=3)", data, family="poisson", seed=1)
    assert list(fit.hyperparams.index) == ["sd(area)"]
    new = pd.DataFrame({"area": 1000 + np.arange(50), "n": 10**7})
    census = Census(pd.concat([new, pd.DataFrame({"area": range(400), "n": 1000})]), count="n")
    draws = fit.estimate(census).draws[new.area].to_numpy()
    coef, scale = fit.posterior.to_numpy().T
    scores = (np.log(draws) - coef[:, None]) / scale[:, None]
    levels = np.array([0.005, 0.025, 0.25, 0.975, 0.995])
    found = (scores[..., None] < stats.t.ppf(levels, 3)).mean(axis=(0, 1))
    assert (abs(found - levels) < 4 * np.sqrt(2 * levels * (1 - levels) / scores.size)).all()
    effects = fit.random_effects["area"]
    assert np.abs(scores * scale[:, None]).max() < (effects.estimate.abs() + 5 * effects.se).max()
    assert fit.predict(census.data)[:50].to_numpy() == pytest.approx(draws.mean(), rel=0.01)


def test_a_transform_is_estimated_beside_the_tails():
    data = student.survey("gaussian").assign(y=lambda frame: np.exp(frame.y / 2))
    options = {"family": "gaussian", "transform": "box-cox", "seed": 1}
    fit = sae_glmm("y ~ x | student(area)/house", data, **options)
    assert abs(fit.posterior["lambda"].mean()) < 3 * fit.posterior["lambda"].std()
    table = quietly(fit.estimate, data.assign(house=-data.house), linked="area").to_frame()
    assert table.estimate.idxmax() == 1
    assert table.estimate.between(table.lower, table.upper).all()


def test_what_cannot_be_done_is_refused_by_name():
    data = student.survey("gaussian")
    for method in "ml", "reml", "eb":
        with pytest.raises(InputError, match=r"not fit student\(area, df=4\).*the default method"):
            sae_glmm("y ~ x | student(area, df=4)", data, family="gaussian", method=method)
    with pytest.raises(InputError, match=r"student\(area\).*method='hb'"):
        fay_herriot("y ~ x | student(area)", data[::8], vardir="v")
    fit = sae_glmm("y ~ x | area + student(visitor)", data, family="gaussian", seed=1)
    with pytest.raises(InputError, match=r"student\(visitor\) cannot be integrated over"):
        fit.estimate(data[["area", "x"]], linked=["area"])


def sixty_areas(effects, terms, replicates, areas=70):
    """By term, replicate and area: coverage and squared error. Only 60 have a sample."""
    found, area = [], np.arange(areas).repeat(1000)
    people = pd.DataFrame({"area": area, "seen": (np.arange(area.size) % 1000 < 30) & (area < 60)})
    cells = people.groupby(["area", "seen"]).size().reset_index(name="n")
    for seed in range(1000, 1000 + replicates):
        rng = np.random.default_rng(seed)
        people["y"] = rng.binomial(1, special.expit(effects(rng) - 1.5)[area])
        truth = people.groupby("area").y.mean()
        for term in terms:
            fit = quietly(sae_glmm, f"y ~ 1 | {term}", people[people.seen], seed=seed)
            table = quietly(fit.estimate, Census(cells, count="n", sampled="seen")).to_frame()
            found.append([truth.between(table.lower, table.upper), (table.estimate - truth) ** 2])
    return np.reshape(found, (replicates, len(terms), 2, areas)).transpose(2, 1, 0, 3)


@pytest.mark.slow
def test_two_far_areas_are_covered():
    def effects(rng):
        return np.append([1.8, 1.8], rng.normal(0, 0.25, 68))

    covered, squares = sixty_areas(effects, ["area", "student(area)"], 200)
    print(covered[..., :2].mean(axis=(1, 2)), np.sqrt(squares[..., :60].mean(axis=(1, 2))))
    assert covered[1, :, :2].mean() >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.25, 0.6])
def test_little_is_lost_if_the_effects_are_normal(sd):
    _, squares = sixty_areas(lambda rng: rng.normal(0, sd, 70), ["area", "student(area)"], 50)
    for areas in slice(60), slice(60, None):
        normal, heavy = np.sqrt(squares[..., areas].mean(axis=(1, 2)))
        print(heavy / normal)
        assert heavy < 1.05 * normal


@pytest.mark.slow
def test_intervals_cover_under_the_model():
    covered, _ = sixty_areas(lambda rng: 0.4 * rng.standard_t(3, 160), ["student(area)"], 100, 160)
    print(rates := [covered[..., :60].mean(), covered[..., 60:].mean()])
    assert rates == pytest.approx([0.95, 0.95], abs=0.02)


@pytest.mark.slow
def test_a_real_population():
    """Mean log income by state, from a tenth of the census sample."""
    people, found = datasets.load_census2000(), []
    truth = people.groupby("state", observed=True).lweekinc.mean()
    for seed in range(30):
        people["seen"] = np.random.default_rng(seed).random(len(people)) < 0.1
        for term in "state", "student(state)":
            formula = f"lweekinc ~ educ + exper | {term}"
            fit = quietly(sae_glmm, formula, people[people.seen], family="gaussian", seed=seed)
            table = quietly(fit.estimate, Census(people, sampled="seen"), draws=500).to_frame()
            own = truth[table.index]
            found.append([own.between(table.lower, table.upper), (table.estimate - own) ** 2])
    covered, squares = np.reshape(found, (30, 2, 2, -1)).mean(axis=(0, 3)).T
    print(covered, np.sqrt(squares))
    assert covered[1] > 0.9
    assert squares[1] < 1.05**2 * squares[0]
