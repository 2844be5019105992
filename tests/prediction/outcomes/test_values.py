"""The indicators' estimates, against simulating every household and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from saeglm import Census, sae_glmm
from saeglm import indicators as ind
from saeglm.prediction.outcomes import predictor
from tests.prediction.outcomes.households import (
    DRAWS,
    HOMES,
    LINE,
    VILLAGES,
    WARDS,
    assert_same_distribution,
    by_definition,
    census,
    fitted,
    others,
)
from tests.results.surveys import quietly


def everything(line):
    poverty = ind.HeadCount(line), ind.PovertyGap(line), ind.PovertySeverity(line)
    spread = ind.Quantile(0.1), "median", ind.Gini(), ind.QuintileShare(), ind.Theil()
    return [ind.Mean(), ind.Total(), *poverty, *spread]


def simulated(village=None):
    """(households, draws): incomes under the fit's own draws. `village` numbers new villages."""
    fit, frame, rng = fitted(), census(), np.random.default_rng(1)
    ward_sd, village_sd, sd = fit.posterior.iloc[:, 3:].to_numpy().T
    known = fit._draws().effects(0, np.arange((WARDS - 2) * (1 + VILLAGES)))
    wards = np.vstack([known[: WARDS - 2], ward_sd * rng.normal(size=(2, DRAWS))])
    if village is None:
        new = wards[-2:].repeat(VILLAGES, 0) + village_sd * rng.normal(size=(2 * VILLAGES, DRAWS))
        effect = np.vstack([known[WARDS - 2 :], new]).repeat(HOMES, 0)
    else:
        effect = wards[frame.ward] + village_sd * rng.normal(size=(len(frame), DRAWS))[village]
    fixed = frame.assign(one=1)[["one", "x", "z"]].to_numpy() @ fit.posterior.iloc[:, :3].T
    return np.exp(rng.normal(fixed.to_numpy() + effect, sd))


def check(found, y, line, members=1):
    person = np.arange(len(y)).repeat(members)
    line, ward = np.broadcast_to(line, y.shape)[person], census().ward.to_numpy()[person]
    wards = [by_definition(y[person][ward == at], line[ward == at]) for at in range(WARDS)]
    for key, table in found.items():
        assert_same_distribution(table.draws, np.column_stack([each[key] for each in wards]))
        noise = table.draws.std() / DRAWS**0.5
        assert (abs(table.to_frame()["estimate"] - table.draws.mean()) < 4.5 * noise).all()


def test_households_with_members_regional_lines_and_observed_incomes():
    frame = census()
    population = Census(frame, sampled="seen", size="members")
    found = fitted().estimate(population, target=everything("line"))
    y = np.where(frame[["seen"]], frame[["income"]], simulated())
    check(found, y, frame[["line"]].to_numpy(), frame.members)
    assert found["head_count"].details["Line"] == "the column 'line'"


def test_a_relative_line_follows_each_draws_median():
    frame, y = census(), simulated()
    y = np.where(frame[["seen"]], frame[["income"]], y)
    targets = everything(ind.Relative(0.6))[2:5]
    found = fitted().estimate(Census(frame, sampled="seen"), target=targets)
    check(found, y, 0.6 * np.median(y, axis=0))
    half = ind.HeadCount(ind.Relative(1))
    whole = fitted().estimate(others(), linked="village", by=[], target=half).to_frame()
    assert whole["estimate"].item() == pytest.approx(0.5, abs=1e-4)


def test_villages_that_the_census_hides_are_as_large_as_the_surveys():
    # The survey has ten households in each, and the census does not say which those are.
    frame = census().drop(columns="village")
    village = (
        frame.ward * 12 + np.random.default_rng(2).permutation(120).take(frame.index % 120) % 12
    )
    found = quietly(fitted().estimate, frame, linked="ward", target=everything(LINE))
    check(found, simulated(village), LINE)


def test_a_fully_observed_area_has_the_definitions_own_value_and_no_error():
    frame = census()[census().seen]
    population = Census(frame, sampled="seen", size="members")
    richest = ind.Custom(lambda y, w: w[y.argmax()], "richest")
    found = fitted().estimate(population, target=[*everything(LINE), richest], draws=50)
    wards = [own for _, own in frame.groupby("ward")]
    truth = pd.DataFrame(
        by_definition(own.income.to_numpy().repeat(own.members), LINE) for own in wards
    )
    truth["richest"] = [own.members[own.income.idxmax()] for own in wards]
    for key, table in found.items():
        for column in "estimate", "lower", "upper", "direct":
            if (key, column) != ("richest", "direct"):
                np.testing.assert_allclose(table.to_frame()[column], truth[key], rtol=1e-12)
        assert (table.to_frame()["se"] == 0).all()


def test_reml_gives_molina_and_raos_predictor():
    fit, frame = fitted("x + z | ward", method="reml"), census()
    between, within = fit.vcomp["ward"], fit.scale
    fixed = fit.params["Intercept"] + frame[["x", "z"]] @ fit.params[["x", "z"]]
    n = frame.seen.groupby(frame.ward).transform("sum")
    gain = between / (between + within / n.clip(1e-9))
    residual = (
        (np.log(frame.income) - fixed).where(frame.seen).groupby(frame.ward).transform("mean")
    )
    centre, sd = fixed + gain * residual.fillna(0), np.sqrt(within + between * (1 - gain))
    score, mean = (np.log(LINE) - centre) / sd, np.exp(centre + sd**2 / 2)
    each = {
        "mean": mean.mask(frame.seen, frame.income),
        "head_count": ndtr(score).mask(frame.seen, frame.income < LINE),
        "poverty_gap": (ndtr(score) - mean * ndtr(score - sd) / LINE).mask(
            frame.seen, (1 - frame.income / LINE).clip(0)
        ),
    }
    population, options = Census(frame, sampled="seen"), {"replicates": 20}
    found = dict(fit.estimate(population, target=ind.standard(LINE)[:3], **options))
    alone = fit.estimate(population, **options)
    for key, table in [*found.items(), ("mean", alone)]:
        table, expected = table.to_frame(), each[key].astype(float).groupby(frame.ward).mean()
        # Opposite pairs of draws leave a second-order error, of about sd**2 / sqrt(2 * 1000).
        relative = between * (1 - gain).groupby(frame.ward).mean() / 2000**0.5
        scale = expected if key == "mean" else 1
        assert (abs(table["estimate"] - expected) < scale * (4 * relative + 1e-4)).all()


