"""The multinomial family, from a formula to shares. Run with ``-rP`` to see the docs' figures."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from benchmarks import structured, workloads
from r_compare.references import STORED
from saeglm import AreaMoments, AreaSizes, Census, compare_with_r, priors, sae_glmm
from saeglm.errors import ApproximationWarning, InputError, ModelError
from saeglm.prediction.choices import _rule
from tests.results.surveys import quietly

pytestmark = pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")


def fit(formula, data, **options):
    return quietly(sae_glmm, formula, data, family="multinomial", **{"seed": 1, **options})


def people(seed=0, wards=12, households=10, size=4, sds=((0.4, 0.7), (0.6, 0.4))):
    """With the `sds` of wards and of households, for the categories "b" and "c"."""
    rng = np.random.default_rng(seed)
    house = np.arange(wards * households).repeat(size)
    data = pd.DataFrame({"ward": house // households, "household": house % households})
    data["x"], data["year"] = rng.normal(size=len(data)).round(1), rng.integers(0, 5, len(data))
    eta = np.outer(data.x, [0.5, -0.4]) + np.array([0.2, -0.5])
    eta += rng.normal(0, sds[0], (wards, 2))[data.ward]
    eta += rng.normal(0, sds[1], (wards * households, 2))[house]
    utility = np.insert(eta, 0, 0, axis=1) + rng.gumbel(size=(len(data), 3))
    return data.assign(y=np.array(list("abc"))[utility.argmax(axis=1)])


def counted(data):
    counts = data.groupby(["ward", "x", "y"]).size().unstack(fill_value=0)
    return counts.rename_axis(columns=None).reset_index()


@cache
def posterior(formula="y ~ x | ward/household"):
    return fit(formula, people(), draws=250)


def chances(eta):
    return special.softmax(np.insert(eta, 0, 0, axis=-1), axis=-1)


def test_the_posterior_is_that_of_a_long_run_of_nuts():
    found = fit(workloads.HOUSEHOLD_FORMULA, structured.statuses(), draws=2500)
    stored = json.loads((STORED / "nuts" / "multinomial.json").read_text())
    ours = {name: (draws.mean(), draws.std()) for name, draws in found.posterior.items()}
    ours |= {name: found.random_effects[name].to_numpy().T for name in ("b: ward", "c: ward")}
    assert set(ours) == set(stored) - {"draws", "divergences"}
    gap = max(np.max(abs(m - stored[k]["mean"]) / stored[k]["sd"]) for k, (m, _) in ours.items())
    ratio = max(np.max(abs(sd / stored[k]["sd"] - 1)) for k, (_, sd) in ours.items())
    print(f"means {gap:.2f} sd apart, sds {ratio:.1%}")
    assert gap < 0.15
    assert ratio < 0.1


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_likelihood_is_laplaces_by_dense_algebra(is_weighted):
    data = counted(people(wards=8, households=20).round())
    data["w"], data["one"] = 1.0 + is_weighted * (data.ward % 3), 1.0
    weights = {"survey_weights": {"ward": "w", "unit": "one"}} if is_weighted else {}
    found = fit("cbind(a, b, c) ~ x | ward", data, method="ml", **weights)
    power = found._design.problem.groupings[0].weight
    assert (np.ptp(power) > 0.1) == is_weighted

    def ward(rows, coef, sd):
        y, fixed = rows[["a", "b", "c"]].to_numpy(), coef[::2] + np.outer(rows.x, coef[1::2])

        def depth(z):
            own = stats.multinomial.logpmf(y, y.sum(axis=1), chances(fixed + sd * z))
            return z @ z / 2 - own.sum()

        z = np.zeros(2)
        for _ in range(8):
            p = chances(fixed + sd * z)[:, 1:]
            mean = y.sum(axis=1)[:, None] * p
            bend = np.eye(2) + np.outer(sd, sd) * (np.diag(mean.sum(axis=0)) - mean.T @ p)
            z += np.linalg.solve(bend, sd * (y[:, 1:] - mean).sum(axis=0) - z)
        return -depth(z) - np.linalg.slogdet(bend)[1] / 2

    def llf(at):
        return power @ [ward(rows, at[:4], at[4:]) for _, rows in data.groupby("ward")]

    best = np.append(found.params, found.hyperparams)
    assert found.llf == pytest.approx(llf(best), abs=1e-6)
    assert_allclose(optimize.approx_fprime(best, llf, 1e-6), 0, atol=5e-3)


@pytest.mark.parametrize(
    "terms",
    ["bym2(ward) + rw2(year)", pytest.param("(1 + x | ward) + ar1(year)", marks=pytest.mark.slow)],
)
def test_each_category_has_its_own_copy_of_every_term(terms):
    ring = {"neighbours": {k: [(k + 1) % 12] for k in range(12)}} if "bym2" in terms else {}
    data, formula = people(households=20), f"y ~ x | {terms}"
    first = fit(formula, data, method="ml", **ring)
    other = fit(formula, data.replace({"y": {"b": "c", "c": "b"}}), method="ml", **ring)
    assert first.llf == pytest.approx(other.llf, abs=1e-3)
    assert_allclose(first.fittedvalues[["a", "c", "b"]], other.fittedvalues, atol=2e-3)

    pair = data[data.y != "c"]
    two = fit(formula, pair, method="ml", **ring)
    binary = quietly(sae_glmm, f'I(y == "b") ~ x | {terms}', pair, method="ml", **ring)
    assert two.llf == pytest.approx(binary.llf, abs=1e-4)
    assert_allclose(two.fittedvalues["b"], binary.fittedvalues, atol=1e-3)


def test_counts_are_their_people():
    data = people().round()
    rows = fit("y ~ x | ward", data, method="ml")
    counts = fit("cbind(a, b, c) ~ x | ward", counted(data), method="ml")
    for name in "params", "bse", "hyperparams":
        assert_allclose(getattr(rows, name), getattr(counts, name), atol=1e-4)


def test_labels_and_priors():
    found = fit("y ~ x | ward", people(), coef_prior={"x": priors.Normal(3, 1e-3)}, draws=50)
    assert list(found.params.index) == ["b: Intercept", "b: x", "c: Intercept", "c: x"]
    assert found.model.exog_names == list(found.params.index)
    assert list(found.hyperparams.index) == ["sd(b: ward)", "sd(c: ward)"]
    assert list(found.random_effects) == list(found.vcomp.index) == ["b: ward", "c: ward"]
    assert_allclose(found.params[["b: x", "c: x"]], 3, atol=0.01)
    assert "against 'a'" in str(found.summary())


def test_shares_are_those_of_brute_force():
    """Households are integrated out, and ward 12 is new."""
    found, rng = posterior(), np.random.default_rng(1)
    cells = pd.DataFrame({"ward": [0, 0, 12], "x": [-1.0, 2.0, 0.5], "n": [2e6, 1e6, 1e6]})
    draws = found.posterior.to_numpy()
    effect = found._record.effect.reshape(len(draws), 2, -1)[:, :, 0]
    noise = rng.normal(size=(2, 300, len(draws), 2))
    fixed = draws[:, 0:4:2] + cells.x.to_numpy()[:, None, None] * draws[:, 1:4:2]
    hidden = noise[0] * draws[:, 5::2]
    known = np.array([chances(eta + effect + hidden).mean(axis=0) for eta in fixed[:2]])
    new = chances(fixed[2] + hidden + noise[1] * draws[:, 4::2]).mean(axis=(0, 1))

    predicted = found.predict(cells)
    assert_allclose(predicted, [*known.mean(axis=1), new], atol=2e-3)
    estimates = found.estimate(Census(cells, count="n"))
    table, whole = estimates.to_frame(), np.average(known, axis=0, weights=[2, 1])
    assert_allclose(table.estimate[0], whole.mean(axis=0), atol=1e-3)
    assert_allclose(table.se[0], whole.std(axis=0), rtol=0.03)
    spread = [chances(fixed[2] + hidden[:60] + z * draws[:, 4::2]).mean(0) for z in noise[1, :20]]
    assert_allclose(table.se[12], np.std(spread, axis=(0, 1)), rtol=0.12)
    assert_allclose(estimates.draws.T.groupby(level="ward").sum(), 1)


@pytest.mark.parametrize("sd", [[0.5, 0.0], [1.0, 2.0], [0.8] * 6])
def test_hidden_effects_are_integrated_out(sd):
    rng, (scores, weight) = np.random.default_rng(0), _rule(np.array(sd))
    eta, noise = np.linspace(-2, 1, len(sd)), rng.normal(size=(200_000, len(sd)))
    exact = chances(eta + np.vstack([noise, -noise]) * sd).mean(axis=0)
    assert_allclose(weight @ chances(eta + scores * sd), exact, atol=1.5e-3)


def test_tables_of_areas_agree_with_a_census():
    survey = people()
    others = pd.concat([survey] * 30).assign(household=lambda f: 10 + np.arange(len(f)) // 4)
    whole = pd.concat([survey.assign(seen=True), others.assign(seen=False)]).drop(columns="y")
    found = posterior()
    census = found.estimate(Census(whole, sampled="seen"), draws=400).to_frame()
    moments = found.estimate(AreaMoments.from_census(found, whole), draws=400).to_frame()
    assert_allclose(moments.estimate, census.estimate, atol=0.006)
    assert_allclose(moments.se, census.se, rtol=0.1)
    # With no covariates, it does not matter whom the bootstrap copies.
    found = posterior("y ~ 1 | ward/household")
    census = found.estimate(Census(whole, sampled="seen"), draws=400).to_frame()
    sizes = AreaSizes(pd.DataFrame({"ward": range(12), "homes": 310}), groups="homes")
    copied = found.estimate(sizes, draws=400).to_frame()
    assert_allclose(copied.estimate, census.estimate, atol=0.003)
    assert_allclose(copied.se, census.se, rtol=0.1)


def test_weights_undo_an_informative_sample():
    whole = people(wards=15, households=500, size=2, sds=((0.4, 0.4), (0, 0)))
    whole["w"] = np.where(whole.y == "c", 2.0, 8.0)
    survey = whole[np.random.default_rng(0).random(len(whole)) < 1 / whole.w]
    truth = fit("y ~ x | ward", whole, method="ml").params
    for method in "auto", "ml":
        found = fit("y ~ x | ward", survey, survey_weights="w", method=method)
        assert (abs(found.params - truth) < 0.2).all()
    assert fit("y ~ x | ward", survey, method="ml").params["c: Intercept"] > truth.iloc[2] + 1


def test_the_predictive_check_finds_a_grouping_that_was_left_out():
    found = fit("y ~ x | ward", people(households=25, sds=((0.4, 0.4), (0, 2))), draws=50)
    assert not found.posterior_predictive_check()["flagged"].any()
    table = found.posterior_predictive_check("household")
    assert table.loc[("household within ward", "dispersion: c"), "flagged"]


def test_what_cannot_be_done_is_named():
    data = people().assign(w=lambda f: 1.0 + f.household, one=1.0)
    with pytest.raises(ModelError, match=r"'c' against the others\. Separation: 'rare'"):
        fit("y ~ rare | ward", data.assign(rare=1.0 * ((data.y != "c") & (data.x > 1))))
    with pytest.raises(InputError, match="cannot weight the groups of 'household'"):
        fit("y ~ x | ward/household", data, survey_weights={"household": "w", "unit": "one"})
    with pytest.raises(InputError, match="'inna' does not fit the multinomial"):
        fit("y ~ x | ward", data, method="inna")
    with pytest.raises(InputError, match="multinomial model has one for each category"):
        posterior().outlying_areas()
    with pytest.warns(ApproximationWarning, match=r"Laplace's method is poor.*exact posterior\.$"):
        sae_glmm("y ~ x | ward/household", data, family="multinomial", method="ml")


@pytest.mark.r
@pytest.mark.parametrize(("package", "terms"), [(None, "(1 + x | ward)"), ("jags", "ward")])
def test_it_agrees_with_r(package, terms):
    data = counted(people(wards=20, households=20).round())
    data["a"] += 3 * (data.x * (data.ward % 3) > 1)  # So that the slopes vary
    found = fit(f"cbind(a, b, c) ~ x | {terms}", data, method="auto" if package else "ml")
    comparison = quietly(compare_with_r, found, package)
    assert comparison.package == (package or "glmmTMB")
    assert comparison.agrees, comparison
    assert ("coefficient", "c: x") in comparison.to_frame().index


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ml"])
def test_intervals_cover_under_the_model(method):
    """30 wards of 60 households, of which 25 wards and 10 households in each are surveyed."""
    covered = []
    for seed in range(100):
        whole = people(seed, wards=30, households=60)
        whole["seen"] = (whole.ward < 25) & (whole.household < 10)
        found = fit("y ~ x | ward/household", whole[whole.seen], method=method, seed=seed)
        census = Census(whole.drop(columns="y"), sampled="seen")
        table = quietly(found.estimate, census, draws=1000).to_frame()
        truth = pd.crosstab(whole.ward, whole.y, normalize="index").to_numpy().ravel()
        covered.append((table.lower - 1e-12 <= truth) & (truth <= table.upper + 1e-12))
    by_seed = np.mean(covered, axis=1)
    print(f"{method}: {by_seed.mean():.1%}, with an error of {by_seed.std() / 10:.1%}")
    print(f"unsampled {np.mean(covered, axis=0)[75:].mean():.1%}")
    assert 0.93 <= by_seed.mean() <= 0.97
