"""The sums over nodes against those over rows, draw by draw."""

from contextlib import ExitStack
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy.special import expit

from saeglm import Census, datasets, sae_glmm
from saeglm.core.indicators import INDICATORS
from saeglm.population import sources
from saeglm.prediction import node_sums, nodes
from saeglm.prediction.aggregation import Aggregator
from saeglm.prediction.estimation import open_population
from saeglm.prediction.readers import census as reader
from tests.prediction import reference as ref
from tests.prediction import terms
from tests.prediction.readers.nation import assert_same, large_shares, pieces

pytestmark = [large_shares, terms.lenient]

DRAWS = 400


@pytest.fixture(autouse=True)
def any_census_is_large(monkeypatch):
    monkeypatch.setattr(reader, "_FEW_ROWS", 0)


@cache
def people(wards=24, homes=150, seed=0):
    """No two are alike. Two wards have no sample, and the others one of a fifth of their homes."""
    rng = np.random.default_rng(seed)
    home = np.arange(wards * homes).repeat(rng.integers(1, 8, wards * homes))
    ward, count = home // homes, len(home)
    rows = pd.DataFrame({"ward": ward + 1, "household": home % homes + 1})
    rows["age"] = 0.6 * rng.normal(size=wards * homes)[home] + 0.8 * rng.normal(size=count)
    rows["sex"], rows["height"] = rng.choice(["f", "m"], count), rng.normal(size=wards)[ward]
    rows["games"], rows["years"] = rng.integers(1, 9, count), rng.uniform(0.5, 3, count)
    eta = 0.4 * rows.age - 0.3 * (rows.sex == "m") + 0.2 * rows.height
    eta += rng.normal(0, 0.4, wards)[ward] + rng.normal(0, 0.6, wards * homes)[home]
    return rows.assign(
        y=rng.binomial(1, expit(1.5 * eta)),
        rare=rng.binomial(1, expit(eta - 4)),
        wins=rng.binomial(rows.games, expit(eta)),
        visits=rng.poisson(rows.years * np.exp(0.7 * eta)),
        score=3000 * eta + rng.normal(0, 2000, count),
        income=np.exp(5 + 0.5 * eta + rng.normal(0, 0.4, count)),
        land=(6 + eta + rng.normal(0, 0.7, count)) ** 2,
        flag=(ward < wards - 2) & (home % homes < homes // 5),
    )


@cache
def fitted(model="logit"):
    response, _, options = ref.MODELS[model]
    formula = f"{response} ~ height + {ref.TERMS}"
    return sae_glmm(formula, people().query("flag"), seed=1, draws=DRAWS, **options)


def totals(fit, rows, by=None, linked="ward"):
    """The domains' draws, and how they were summed."""
    with ExitStack() as files:
        source = open_population(fit._design, rows, by, linked, False, files, False)
        return Aggregator(source, INDICATORS["total"], 1)(fit._draws()), source.details.get("Sums")


def exact_totals(fit, rows, by=None, linked="ward"):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "_FEW_ROWS", np.inf)
        draws, sums = totals(fit, rows, by, linked)
    assert sums is None
    return draws


def worst_error(found, exact):
    """Of any domain's mean in any draw, in posterior standard deviations."""
    sd = np.sqrt(exact.mean.var(axis=1) + exact.variance.mean(axis=1))
    return (np.abs(found.mean - exact.mean).max(axis=1) / sd).max()


def compare(fit, rows, by=None, linked="ward"):
    """Without households, both ways integrate over them, so the draws must agree one by one."""
    rows = rows.drop(columns="household", errors="ignore")
    (found, sums), exact = totals(fit, rows, by, linked), exact_totals(fit, rows, by, linked)
    print(f"{sums}: {worst_error(found, exact):.4f} sd")
    assert worst_error(found, exact) < 0.05
    sd = np.sqrt(exact.mean.var(axis=1) + exact.variance.mean(axis=1))[:, None]
    assert_array_less(np.abs(found.variance**0.5 - exact.variance**0.5) / sd, 0.05)
    return sums


