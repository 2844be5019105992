"""Each category's share, against populations that are simulated person by person."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from saeglm import AreaMoments, AreaSizes, Census, SurveyDesign, datasets, direct, sae_glmm
from saeglm.errors import InputError
from saeglm.prediction.shares import draw_counts
from tests.api.ordinal_people import LABELS, people
from tests.results.surveys import quietly

PEOPLE = people(household_sd=1.5).assign(members=lambda frame: 1 + frame.index % 3)
SURVEY = PEOPLE[PEOPLE.surveyed]


@cache
def fitted():
    return sae_glmm("y ~ x | ward/household", SURVEY, family="ordinal", seed=1)


@cache
def shares():
    return fitted().estimate(Census(PEOPLE, sampled="surveyed"), linked="household")


def simulated(frame, ward, weight=1):
    """(draws, categories): the shares among new households of a surveyed ward."""
    rng, draws = np.random.default_rng(0), fitted().posterior.to_numpy()
    house, effect = pd.factorize(frame.household)[0], fitted()._draws().effects(0, np.array([ward]))
    eta = draws[:, :1] * frame.x.to_numpy() + effect.T
    eta += draws[:, [2]] * rng.normal(size=(len(draws), house.max() + 1))[:, house]
    y = (rng.logistic(eta)[..., None] > draws[:, None, 3:]).sum(axis=2)
    return np.column_stack([np.average(y == k, 1, weight * np.ones(len(frame))) for k in range(5)])


def check_like(estimates, ward, expected, slack=0.0):
    """Means and sds, of each category and of each run of them."""
    found = estimates.draws[ward].to_numpy()
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-12)
    assert found.min() >= 0
    point = estimates.to_frame().estimate[ward].to_numpy()
    assert point.sum() == pytest.approx(1)
    runs = np.array([np.arange(5) // a * (np.arange(5) < b) > 0 for a in (1, 2, 3) for b in (4, 5)])
    runs = np.vstack([np.eye(5), runs]).T
    found, expected, error = found @ runs, expected @ runs, 4 * np.sqrt(2 / len(found)) + slack
    for mean in found.mean(axis=0), point @ runs:
        assert (np.abs(mean - expected.mean(axis=0)) < error * expected.std(axis=0)).all()
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=error / 1.2)


@pytest.mark.parametrize("households", [1, 8, 24])
@pytest.mark.parametrize("kind", ["named", "hidden", "sized"])
def test_a_census_against_brute_force(kind, households):
    rest = PEOPLE[~PEOPLE.surveyed & (PEOPLE.household < 6 + households) & (PEOPLE.ward == 3)]
    given = rest.drop(columns="household") if kind == "hidden" else rest
    census = Census(given, size="members" if kind == "sized" else None, includes_sample=None)
    expected = simulated(rest, 3, rest.members.to_numpy() if kind == "sized" else 1)
    check_like(quietly(fitted().estimate, census, linked="ward"), 3, expected)


@pytest.mark.parametrize("kind", ["moments", "sizes"])
def test_tables_of_areas_against_brute_force(kind):
    own = PEOPLE[PEOPLE.ward == 3]
    seen = own[own.surveyed].y.value_counts(sort=False).to_numpy()
    expected = (seen + (~own.surveyed).sum() * simulated(own[~own.surveyed], 3)) / len(own)
    table = AreaSizes(pd.DataFrame({"ward": [3], "households": 30}), groups="households")
    if kind == "moments":
        table = AreaMoments.from_census(fitted(), own.drop(columns="household"))
    # Copies of respondents only stand in for the covariates.
    check_like(quietly(fitted().estimate, table), 3, expected, 0.15 * (kind == "sizes"))


def test_a_large_census_in_any_form():
    frame = pd.concat([PEOPLE[PEOPLE.ward == 3]] * 450, ignore_index=True)[["ward", "x"]]
    frame["x"] += np.random.default_rng(0).normal(0, 0.1, len(frame)).round(1)
    cells = frame.groupby(["ward", "x"]).size().rename("n").reset_index()
    forms = [frame, iter([frame[:20_000], frame[20_000:]])]
    forms.append(pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3))
    exact = quietly(fitted().estimate, Census(cells, count="n"), draws=100).to_frame()
    for form in forms:
        found = quietly(fitted().estimate, form, draws=100)
        assert found.details["Sums"] == "over nodes"
        # Each sd from 100 draws has an error of 7%, but they share the posterior's part.
        np.testing.assert_allclose(found.to_frame().se, exact.se, rtol=0.07)
        assert ((found.to_frame().estimate - exact.estimate).abs() < 0.05 * exact.se).all()


def test_counts_without_the_tails_variances_are_multinomial():
    chance, size, shape = np.array([0.1, 0.3, 0.05, 0.35, 0.2]), 12, (5, 1, 20_000)
    mean = np.broadcast_to(size * chance[:, None, None], shape)
    given = mean, mean * (1 - mean / size), mean[:0], np.array([[size * 1.0]])
    counts = np.vstack(draw_counts(*given, np.ones(1, np.uint64)))
    expected = size * (np.diag(chance) - np.outer(chance, chance))
    np.testing.assert_allclose(np.cov(counts), expected, atol=4 * expected.max() / 100)


def test_respondents_count_as_they_are_and_give_the_direct_columns():
    table = shares().to_frame()
    assert table.index.names == ["ward", "y"]
    assert list(table.estimate.unstack().columns) == LABELS
    design = SurveyDesign(SURVEY.assign(own=SURVEY.y == "good"), strata="ward", cluster="household")
    theirs = quietly(direct, "own", design, by="ward").to_frame()
    ours = shares().category("good").to_frame()[["direct", "direct_se"]].dropna()
    np.testing.assert_allclose(ours, theirs[["estimate", "se"]], rtol=0.1)
    np.testing.assert_allclose(ours.direct, theirs.estimate)

    # A respondent dropped for a covariate still counts, and one with no answer is predicted.
    gaps = SURVEY.assign(x=SURVEY.x.mask(SURVEY.index == 0), y=SURVEY.y.mask(SURVEY.index == 120))
    fit = quietly(sae_glmm, "y ~ x | ward", gaps, family="ordinal", draws=50, seed=1)
    totals = quietly(fit.estimate, Census(SURVEY, sampled="surveyed"), target="total").to_frame()
    known = gaps.groupby("ward").y.value_counts().sort_index()
    np.testing.assert_allclose(totals.estimate.drop(1), known.drop(1))
    assert (totals.se.drop(1) == 0).all()
    assert (totals.estimate[1] - known[1]).between(0.01, 0.9).all()


def test_what_is_done_with_the_table():
    estimates, top = shares(), shares().category("top")
    pd.testing.assert_frame_equal(estimates.ranks().xs("top", level="y"), top.ranks())
    limits = dict(zip(LABELS, [0.1, 0.2, 0.3, 0.4, 0.25], strict=True))
    above = estimates.exceedance(limits).xs("top", level="y")
    pd.testing.assert_series_equal(above, top.exceedance(0.25))
    truth = PEOPLE.groupby("ward").y.value_counts(normalize=True)
    assert estimates.compare(truth).areas["estimate"] == 100
    assert top.benchmark(0.2).to_frame().estimate.mean() == pytest.approx(0.2)
    assert estimates.to_csv().startswith("ward,y,estimate")
    assert "Shares with 95%" in repr(estimates)
    assert "Category: top" in repr(top)
    for method in "plot", "plot_map", "benchmark":
        with pytest.raises(InputError, match=rf"category\('top'\)\.{method}\("):
            getattr(estimates, method)(0.2)
    with pytest.raises(InputError, match="no category 'Top'"):
        estimates.category("Top")
    with pytest.raises(InputError, match="out of by="):
        fitted().estimate(by="y")


def scores(fit, census, truth, **options):
    table = quietly(fit.estimate, Census(census, sampled="surveyed"), **options).to_frame()
    truth = truth.reindex(table.index)
    return table.assign(
        covered=truth.between(table.lower - 1e-12, table.upper + 1e-12),
        error=(table.estimate - truth) ** 2,
        direct_error=(table.direct - truth) ** 2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ml"])
def test_coverage_under_the_model(method):
    tables = []
    for seed in range(60):
        census = people(seed, wards=30, households=200, surveyed=8)
        options = {"family": "ordinal", "method": method, "seed": seed}
        options |= {"draws": 150} if method == "auto" else {}
        fit = quietly(sae_glmm, "y ~ x | ward/household", census[census.surveyed], **options)
        truth = census.groupby("ward").y.value_counts(normalize=True)
        census = census.assign(x=census.x.round(1)).drop(columns="household")
        tables.append(scores(fit, census, truth, draws=400))
    covered = pd.concat(tables).covered
    print(f"\n{method}: {covered.mean():.3f}", covered.groupby("y").mean().round(3).to_dict())
    assert 0.93 <= covered.mean() <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["income", "schooling"])
def test_bands_in_a_real_population(outcome):
    census, tables = datasets.load_census2000(), []
    census["y"] = pd.qcut(census.weekly_income, 4, labels=["low", "lower", "upper", "high"])
    formula = "y ~ educ + exper + I(exper**2) | state"
    if outcome == "schooling":
        census["y"], formula = (
            pd.cut(census.educ, [0, 11, 12, 14, 16]),
            formula.replace("educ + ", ""),
        )
    truth = census.groupby("state").y.value_counts(normalize=True)
    for seed in range(30):
        census["surveyed"] = np.random.default_rng(seed).random(len(census)) < 0.07
        survey = census[census.surveyed]
        fit = quietly(sae_glmm, formula, survey, family="ordinal", draws=150, seed=seed)
        tables.append(scores(fit, census, truth))
    table = pd.concat(tables)
    errors = table[table.sampled][["error", "direct_error"]].mean() ** 0.5
    print(f"\n{table.covered.mean():.3f}", table.covered.groupby("y").mean(), errors, sep="\n")
    assert table.covered.mean() >= 0.9 or outcome == "schooling"  # The docs report its shortfall.
    assert errors.error < errors.direct_error
