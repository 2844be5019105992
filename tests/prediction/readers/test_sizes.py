"""`AreaSizes`, against the Bayesian bootstrap written out with Dirichlet weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from saeglm import AreaSizes, sae_glmm
from saeglm.errors import InputError
from saeglm.population.donors import Donors
from tests.prediction import reference as ref
from tests.prediction.reference import fitted


@pytest.fixture
def wards():
    by_ward = ref.census().groupby("ward")
    return by_ward.agg(
        district=("district", "first"), homes=("household", "nunique"), people=("y", "size")
    )


def borrow(monkeypatch, donors):
    """Let the whole survey count for this many donors in every ward, whatever the data say."""
    monkeypatch.setattr(Donors, "_ratios", lambda *_: np.array([1 / donors]))


def bootstrap(model, ward, homes, borrowed):
    """Draws of a ward's mean: new households copy surveyed ones, and take new effects."""
    fit, sample, rng = fitted(model), ref.survey(), np.random.default_rng(ward)
    own, column = sample[sample["ward"] == ward], ref.MODELS[model][1]
    donor = sample.groupby(["ward", "household"]).ngroup().to_numpy()
    home_ward = sample.groupby(donor)["ward"].first().to_numpy()
    count, new = len(fit.posterior), homes - own["household"].nunique()
    effect = fit.posterior["sd(ward)"].to_numpy() * rng.standard_normal(count)
    eta = ref.fixed_part(fit, sample) + (ref.known_effects(fit, own, 0)[0] if len(own) else effect)
    base = rng.dirichlet(np.ones(20), count)[:, home_ward - 1]
    shapes = borrowed * base / base.sum(axis=1, keepdims=True) + (home_ward == ward)
    limits = np.array([rng.dirichlet(shape) for shape in shapes]).cumsum(axis=1)
    amount = sample.assign(one=1)[{"trials": "games", "exposure": "years"}.get(model, "one")]
    total, size = own[column].sum() + np.zeros(count), float(amount[own.index].sum())
    for _ in range(new):
        rows, draws = np.nonzero(donor[:, None] == (limits < rng.random((count, 1))).sum(axis=1))
        shift = fit.posterior["sd(household)"].to_numpy() * rng.standard_normal(count)
        value, units = eta[rows, draws] + shift[draws], amount.to_numpy()[rows]
        if model in ("logit", "trials"):
            outcome = rng.binomial(units, expit(value))
        elif model == "exposure":
            outcome = rng.poisson(units * np.exp(value))
        else:
            outcome = rng.normal(value, ref.residual_sd(fit)[draws])
            outcome = np.exp(outcome) if model == "log" else outcome
        total, size = total + np.bincount(draws, outcome), size + np.bincount(draws, units)
    return total / size


@pytest.mark.parametrize("model", ["logit", "trials", "exposure", "gaussian", "log"])
@pytest.mark.filterwarnings("ignore:.*codes of the survey are not in")
def test_it_matches_the_bootstrap_written_out(model, monkeypatch):
    borrow(monkeypatch, 4)
    homes = pd.Series({1: 14, 2: 40, 3: 8, 22: 10}, name="homes").rename_axis("ward")
    expected = pd.DataFrame({ward: bootstrap(model, ward, n, 4) for ward, n in homes.items()}).T
    found = fitted(model).estimate(AreaSizes(homes.reset_index(), groups="homes"))
    ref.assert_same_distribution(found, expected)


def test_households_surveyed_and_new_add_up_to_wards(wards):
    sizes, sample = AreaSizes(wards, groups="homes"), ref.survey()
    homes = fitted().estimate(sizes, by="household").to_frame()
    assert homes.groupby("ward").size().tolist() == wards["homes"].tolist()
    surveyed = homes[homes["sampled"]]
    assert_allclose(surveyed["estimate"], sample.groupby(["ward", "household"])["y"].mean())
    assert (surveyed["se"] == 0).all()
    assert homes.loc[24].index[[0, -1]].tolist() == ["new 01", "new 14"]
    assert (homes.loc[~homes["sampled"], "se"] > 0.1).all()

    totals = {
        str(by): fitted().estimate(sizes, by=by, target="total").to_frame()["estimate"]
        for by in ("household", "ward", "district", [])
    }
    assert_allclose(totals["household"].groupby("ward").sum(), totals["ward"])
    assert_allclose(totals["ward"].groupby(wards["district"]).sum(), totals["district"])
    assert_allclose(totals["ward"].sum(), totals["[]"])


