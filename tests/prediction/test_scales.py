"""`scale_by=`: each row is predicted with its own group's residual sd."""

from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from saeglm import AreaMoments, AreaSizes, Census, load, sae_glmm
from saeglm.engines.registry import methods
from saeglm.errors import InputError
from saeglm.population import sources
from saeglm.population.cells import make_cells
from saeglm.population.linking import Layout
from saeglm.population.matching import Matcher
from saeglm.prediction.residual_scales import group_sds
from saeglm.prediction.simulator import Simulator
from tests.prediction.scaled_people import people
from tests.results.surveys import quietly

CENSUS = people(0)
SURVEY = CENSUS[(CENSUS.district < 26) & (CENSUS.village < 5) & (CENSUS.index % 20 < 8)]
SHORT = {"family": "gaussian", "scale_by": "district", "method": "sparse", "draws": 50, "seed": 1}


@cache
def fitted(formula="np.log(income) ~ x | district", **options):
    return quietly(sae_glmm, formula, SURVEY, **SHORT | options)


def estimated(fit, population, **options):
    if isinstance(population, pd.DataFrame | dd.DataFrame):
        population = Census(population, includes_sample=None)
    return quietly(fit.estimate, population, **options)


def predictions(fit, frame):
    """Each row's predictor and sd in every draw, as an indicator is given them."""
    design, layout = fit._design, Layout.of_survey(fit._design)
    rows, own = design.encode(frame), np.arange(len(frame))
    places = Matcher(layout).locate(frame)
    cells = make_cells(rows.x, rows.offset, np.ones((3, len(own))), places, own)
    sizes = np.ones(len(design.problem.groupings))
    simulator = Simulator.of(design.problem, design.curve, fit._draws(), sizes, False)
    (found,) = simulator.people(cells)
    return (part[found.domain.argsort(), : simulator.count] for part in (found.eta, found.sd))


def test_the_sds_are_recovered():
    table, truth = fitted().residual_sd, SURVEY.groupby("district").sd.first()
    assert stats.chi2.sf((((table.estimate - truth) / table.se) ** 2).sum(), len(truth)) > 0.001
    assert list(fitted().hyperparams.index) == ["sd(district)", "sd(residual)", "scale_df"]
    assert list(fitted().vcomp.index) == ["district"]
    assert fitted().scale == pytest.approx((fitted().posterior["sd(residual)"] ** 2).mean())


@pytest.mark.parametrize("formula", ["y ~ x | district/village", "y ~ x | village + district"])
def test_a_surveyed_group_has_its_own_draws(formula):
    fit, rows = fitted(formula), SURVEY.sample(40, random_state=0)
    _, sd = predictions(fit, rows)
    assert np.allclose(sd, group_sds(fit._design.problem, fit._draws())[rows.district])


def test_a_new_group_draws_from_the_prior_up_to_a_limit():
    fit, new = fitted(), pd.DataFrame({"district": np.arange(100, 160).repeat(2), "x": [0, 1] * 60})
    ratio = list(predictions(fit, new))[1] / fit.posterior["sd(residual)"].to_numpy()
    assert np.array_equal(ratio[::2], ratio[1::2])
    df = fit.posterior.scale_df.to_numpy()
    chance = stats.chi2.sf(df / ratio[::2] ** 2, df)
    for level in 0.05, 0.5, 0.9:
        error = np.sqrt(level * (1 - level) / chance.size)
        assert abs((chance < level).mean() - level) < 4 * error
    assert 2 < ratio.max() < 3


def test_a_lognormal_mean_and_its_noise():
    fit, census = fitted(), CENSUS[CENSUS.district < 26].iloc[::10]
    problem, draws, area = fit._design.problem, fit._draws(), census.district.to_numpy()
    eta = fit._design.encode(census).x @ draws.coef.T + draws.effects(0, np.arange(26))[area]
    variance = group_sds(problem, draws)[area] ** 2
    mean = np.exp(eta + variance / 2)
    means = pd.DataFrame(mean).groupby(area).mean()
    noise = pd.DataFrame(mean**2 * np.expm1(variance)).groupby(area).mean() / 20
    found = estimated(fit, census).to_frame()
    assert np.allclose(found.estimate, means.mean(axis=1), rtol=1e-6)
    ratio = np.log(found.se / np.sqrt(noise.mean(axis=1) + means.var(axis=1)))
    assert np.sqrt(np.mean(ratio**2)) < 2 / np.sqrt(2 * len(draws.coef))


