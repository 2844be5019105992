"""Every kind of `Census`, against brute force on the same posterior draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

from saeglm import Census, SurveyDesign, direct, sae_glmm
from saeglm.errors import ApproximationWarning, DataWarning
from tests.prediction import reference as ref
from tests.prediction.reference import MODELS, assert_same_distribution, fitted

pytestmark = pytest.mark.filterwarnings("ignore:The survey holds over")


@pytest.fixture
def people():
    return ref.census()


def flagged(people):
    return Census(people, sampled="flag")


@pytest.mark.parametrize("model", MODELS)
def test_flagged_census_matches_simulating_every_person(model, people):
    outcomes = ref.with_observed(model, people, ref.simulate(model, people))
    wards = fitted(model).estimate(flagged(people))
    assert_same_distribution(wards, ref.means(model, people, outcomes))
    table = wards.to_frame()
    assert_allclose(table["N"], ref.sizes(model, people, "ward"))
    assert table["sampled"].tolist() == [True] * 20 + [False] * 4


@pytest.mark.parametrize("model", MODELS)
def test_estimate_is_exact_where_every_group_is_surveyed(model, people):
    effects = ref.known_effects(fitted(model), people, 1)
    known = ~np.isnan(effects[:, 0])
    people = people[known]
    values = ref.expectation(model, people, ref.fixed_part(fitted(model), people) + effects[known])
    table = fitted(model).estimate(people, linked="household").to_frame()
    # The kernels' own exponential is good to about ten digits.
    assert_allclose(table["estimate"], ref.means(model, people, values).mean(axis=1), rtol=1e-7)


@pytest.mark.parametrize("model", ["logit", "probit", "cloglog", "exposure", "log", "sqrt"])
def test_a_grouping_that_the_census_lacks_is_integrated_over(model, people):
    fit, people = fitted(model), people.query("ward <= 20").groupby("ward").head(3)
    eta = ref.fixed_part(fit, people) + ref.known_effects(fit, people, 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    sd = fit.posterior["sd(household)"].to_numpy()
    values = sum(
        weight * ref.expectation(model, people, eta + node * sd)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    table = fit.estimate(Census(people.drop(columns="household"), includes_sample=None)).to_frame()
    # The rule is meant to give six digits.
    assert_allclose(table["estimate"], ref.means(model, people, values).mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize("model", ["logit", "trials", "exposure", "gaussian", "log", "sqrt"])
@pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")  # `wins` had other trials.
def test_hidden_households_still_add_their_variance(model, people):
    """Their sizes are guessed from the survey's, so here every household has three members."""
    rng = np.random.default_rng(2)
    people = people.groupby(["ward", "household"]).filter(lambda home: len(home) >= 3)
    people = people.groupby(["ward", "household"]).head(3).assign(games=8, years=2.0)
    response, _, options = MODELS[model]
    fit = sae_glmm(
        f"{response} ~ {ref.TERMS}", people.query("ward <= 20"), seed=2, draws=ref.DRAWS, **options
    )
    # The members of a real household are alike, which the census cannot show either.
    homes = pd.DataFrame({"ward": np.repeat([1, 2, 30], 15), "household": range(45)})
    homes = homes.assign(age=rng.normal(size=45), sex="f", games=8, years=2.0)
    people = homes.loc[homes.index.repeat(3)].reset_index(drop=True)
    with pytest.warns(DataWarning, match="not in the population"):
        wards = fit.estimate(people.drop(columns="household"))
    outcomes = ref.simulate(model, people, "ward", fit)
    assert_same_distribution(wards, ref.means(model, people, outcomes))


@pytest.mark.parametrize("linked", ["ward", "household"])
def test_linked_decides_which_effects_are_used(linked, people):
    wards = fitted().estimate(people, linked=linked)
    outcomes = ref.simulate("logit", people, linked)
    assert_same_distribution(wards, ref.means("logit", people, outcomes))
    assert wards.details["Linked"] == linked
    assert "every row predicted" in wards.details["Predictor"]