@pytest.mark.parametrize("by", ["ward", "household"])
def test_a_total_is_the_mean_times_n(by, wards):
    means, totals = (
        fitted().estimate(AreaSizes(wards, groups="homes"), by=by, target=target).to_frame()
        for target in ("mean", "total")
    )
    assert_allclose(means["estimate"] * means["N"], totals["estimate"])


def test_counts_of_people_fix_n(wards):
    """With no covariates, everyone who was not surveyed has the ward's mean."""
    sample, wards = ref.survey(), wards[:20]
    fit = sae_glmm("score ~ 1 | ward/household", sample, family="gaussian", seed=1, draws=ref.DRAWS)
    table = fit.estimate(AreaSizes(wards, units="people")).to_frame()
    assert table["N"].tolist() == wards["people"].tolist()
    mean = fit.params["Intercept"] + ref.known_effects(fit, wards.reset_index(), 0).mean(axis=1)
    observed = sample.groupby("ward")["score"]
    expected = (observed.sum() + (wards["people"] - observed.size()) * mean) / wards["people"]
    assert ((table["estimate"] - expected).abs() < 4 * table["se"] / np.sqrt(ref.DRAWS)).all()


def test_with_one_grouping_the_donors_are_people_and_weights_choose_them(monkeypatch):
    borrow(monkeypatch, 1e-6)
    sample = ref.survey().query("ward <= 8")
    fit = sae_glmm(
        "score ~ age + sex | ward", sample, family="gaussian", survey_weights="years", seed=1
    )
    eta = (ref.fixed_part(fit, sample) + ref.known_effects(fit, sample, 0)).mean(axis=1)
    weight = sample["years"] / sample.groupby("ward")["years"].transform("sum")
    sizes = pd.DataFrame({"ward": range(1, 9), "people": 10**7})
    table = fit.estimate(AreaSizes(sizes, units="people")).to_frame()
    error = table["estimate"] - (weight * eta).groupby(sample["ward"]).sum()
    assert (error.abs() < 4 * table["se"] / np.sqrt(len(fit.posterior))).all()


def test_an_area_surveyed_in_full_has_its_observed_value(wards):
    own = ref.survey().query("ward == 2")
    wards.loc[2, "homes"] = own["household"].nunique()
    row = fitted().estimate(AreaSizes(wards, groups="homes")).to_frame().loc[2]
    assert (row["estimate"], row["se"], row["N"]) == (own["y"].mean(), 0, len(own))


def test_a_likelihood_fit_adds_the_average_donor_for_each_new_household(wards, monkeypatch):
    borrow(monkeypatch, 1e-6)
    sample, sizes = ref.survey(), AreaSizes(wards[:20], groups="homes")
    fit = sae_glmm("score ~ age | ward/household", sample, family="gaussian", method="reml", seed=1)
    effect = sample["ward"].map(fit.random_effects["ward"]["estimate"])
    sample["mean"] = fit.params["Intercept"] + fit.params["age"] * sample["age"] + effect
    own = sample.groupby("ward")
    expected = own["score"].sum() + (14 / own["household"].nunique() - 1) * own["mean"].sum()
    totals, means = (
        fit.estimate(sizes, interval="naive", target=target).to_frame()
        for target in ("total", "mean")
    )
    # The donors are simulated 2,000 times.
    assert ((totals["estimate"] - expected).abs() < 4 * totals["se"] / np.sqrt(2000)).all()
    assert_allclose(means["estimate"] * means["N"], totals["estimate"])


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.drop(columns="homes"), {}, "'homes'"),
        (lambda t: pd.concat([t, t.loc[[5]]]), {}, "repeats ward 5"),
        (lambda t: t.assign(homes=t["homes"].mask(t.index == 5, -2)), {}, "negative.*ward 5"),
        (lambda t: t.assign(homes=t["homes"].mask(t.index == 5, 2)), {}, "own count at ward 5"),
        (lambda t: t.assign(homes=14.5), {}, "Round them"),
        (lambda t: t.assign(household=1), {"linked": "ward"}, "pass it as units="),
        (lambda t: t, {"by": "sex"}, "'sex'"),
        (lambda t: t.assign(homes=10**6), {"by": "household"}, "GB of memory"),
    ],
)
def test_bad_sizes_are_named(spoil, options, message, wards):
    with pytest.raises(InputError, match=message):
        fitted().estimate(AreaSizes(spoil(wards), groups="homes"), **options)


def test_the_kind_of_size_must_be_named(wards):
    for columns in {}, {"groups": "homes", "units": "people"}:
        with pytest.raises(InputError, match="Name one column"):
            AreaSizes(wards, **columns)
    with pytest.raises(InputError, match="groups="):
        fitted().estimate(AreaSizes(wards, units="people"), by="household")