def test_chunks_files_and_dask_give_the_same(tmp_path, monkeypatch):
    fit, mixed = fitted(), CENSUS.sample(frac=1, random_state=0)
    whole = estimated(fit, CENSUS).to_frame()
    mixed.to_csv(path := tmp_path / "census.csv", index=False)
    monkeypatch.setattr(sources, "CHUNK_ROWS", 2500)
    with dask.config.set(scheduler="synchronous"):
        for population in Census(path, includes_sample=None), dd.from_pandas(mixed, npartitions=3):
            pd.testing.assert_frame_equal(estimated(fit, population).to_frame(), whole, rtol=1e-9)


def test_a_large_census_in_bins_agrees_with_its_parts():
    large = pd.concat([CENSUS] * 12).assign(
        x=np.random.default_rng(0).normal(size=12 * len(CENSUS))
    )
    parts = [estimated(fitted(), part).to_frame() for _, part in large.groupby(large.district % 2)]
    whole, parts = estimated(fitted(), large).to_frame(), pd.concat(parts).sort_index()
    assert np.allclose(whole[["estimate", "se"]], parts[["estimate", "se"]], rtol=1e-3)


def test_area_moments_agree_with_their_census():
    fit, rest = fitted("np.log(income) ~ 1 | district"), CENSUS.drop(SURVEY.index)
    exact = estimated(fit, Census(rest, includes_sample=False)).to_frame()
    found = estimated(fit, AreaMoments.from_census(fit, CENSUS)).to_frame()
    assert np.allclose(found[["estimate", "se"]], exact[["estimate", "se"]], rtol=1e-9)


def test_an_area_of_the_map_without_data_has_the_prior():
    ring = {district: [(district + 1) % 30] for district in range(30)}
    fit = quietly(sae_glmm, "y ~ x | bym2(district)", SURVEY, neighbours=ring, **SHORT)
    ratio = group_sds(fit._design.problem, fit._draws())[26:] / fit.posterior["sd(residual)"].values
    df = fit.posterior.scale_df.to_numpy()
    assert stats.kstest(stats.chi2.sf(df / ratio**2, df).ravel(), "uniform").pvalue > 0.001
    assert len(estimated(fit, CENSUS).to_frame()) == 30


@pytest.mark.parametrize("transform", ["log", "ordered", "box-cox", "log-shift", "dual"])
def test_every_transform_through_a_saved_file(transform, tmp_path):
    fit = fitted("income ~ x | district", transform=transform)
    fit.save(tmp_path / "fit.saeglm")
    again = quietly(load, tmp_path / "fit.saeglm")
    assert "scale_df" in str(fit.summary())
    assert str(again.summary()) == str(fit.summary())
    found = estimated(fit, CENSUS).to_frame()
    pd.testing.assert_frame_equal(estimated(again, CENSUS).to_frame(), found)
    truth = CENSUS.groupby("district").income.mean()
    assert truth.between(found.lower, found.upper).sum() >= stats.binom.ppf(0.001, 30, 0.95)


@pytest.mark.parametrize("name", sorted({method.name for method in methods()} - {"sparse"}))
def test_other_methods_refuse(name):
    with pytest.raises(InputError, match=f"method='{name}' fits one residual.*scale_by="):
        sae_glmm("y ~ x | district", SURVEY, family="gaussian", scale_by="district", method=name)


def test_other_refusals():
    with pytest.raises(InputError, match="groupings: 'district'"):
        sae_glmm("y ~ x | district", SURVEY, family="gaussian", scale_by="village")
    with pytest.raises(InputError, match="binomial family has none"):
        sae_glmm("poor ~ x | district", SURVEY.eval("poor = y < 0"), scale_by="district")
    with pytest.raises(InputError, match="AreaSizes cannot serve scale_by="):
        fitted().estimate(AreaSizes(pd.DataFrame({"district": [0], "N": [500]}), units="N"))
    fit, census = fitted("y ~ x | district/village", scale_by="village"), CENSUS[["district", "x"]]
    with pytest.raises(InputError, match=r"scale_by='village'.*Add the column"):
        fit.estimate(census)
    assert np.isfinite(fit.predict(census)).all()