@pytest.mark.parametrize(
    ("model", "by", "keys"),
    [
        ("logit", "household", ["ward", "household"]),
        ("poisson", "household", ["ward", "household"]),
        ("log", "household", ["ward", "household"]),
        ("logit", ["district", "sex"], ["district", "sex"]),
        ("gaussian", ["sex", "ward"], ["sex", "ward"]),
    ],
)
def test_any_domains(model, by, keys, people):
    outcomes = ref.with_observed(model, people, ref.simulate(model, people))
    domains = fitted(model).estimate(flagged(people), by=by)
    assert_same_distribution(domains, ref.means(model, people, outcomes, keys))
    table = domains.to_frame()
    assert table.index.names == keys
    assert table["n"].tolist() == people.groupby(keys)["flag"].sum().tolist()


@pytest.mark.parametrize("model", ["logit", "exposure"])
def test_levels_add_up_and_totals_are_means_times_n(model, people):
    def table(by, target="total"):
        return fitted(model).estimate(flagged(people), by=by, target=target).to_frame()

    wards, nation = table("ward"), table([])
    assert_allclose(table("household")["estimate"].groupby("ward").sum(), wards["estimate"])
    assert nation.index.tolist() == ["all"]
    assert_allclose(nation["estimate"], wards["estimate"].sum())
    assert_allclose(nation["estimate"], table(["district", "sex"])["estimate"].sum())
    scaled = ["estimate", "se", "lower", "upper", "median", "direct", "direct_se"]
    assert_allclose(table("ward", "mean")[scaled].mul(wards["N"], axis=0), wards[scaled])


@pytest.mark.parametrize(
    ("model", "by"), [("logit", "household"), ("exposure", ["district", "sex"]), ("log", [])]
)
def test_a_census_without_the_sample_gives_the_flagged_answer(model, by, people):
    rest = Census(people[~people["flag"]], includes_sample=False)
    found = fitted(model).estimate(rest, by=by, linked="household").to_frame()
    assert_frame_equal(found, fitted(model).estimate(flagged(people), by=by).to_frame())


@pytest.mark.parametrize("model", ["logit", "trials", "exposure", "log"])
@pytest.mark.filterwarnings("ignore:The population does not say how many")
def test_cell_counts_give_the_answer_of_the_expanded_rows(model, people):
    cells = people.groupby("ward").head(4).drop(columns="household")
    cells = cells.assign(count=np.arange(len(cells)) % 7 * 20)
    expanded = cells.loc[cells.index.repeat(cells["count"])]
    found = fitted(model).estimate(Census(cells, count="count")).to_frame()
    assert_frame_equal(found, fitted(model).estimate(expanded).to_frame())


def test_flagged_cells_and_single_trials_give_the_answer_of_the_rows(people):
    fit, expected = fitted("trials"), fitted("trials").estimate(flagged(people)).to_frame()
    single = fit.estimate(
        flagged(people.loc[people.index.repeat(people["games"])].drop(columns="games"))
    )
    assert_frame_equal(single.to_frame(), expected)
    assert "one trial a row" in repr(single)
    cells = Census(people.rename(columns={"games": "k"}), count="k", sampled="flag")
    assert_frame_equal(fit.estimate(cells).to_frame(), expected)


def test_cell_counts_match_simulating_every_person(people):
    cells = people.groupby("ward").head(3).assign(count=12)
    expanded = cells.loc[cells.index.repeat(12)].reset_index(drop=True)
    wards = fitted().estimate(Census(cells, count="count"), linked="ward")
    outcomes = ref.simulate("logit", expanded, "ward")
    assert_same_distribution(wards, ref.means("logit", expanded, outcomes))


@pytest.mark.parametrize("model", ["logit", "poisson", "log"])
@pytest.mark.parametrize("count", [10**12, 1000.5])
def test_huge_and_fractional_counts_scale_the_total(model, count, people):
    cells = people.groupby("ward").head(2).drop(columns="household")
    one = fitted(model).estimate(Census(cells, includes_sample=None), target="total").to_frame()
    many = fitted(model).estimate(Census(cells.assign(k=count), count="k"), target="total")
    many = many.to_frame()
    assert_allclose(many["estimate"], count * one["estimate"])
    assert (many["N"] == 2 * count).all()
    assert ((many["lower"] < many["estimate"]) & (many["estimate"] < many["upper"])).all()