@pytest.mark.parametrize("model", [name for name in ref.MODELS if name != "offset"])
def test_every_family_and_link(model):
    rows = people().groupby("ward").head(300)
    assert compare(fitted(model), rows) == "over nodes"


@pytest.mark.parametrize("by", [[], "sex", ["ward", "sex"]])
def test_any_domains(by):
    assert compare(fitted(), people(), by) == "over nodes"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1 | ward", {}),
        ("y ~ height | ward", {}),
        ("y ~ 0 + age | ward", {}),
        ("score ~ age | ward", {"family": "gaussian", "scale_by": "ward"}),
    ],
)
@pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning")
def test_other_models_and_weighted_cells(formula, options):
    fit = sae_glmm(formula, people().query("flag"), seed=1, draws=100, **options)
    census = Census(people(), count="games", size="years")
    found, sums = totals(fit, census)
    assert sums == "over nodes"
    assert worst_error(found, exact_totals(fit, census)) < 0.05


@pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning")
def test_new_groups_with_variances_of_their_own_stay_apart():
    rows = people().assign(village=lambda frame: (frame.household - 1) % 3)
    options = {"family": "gaussian", "transform": "log", "scale_by": "village", "draws": 100}
    fit = sae_glmm("income ~ age | ward/village", rows.query("flag"), seed=1, **options)
    census = Census(rows, includes_sample=None)
    found, sums = totals(fit, census)
    assert sums == "over nodes"
    assert worst_error(found, exact_totals(fit, census)) < 0.05


def test_sixty_coefficients():
    rows, names = people(24, 300), [f"x{k}" for k in range(56)]
    more = pd.DataFrame(np.random.default_rng(1).normal(size=(len(rows), 56)), columns=names)
    rows = pd.concat([rows, more], axis=1)
    formula = f"y ~ {' + '.join(names)} + height + {ref.TERMS}"
    fit = sae_glmm(formula, rows[rows.household % 2 == 0], seed=1, draws=DRAWS)
    assert compare(fit, rows) == "over nodes"
    compare(fit, rows, "sex")


def test_a_rare_outcome():
    fit = sae_glmm(f"rare ~ {ref.TERMS}", people().query("flag"), seed=1, draws=DRAWS)
    assert compare(fit, people()) == "over nodes"
    compare(fit, people(), [])


@pytest.mark.parametrize("model", ["logit", "poisson", "log"])
def test_a_survey_of_200_rows(model):
    rows, (response, _, options) = people(12, 600), ref.MODELS[model]
    survey = rows.query("household <= 5").head(200)
    fit = sae_glmm(f"{response} ~ {ref.TERMS}", survey, seed=1, draws=DRAWS, **options)
    assert compare(fit, rows) is not None


@pytest.mark.parametrize("model", ["logit", "poisson"])
def test_outlying_covariates(model):
    rows = people().copy()
    rows.loc[::97, "age"] *= 8
    rows.loc[rows.ward == 3, "age"] += 6
    rows.loc[[5, 2000], "age"] = [-200, 40]
    assert compare(fitted(model), rows) is not None


def test_an_error_that_is_too_large_is_noticed(monkeypatch):
    """Without their products, the scores miss how far one ward's people are from the others."""
    monkeypatch.setattr(nodes, "_MOST_PAIRED", 0)
    rows = people(12, 600).drop(columns="household")
    fit = sae_glmm("visits ~ age + sex | ward", rows[::150], family="poisson", seed=1, draws=DRAWS)
    rows.loc[rows.ward == 3, "age"] = 2.0
    assert compare(fit, rows) != "over nodes"
    monkeypatch.setattr(node_sums, "_ALLOWED_ERROR", np.inf)
    assert worst_error(totals(fit, rows)[0], exact_totals(fit, rows)) > 0.05