@pytest.mark.parametrize("count", [300, 3000, 10**7])
def test_a_cell_of_many_people_has_the_lognormals_inequality_and_its_noise(count):
    fit = fitted()
    cell = pd.DataFrame({"ward": [0], "village": 0, "x": 0.5, "z": 0.0, "n": count})
    targets = [ind.Gini(), ind.Theil(), ind.Quantile(0.9)]
    found = quietly(fit.estimate, Census(cell, count="n"), linked="village", target=targets)
    draws, rng = fit.posterior, np.random.default_rng(0)
    sd = draws.iloc[:, -1].to_numpy()
    centre = (
        draws["Intercept"] + 0.5 * draws["x"] + fit._draws().effects(0, np.array([WARDS - 2]))[0]
    )
    limits = {
        "gini": 2 * ndtr(sd / 2**0.5) - 1,
        "theil": sd**2 / 2,
        "quantile_90": np.exp(centre.to_numpy() + sd * ndtri(0.9)),
    }
    if (
        count > 3000
    ):  # The draws match one by one. A quantile falls on a node, 0.02 sd from the next.
        for key, values in limits.items():
            np.testing.assert_allclose(
                found[key].draws[0], values, rtol=0.01 if "90" in key else 3e-3
            )
        return
    y = np.exp(rng.normal(centre, sd, (count, DRAWS)))
    plain = by_definition(y, LINE) | {"quantile_90": np.quantile(y, 0.9, axis=0)}
    for key, values in limits.items():
        assert_same_distribution(found[key].draws[0] / values, plain[key] / values)


def as_functions(line):
    """The smooth indicators, for the path that simulates people."""
    return [
        ind.Custom(lambda y, w: w @ y / w.sum(), "own mean"),
        ind.Custom(lambda y, w: w @ (y < line) / w.sum(), "own head_count"),
        ind.Custom(lambda y, w: w @ (1 - y / line).clip(0) / w.sum(), "own poverty_gap"),
    ]


@pytest.mark.parametrize(
    ("terms", "options", "groups"),
    [
        ("x + z | ward/village", {"transform": "ordered"}, None),
        ("x + z | ward/village", {"transform": "box-cox"}, None),
        ("x + z | ward/village", {"transform": None, "survey_weights": "members"}, None),
        ("x + z | ward/village", {"transform": "ordered", "scale_by": "ward"}, None),
        ("x + z + (1 + x | ward)", {}, None),
        ("x + z | ward/village", {}, 6),
    ],
)
def test_sums_over_bins_agree_with_simulated_people(terms, options, groups):
    fit, frame = fitted(terms, draws=400, **options), census()
    frame = frame if groups is None else frame.drop(columns="village")
    linked = "village" if groups is None and "/" in terms else "ward"
    targets = [*ind.standard(LINE)[:3], *as_functions(LINE)]
    population = Census(frame, size="members", groups=groups)
    found = quietly(fit.estimate, population, linked=linked, target=targets, draws=400)
    for key in list(found)[:3]:
        assert_same_distribution(found[key].draws, found[f"own {key}"].draws)


def test_a_domain_of_very_many_groups_takes_a_few_draws_at_a_time(monkeypatch):
    options = {"linked": "village", "by": [], "target": ["gini", "median"]}
    at_once = fitted().estimate(others(), **options)
    monkeypatch.setattr(predictor, "BLOCK_CELLS", 1000)
    in_turn = fitted().estimate(others(), **options)
    for key, table in at_once.items():
        assert not table.draws.equals(in_turn[key].draws)
        assert_same_distribution(in_turn[key].draws, table.draws)
        # Both follow the same posterior draws, so they move together.
        assert np.corrcoef(table.draws.squeeze(), in_turn[key].draws.squeeze())[0, 1] > 0.2


def test_bins_keep_the_spread_that_uncertain_coefficients_add():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(3000, 12))).add_prefix("x").assign(ward=0)
    frame.loc[0, "x0"] = 60  # Far beyond the survey.
    survey = frame[1:201].assign(ward=np.arange(200) % 40)
    survey["y"] = survey.x0 + rng.normal(size=40)[survey.ward] / 3 + rng.normal(size=200)
    names = list(frame.columns[:12])
    fit = sae_glmm(f"y ~ {' + '.join(names)} | ward", survey, family="gaussian", draws=200, seed=1)
    draws = fit.posterior
    eta = frame[names].to_numpy() @ draws[names].to_numpy().T + draws["Intercept"].to_numpy()
    eta += fit._draws().effects(0, np.array([0]))
    exact = ndtr((-1.5 - eta) / draws.iloc[:, -1].to_numpy()).mean()
    found = quietly(fit.estimate, Census(frame, includes_sample=None), target=ind.HeadCount(-1.5))
    # Left out, that spread would move it by 0.003.
    assert found.to_frame()["estimate"].item() == pytest.approx(exact, abs=1e-4)