def test_households_with_sizes_give_a_mean_over_people(people):
    homes = people.rename(columns={"games": "members"}).drop(columns="household")
    fit = sae_glmm("y ~ age + sex | ward", homes[homes["flag"]], seed=3)
    outcomes = ref.with_observed("logit", homes, ref.simulate("logit", homes, "ward", fit))
    weighted = pd.DataFrame(outcomes).mul(homes["members"], axis=0).groupby(homes["ward"]).sum()
    members = homes.groupby("ward")["members"].sum()
    wards = fit.estimate(Census(homes, sampled="flag", size="members"))
    assert_same_distribution(wards, weighted.div(members, axis=0))
    assert wards.to_frame()["N"].tolist() == members.tolist()
    sample = homes.query("flag and ward == 1")
    share = np.average(sample["y"], weights=sample["members"])
    assert wards.to_frame().loc[1, "direct"] == pytest.approx(share)


def test_three_groupings_with_new_groups_at_every_level(people):
    people["district"] = (people["ward"] + 1) // 2
    people["flag"] &= people["ward"] != 3
    formula = "score ~ age + sex | district/ward/household"
    fit = sae_glmm(formula, people[people["flag"]], family="gaussian", seed=4, draws=ref.DRAWS)
    outcomes = ref.with_observed("gaussian", people, ref.simulate("gaussian", people, fit=fit))
    expected = ref.means("gaussian", people, outcomes, ["district", "ward"])
    assert_same_distribution(fit.estimate(flagged(people), by="ward"), expected)
    # A district's direct error takes its wards as the clusters.
    design = SurveyDesign(people[people["flag"]].assign(w=1.0), weights="w", cluster="ward")
    with pytest.warns(DataWarning, match="one cluster"):
        errors = direct("score", design, by="district").to_frame()["se"]
    assert_allclose(fit.estimate().to_frame()["direct_se"], errors)


@pytest.mark.parametrize("model", ["logit", "exposure", "sqrt"])
def test_no_population_gives_the_models_mean_over_the_sample(model):
    fit, sample = fitted(model), ref.survey()
    eta = ref.fixed_part(fit, sample) + ref.known_effects(fit, sample, 1)
    expected = ref.means(model, sample, ref.expectation(model, sample, eta))
    wards = fit.estimate()
    assert_allclose(wards.draws.T, expected, rtol=1e-7)
    assert "sampled people only" in repr(wards)


def test_no_population_is_named_wherever_the_figures_go(people, tmp_path):
    for wards, is_named in (fitted().estimate(), True), (fitted().estimate(flagged(people)), False):
        wards.to_excel(tmp_path / "wards.xlsx")
        sheets = pd.read_excel(tmp_path / "wards.xlsx", sheet_name=None).values()
        texts = [repr(wards), wards._repr_html_(), repr(wards.summary()), wards.to_csv()]
        texts += [repr(wards.benchmark(0.5)), *(sheet.to_csv() for sheet in sheets)]
        assert {"sampled people only" in text for text in texts} == {is_named}


def test_no_population_uses_the_survey_weights():
    sample = ref.survey()
    fit = sae_glmm(f"y ~ {ref.TERMS}", sample, survey_weights="years", seed=1, draws=400)
    chance = expit(ref.fixed_part(fit, sample) + ref.known_effects(fit, sample, 1)).mean(axis=1)
    sums = sample.assign(p=chance)[["p", "y"]].mul(sample["years"], axis=0).groupby(sample["ward"])
    expected = sums.sum().div(sample.groupby("ward")["years"].sum(), axis=0)
    assert_allclose(fit.estimate().to_frame()[["estimate", "direct"]], expected, rtol=1e-7)