@pytest.mark.parametrize("name", terms.MODELS)
def test_every_term(name):
    rows = terms.people()
    rows = rows.loc[rows.index.repeat(30)]
    rows = rows.query("year in (2016, 2017, 2021)") if "year" in terms.MODELS[name] else rows
    noise = np.random.default_rng(0).normal(size=len(rows))
    rows = rows.assign(age=noise)
    linked = None
    if name == "crossed":
        rows, linked = rows.drop(columns="interviewer"), ["ward", "educ", "sex:educ"]
    assert compare(terms.fitted(name), rows, "ward", linked) == "over nodes"


@pytest.mark.parametrize("model", ["logit", "trials", "exposure", "gaussian", "log", "sqrt"])
def test_new_households_add_the_covariance_of_their_members(model):
    fit, rows = fitted(model), people().query("ward <= 22")
    found, sums = totals(fit, rows)
    assert sums == "over nodes"
    assert worst_error(found, exact_totals(fit, rows.drop(columns="household"))) < 0.05
    # By brute force, in one draw: each household's total over its effect, by Gauss-Hermite.
    draw = np.abs(fit.posterior["sd(household)"] - fit.posterior["sd(household)"].median()).argmin()
    eta = ref.fixed_part(fit, rows)[:, draw] + ref.known_effects(fit, rows, 0)[:, draw]
    values, weights = np.polynomial.hermite_e.hermegauss(20)
    eta = (eta + rows.height.to_numpy() * fit.posterior["height"].iloc[draw])[:, None]
    eta = eta + values * fit.posterior["sd(household)"].iloc[draw]
    v, weights = ref.residual_sd(fit)[draw] ** 2, weights / weights.sum()
    trials, years = rows[["games"]].to_numpy(), rows[["years"]].to_numpy()
    mean, noise = {
        "logit": lambda: (expit(eta), expit(eta) * expit(-eta)),
        "trials": lambda: (trials * expit(eta), trials * expit(eta) * expit(-eta)),
        "exposure": lambda: (years * np.exp(eta),) * 2,
        "gaussian": lambda: (eta, v + 0 * eta),
        "log": lambda: (np.exp(eta + v / 2), np.exp(2 * eta + v) * np.expm1(v)),
        "sqrt": lambda: (eta**2 + v, 4 * eta**2 * v + 2 * v**2),
    }[model]()
    homes = pd.DataFrame(mean, rows.index).groupby([rows.ward, rows.household]).sum()
    between = (homes**2 @ weights - (homes @ weights) ** 2).groupby("ward").sum().to_numpy()
    within = np.bincount(rows.ward - 1, noise @ weights)
    ratio, error = (found.variance[:, draw] - within) / between, np.sqrt(2 / 1024)
    print(ratio.mean(), ratio.std())
    assert np.abs(ratio - 1).max() < 4 * error
    assert abs(ratio.mean() - 1) < 4 * error / np.sqrt(len(ratio))


def mixed():
    """Ward 24 is tiny, and ward 2 is three huge households."""
    rows = people()[(people().ward < 24) | (people().household < 9)].drop(columns="flag")
    return rows.assign(household=np.where(rows.ward == 2, rows.household % 3 + 500, rows.household))


def test_small_domains_and_few_groups_keep_their_drawn_effects():
    (found, sums), exact = totals(fitted(), mixed()), exact_totals(fitted(), mixed())
    assert sums == "over nodes in 23 domains, and row by row in the others"
    assert_allclose(found.outcome[-1], exact.outcome[-1])
    assert_array_less(np.abs(found.mean[1] - exact.mean[1]), 0.05 * exact.mean[1].std())