def test_direct_estimates_take_households_as_clusters(people):
    table, sample = fitted("gaussian").estimate(flagged(people)).to_frame(), ref.survey()
    by_ward = sample.groupby("ward")["score"]
    residual = (sample["score"] - by_ward.transform("mean")) / by_ward.transform("size")
    totals = residual.groupby([sample["ward"], sample["household"]]).sum()
    variance = (totals**2).groupby("ward").sum() * len(totals) / (len(totals) - 1)
    assert_allclose(table["direct"][:20], by_ward.mean())
    assert_allclose(table["direct_se"][:20], np.sqrt(variance))
    assert table[["direct", "direct_se"]][20:].isna().all(axis=None)


def test_intervals_are_quantiles_of_the_draws(people):
    wards = fitted("gaussian").estimate(flagged(people), alpha=0.2)
    expected = np.quantile(wards.draws, [0.1, 0.5, 0.9], axis=0, method="weibull").T
    assert_allclose(wards.to_frame()[["lower", "median", "upper"]], expected)
    assert_allclose(wards.to_frame()["se"], wards.draws.std())


def test_an_interval_beyond_the_draws_is_not_given_silently():
    with pytest.warns(ApproximationWarning, match="at least 1,999 draws, and there are 800"):
        fitted().estimate(alpha=0.001)


def test_seeds(people):
    def se(**options):
        return fitted().estimate(flagged(people), **options).to_frame()["se"]

    assert se().equals(se())
    assert se(seed=5).equals(se(seed=5))
    assert (se(seed=5) != se()).all()


def test_one_region_at_a_time_gives_the_same_numbers(people):
    whole = fitted().estimate(flagged(people)).to_frame()
    with pytest.warns(DataWarning, match="get no estimate"):
        part = fitted().estimate(flagged(people.query("district == 'east'"))).to_frame()
    assert_frame_equal(part, whole.loc[part.index])


def test_an_unstable_mean_gives_way_to_the_median(people):
    sample = people.query("flag and ward <= 4")
    fit = sae_glmm(
        "np.log(land) ~ age | ward",
        sample.assign(land=sample["land"] ** 4),
        seed=1,
        family="gaussian",
    )
    with pytest.warns(ApproximationWarning, match="unstable at ward 5"):
        table = fit.estimate(people.query("ward <= 5")).to_frame()
    assert table.loc[5, "estimate"] == table.loc[5, "median"]
    assert np.isfinite(table["se"]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "metropolis", "draws": 200, "warmup": 100, "chains": 2},
        {"method": "gibbs", "draws": 200, "warmup": 100, "chains": 2},
        {"method": "inna", "draws": 400, "correct": False},
    ],
    ids=lambda options: options["method"],
)
@pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::saeglm.errors.ApproximationWarning")
def test_other_samplers_take_the_same_path(options, people):
    fit = sae_glmm(f"y ~ {ref.TERMS}", ref.survey(), seed=1, **options)
    outcomes = ref.with_observed("logit", people, ref.simulate("logit", people, fit=fit))
    assert_same_distribution(fit.estimate(flagged(people)), ref.means("logit", people, outcomes))


def test_a_likelihood_fit_gives_the_best_linear_predictor(people):
    fit = sae_glmm(f"score ~ {ref.TERMS}", ref.survey(), family="gaussian", method="reml")
    x = np.column_stack([np.ones(len(people)), people["sex"] == "m", people["age"]])
    fixed = x @ fit.params[["Intercept", "sex[T.m]", "age"]]
    ward, home = people[["ward"]].to_numpy(), people[["household"]].to_numpy()
    shared = (ward == ward.T) * (fit.vcomp["ward"] + fit.vcomp["household"] * (home == home.T))
    flag, y = people["flag"].to_numpy(), people["score"].to_numpy()
    covariance = shared[flag][:, flag] + fit.scale * np.eye(flag.sum())
    best = fixed + shared[:, flag] @ np.linalg.solve(covariance, (y - fixed)[flag])
    expected = pd.Series(np.where(flag, y, best)).groupby(people["ward"]).mean()
    table = fit.estimate(flagged(people), interval="naive").to_frame()
    assert_allclose(table["estimate"], expected, atol=1e-7)