REQUESTS = {
    "wards": (mixed, lambda rows: rows, {"linked": "ward"}),
    "flagged": (people, lambda rows: Census(rows, sampled="flag"), {"by": "sex"}),
    "linked": (people, lambda rows: Census(rows, size="games"), {"linked": "household"}),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_neither_chunks_order_nor_threads_change_the_result(name, monkeypatch, tmp_path):
    rows, population, options = REQUESTS[name]
    whole = fitted().estimate(population(rows()), **options)
    assert whole.details["Sums"].startswith("over nodes")
    shuffled = rows().sample(frac=1, random_state=0)
    shuffled.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr(sources, "CHUNK_ROWS", 3001)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    for source in pieces(rows(), 999), list(pieces(shuffled, 2000)), tmp_path / "census.parquet":
        assert_same(fitted().estimate(population(source), **options), whole)


def test_nodes_that_outgrow_their_room_give_way_to_the_rows(monkeypatch):
    monkeypatch.setattr(sources, "CHUNK_ROWS", 3001)
    monkeypatch.setattr(nodes, "_MOST_NUMBERS", 8000)
    found, sums = totals(fitted(), pieces(people(), 3001))
    assert sums is None
    assert_allclose(found.outcome, exact_totals(fitted(), people()).outcome)


def test_levels_add_up():
    def total(by):
        found = fitted().estimate(Census(people(), sampled="flag"), by=by, target="total")
        assert found.details["Sums"] == "over nodes"
        return found.to_frame()["estimate"]

    assert_allclose(total(["ward", "sex"]).groupby("ward").sum(), total("ward"), rtol=1e-10)
    assert_allclose(total("ward").sum(), total([]), rtol=1e-10)


@pytest.mark.parametrize("interval", ["naive", "calibrated"])
def test_a_point_fit_has_the_intervals_of_the_rows(interval, monkeypatch):
    fit = sae_glmm("y ~ age + sex | ward", people().query("flag"), method="ml", seed=1)
    options = {"interval": interval} | ({} if interval == "naive" else {"replicates": 20})
    found = fit.estimate(people(), **options)
    assert found.details["Sums"] == "over nodes"
    monkeypatch.setattr(reader, "_FEW_ROWS", np.inf)
    found, exact = found.to_frame(), fit.estimate(people(), **options).to_frame()
    assert_allclose(found["estimate"], exact["estimate"])
    # A slight change can alter how a stream of counts is drawn, so allow for Monte Carlo error.
    assert_allclose(found["se"], exact["se"], rtol=4 / np.sqrt(2000))


def both_ways(fit, census, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "_FEW_ROWS", np.inf)
        exact = fit.estimate(census, **options)
    found = fit.estimate(census, **options)
    assert found.details["Sums"].startswith("over nodes")
    return found, exact


@pytest.mark.parametrize("by", ["state", []])
def test_a_real_census_gives_the_table_of_the_rows(by):
    rows = datasets.load_census2000().assign(flag=lambda frame: frame.index % 10 == 0)
    formula = "low_pay ~ educ + exper + I(exper**2) | state/puma"
    fit = sae_glmm(formula, rows[rows.flag], seed=1)
    found, exact = (each.to_frame() for each in both_ways(fit, rows, by=by, linked="state"))
    assert_array_less(np.abs(found["estimate"] - exact["estimate"]), 0.05 * exact["se"])
    # The two draw different noise, and new effects in 1,000 pairs.
    assert_allclose(found["se"], exact["se"], rtol=4 / np.sqrt(1000))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logit", "log"])
def test_coverage_is_that_of_the_rows(model):
    """A fifth of the homes are surveyed, so the others' own effects are much of the error."""
    response, outcome, options = ref.MODELS[model]
    figures = []
    for seed in range(20):
        rows = people.__wrapped__(150, 100, seed)
        formula = f"{response} ~ height + {ref.TERMS}"
        fit = sae_glmm(formula, rows[rows.flag], seed=seed, draws=1000, **options)
        truth = rows.groupby("ward")[outcome].mean()
        for each in both_ways(fit, Census(rows, sampled="flag")):
            table = each.to_frame()
            inside = truth.between(table["lower"], table["upper"])
            figures.append([inside.mean(), (table["upper"] - table["lower"]).mean()])
    (coverage, length), (of_rows, length_of_rows) = np.reshape(figures, (-1, 2, 2)).mean(axis=0)
    print(f"{model}: {coverage:.1%} against {of_rows:.1%}; length {length / length_of_rows:.3f}")
    assert abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / (20 * 150))
    assert abs(length / length_of_rows - 1) < 0.01
