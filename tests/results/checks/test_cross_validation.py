"""Cross-validation, against dense algebra and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saeglm import compare_fits, fay_herriot, load, sae_glmm
from saeglm.core.families import FAMILIES
from saeglm.core.families.multinomial import Multinomial
from saeglm.core.families.ordinal import Ordinal
from saeglm.errors import InputError, ModelError


def survey(seed=0, areas=12, homes=5, people=3, sds=(0.7, 0.8)):
    rng = np.random.default_rng(seed)
    home = np.arange(areas * homes).repeat(people)
    data = pd.DataFrame({"area": home // homes, "home": home, "x": rng.normal(size=len(home))})
    eta = 0.6 * data.x + rng.normal(0, sds[0], areas)[data.area]
    eta += rng.normal(0, sds[1], areas * homes)[home]
    level = np.digitize(eta + rng.logistic(size=len(home)), [-0.7, 0.7])
    return data.assign(
        y=eta + rng.normal(size=len(home)),
        yes=rng.binomial(1, special.expit(eta)),
        events=rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(home))),
        amount=rng.gamma(3, np.exp(eta) / 3),
        hits=rng.binomial(8, special.expit(eta + rng.normal(size=len(home)))),
        tries=8,
        level=level,
        wave=rng.integers(5, size=len(home)),
        w=rng.uniform(1, 4, len(home)),
    ).sample(frac=0.9, random_state=seed)


def lattice(side):
    cell = np.arange(side * side).reshape(side, side)
    pairs = [(cell[:-1], cell[1:]), (cell[:, :-1], cell[:, 1:])]
    a, b = (np.concatenate([pair[i].ravel() for pair in pairs]) for i in (0, 1))
    weights = np.zeros((side * side,) * 2)
    weights[a, b] = weights[b, a] = 1
    return pd.DataFrame({"a": np.r_[a, b], "b": np.r_[b, a]}), weights


def restricted(y, x, cov, rows):
    """The log density of some rows, with the coefficients integrated out under a flat prior."""
    y, x, cov = np.asarray(y)[rows], x[rows], cov[np.ix_(rows, rows)]
    information = x.T @ np.linalg.solve(cov, x)
    coef = np.linalg.solve(information, x.T @ np.linalg.solve(cov, y))
    gap, logs = y - x @ coef, np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]
    return -(gap @ np.linalg.solve(cov, gap) + logs + len(y) * np.log(2 * np.pi)) / 2


def same(column):
    return np.equal.outer(*[column.to_numpy()] * 2)


def design(data):
    return np.column_stack([np.ones(len(data)), data.x])


@pytest.mark.parametrize("by", [None, [], "home", "wave"], ids=str)
@pytest.mark.parametrize("terms", ["area/home", "(1 + x || area) + wave"])
def test_a_gaussian_model_agrees_with_the_closed_form(terms, by):
    data = survey(areas=9, homes=3)

    def fit(rows):
        return sae_glmm(f"np.log(amount) ~ x | {terms}", rows, family="gaussian", method="reml")

    table = fit(data).cross_validate(by, folds=3, seed=1).to_frame()
    unit = data.index.to_series() if by == [] else data[by or "area"]
    y, known = np.log(data.amount), (table.fold[unit] != 1).to_numpy()
    part = fit(data[known])
    cov = part.scale * np.eye(len(data))
    for name, variance in part.vcomp.items():
        slope = np.outer(data.x, data.x) if "|" in name else 1
        cov += variance * slope * same(data[name.split("|")[-1]])
    for code, row in table[table.fold == 1].iterrows():
        own = (unit == code).to_numpy()
        both, rest = (restricted(y, design(data), cov, rows) for rows in (known | own, known))
        assert row.elpd == pytest.approx(both - rest - y[own].sum(), abs=2e-3)
        assert row.observed == pytest.approx(data.amount[own].mean())


def areas_on_a_map(seed, side=6, rho=0.8):
    rng, (pairs, weights) = np.random.default_rng(seed), lattice(side)
    count, w = side * side, weights / weights.sum(axis=1, keepdims=True)
    data = pd.DataFrame({"area": range(count), "x": rng.normal(size=count)})
    data["v"] = rng.uniform(0.1, 0.5, count)
    data["eta"] = 0.8 * data.x + np.linalg.solve(np.eye(count) - rho * w, rng.normal(0, 0.6, count))
    return data.assign(y=rng.normal(data.eta, data.v**0.5)), pairs, w


def test_an_area_that_is_left_out_keeps_its_place_on_the_map():
    data, pairs, w = areas_on_a_map(0)
    data.loc[7, "y"] = np.nan

    def fit(table):
        return fay_herriot("y ~ x | sar(area)", table, vardir="v", neighbours=pairs)

    table = fit(data.sample(frac=1, random_state=0)).cross_validate(folds=3).to_frame()
    known = data.area.isin(table.index[table.fold != 2]).to_numpy()
    sd, rho = fit(data.assign(y=data.y.where(known))).hyperparams
    root = sd * np.linalg.inv(np.eye(len(w)) - rho * w)
    given = data.y, design(data), root @ root.T + np.diag(data.v)
    assert 7 not in table.index
    for area, found in table.elpd[table.fold == 2].items():
        both = restricted(*given, known | (data.area == area).to_numpy())
        assert found == pytest.approx(both - restricted(*given, known), abs=1e-3)


def test_a_bayesian_fit_averages_over_its_variance():
    data = areas_on_a_map(1, rho=0)[0]
    table = fay_herriot("y ~ x", data, vardir="v", area="area", method="hb", seed=1).cross_validate(
        folds=4
    )
    table = table.to_frame()

    def evidence(rows):
        covs = (np.diag(data.v + sd**2) for sd in np.arange(0.01, 3, 0.02))
        return special.logsumexp([restricted(data.y, design(data), cov, rows) for cov in covs])

    known = (table.fold != 1).to_numpy()
    exact = [evidence(known | (table.index == area)) for area in table.index[~known]]
    assert np.allclose(table.elpd[~known], exact - evidence(known), atol=0.02)


def _beta_binomial(rows, eta, own):
    size = 1 / own - 1
    return stats.betabinom.logpmf(rows.hits, 8, *(size * special.expit([eta, -eta])))


DENSITIES = {
    "binomial": ("yes", lambda r, eta, own: stats.bernoulli.logpmf(r.yes, special.expit(eta))),
    "poisson": ("events", lambda r, eta, own: stats.poisson.logpmf(r.events, np.exp(eta))),
    "negative-binomial": (
        "events",
        lambda r, eta, own: stats.nbinom.logpmf(r.events, own, own / (own + np.exp(eta))),
    ),
    "gamma": ("amount", lambda r, eta, k: stats.gamma.logpdf(r.amount, k, scale=np.exp(eta) / k)),
    "beta-binomial": ("cbind(hits, tries - hits)", _beta_binomial),
}


@pytest.mark.filterwarnings("ignore:Laplace's method is poor")
@pytest.mark.parametrize("family", DENSITIES)
def test_an_areas_effects_are_integrated_out_together(family):
    data, (outcome, density) = survey(areas=30, homes=12), DENSITIES[family]

    def fit(rows):
        return sae_glmm(f"{outcome} ~ 0 + x | area/home", rows, family=family, method="ml")

    table = fit(data).cross_validate(folds=2, seed=0).to_frame()
    part = fit(data[data.area.map(table.fold) == 2])
    sd, home_sd, own = *part.hyperparams.iloc[:2], part.hyperparams.iloc[-1]
    z, slopes = np.linspace(-5, 5, 61), part.params.x + part.bse.x * 3**0.5 * np.array([-1, 0, 1])
    mass = special.log_softmax(-(z**2) / 2)
    for area, found in table.elpd[table.fold == 1].head(3).items():
        total = np.log([[1 / 6], [2 / 3], [1 / 6]]) + mass
        for _, rows in data[data.area == area].groupby("home"):
            eta = slopes[:, None, None, None] * rows.x.to_numpy() + sd * z[:, None, None]
            logs = density(rows, eta + home_sd * z[:, None], own).sum(axis=-1)
            total += special.logsumexp(logs + mass, axis=-1)
        assert found == pytest.approx(special.logsumexp(total), abs=0.05)


@pytest.mark.parametrize("family", [Multinomial("logit"), Ordinal("logit")], ids=lambda f: f.name)
def test_categories_agree_with_plain_simulation(family):
    data, rng = survey(areas=80, homes=1, people=12, sds=(1, 0)), np.random.default_rng(0)

    def fit(rows):
        return sae_glmm("level ~ 1 | area", rows, family=family, seed=1)

    table = fit(data).cross_validate(folds=2).to_frame()
    draws = fit(data[data.area.map(table.fold) == 2]).posterior
    draws = pd.concat([draws] * 50)
    effects = draws.filter(like="sd(").to_numpy()
    effects = effects * rng.normal(size=effects.shape)
    if family.is_ordered:
        chances = np.diff(special.expit(draws.to_numpy()[:, 1:] - effects), prepend=0, append=1)
    else:
        chances = special.softmax(np.insert(draws.to_numpy()[:, :2] + effects, 0, 0, 1), 1)
    for area, row in table[table.fold == 1].head(5).iterrows():
        counts = np.bincount(data.level[data.area == area], minlength=3)
        assert row.elpd == pytest.approx(np.log(np.mean(np.prod(chances**counts, 1))), abs=0.08)
        assert row["2: observed"] == pytest.approx(counts[2] / counts.sum())
        assert row["2: predicted"] == pytest.approx(chances[:, 2].mean(), abs=0.04)


def test_every_family_is_compared_with_a_reference():
    assert {*FAMILIES} <= {*DENSITIES, "gaussian", "multinomial", "ordinal"}


def test_weights_are_powers_within_an_area_and_multiply_a_rows_score():
    data = survey(areas=10, homes=1, people=8)

    def fit(rows):
        own = {"family": "gaussian", "method": "ml", "survey_weights": {"unit": "w"}, "seed": 0}
        return sae_glmm("y ~ 1 | area", rows, **own)

    table = fit(data).cross_validate(folds=2).to_frame()
    area = table.index[table.fold == 1][0]
    rows, part = data[data.area == area], fit(data[data.area.map(table.fold) == 2])
    level = np.linspace(-8, 8, 1601)
    prior = stats.norm.logpdf(level, part.params.iloc[0], np.hypot(*part.bse, *part.vcomp**0.5))
    logs = stats.norm.logpdf(rows.y, level[:, None], part.scale**0.5) @ (rows.w / rows.w.mean())
    assert table.elpd[area] == pytest.approx(special.logsumexp(logs + prior, b=0.01), abs=2e-3)
    assert table.observed[area] == pytest.approx(np.average(rows.y, weights=rows.w))
    by_row = fit(data).cross_validate([], folds=2)
    squares = (by_row.to_frame().eval("observed - predicted") ** 2)[data.index]
    assert by_row.rmse == pytest.approx(np.average(squares, weights=data.w) ** 0.5)


def test_transforms_compare_on_the_outcomes_own_scale():
    data = survey()
    data["income"] = np.exp(data.y / 2)
    asked = {"none": None, "log": "log", "power 0": ("box-cox", 0), "power 1": ("box-cox", 1)}
    fits = {
        label: sae_glmm("income ~ x | area", data, family="gaussian", transform=own, method="reml")
        for label, own in {**asked, "free": "box-cox"}.items()
    }
    table = compare_fits(fits, folds=3, seed=0)
    assert table.elpd["log"] == pytest.approx(table.elpd["power 0"], abs=1e-2)
    assert table.elpd["none"] == pytest.approx(table.elpd["power 1"], abs=1e-2)
    assert table.elpd["free"] > table.elpd["log"] - 5
    assert table.elpd["none"] < table.elpd["log"] - 20
    assert table.elpd.is_monotonic_decreasing
    assert np.allclose(table.difference, table.elpd - table.elpd.max())
    best, none = (fits[k].cross_validate(None, 3, 0) for k in (table.index[0], "none"))
    gaps = none.to_frame().elpd - best.to_frame().elpd
    assert table.difference_se["none"] == pytest.approx(gaps.sem() * len(gaps))


def test_threads_and_saving_change_nothing(monkeypatch, tmp_path):
    fit = sae_glmm("yes ~ x | area", survey(areas=20), seed=1, draws=200)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "1")
    alone = fit.cross_validate(folds=3)
    fit.save(tmp_path / "fit")
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    again = load(tmp_path / "fit").cross_validate(folds=3)
    pd.testing.assert_frame_equal(alone.to_frame(), again.to_frame(), check_exact=True)
    assert "20 units in 3 folds" in repr(again)


def test_what_cannot_be_scored_is_refused():
    data = survey().assign(rare=lambda d: d.area == 3, root=lambda d: d.amount * (d.x > -1))

    def fit(formula, rows=data, family="gaussian", **options):
        return sae_glmm(formula, rows, family=family, method="ml", **options)

    plain = fit("events ~ x | area")
    with pytest.raises(InputError, match="'ordered' the outcome has no density"):
        fit("amount ~ x | area", transform="ordered").cross_validate()
    with pytest.raises(InputError, match="no density at 0"):
        fit("np.sqrt(root) ~ x | area").cross_validate()
    with pytest.raises(InputError, match="cannot take scale_by="):
        sae_glmm("y ~ x | area", data, family="gaussian", scale_by="area", seed=1).cross_validate()
    with pytest.raises(InputError, match=r"cannot take student\(area"):
        sae_glmm("y ~ x | student(area, df=4)", data, family="gaussian", seed=1).cross_validate()
    with pytest.raises(ModelError, match="say nothing of the coefficient 'rare"):
        fit("y ~ rare | area").cross_validate()
    with pytest.raises(InputError, match="folds must be at least 2"):
        plain.cross_validate(folds=1)
    with pytest.raises(InputError, match="same 'tries'"):
        plain.cross_validate("tries")
    with pytest.raises(InputError, match="Add folds=10"):
        compare_fits([plain], seed=1)
    for other in (
        fit("y ~ x | area"),
        fit("events ~ x | area", data[1:]),
        fit("events ~ x | area", family="poisson"),
    ):
        with pytest.raises(InputError, match="do not predict the same thing"):
            compare_fits([plain, other], folds=3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fay-herriot", "binomial"])
def test_the_true_model_is_preferred(kind):
    formulas = {"true": "x | sar(area)", "no covariate": "1 | sar(area)", "no map": "x | area"}
    wins, coverage = [], []
    for seed in range(50):
        data, pairs, _ = areas_on_a_map(seed, side=10)
        chances = special.expit(data.eta - 1)
        data = data.assign(n=30, cases=np.random.default_rng([seed, 1]).binomial(30, chances))
        fits = {}
        for label, right in formulas.items():
            own = {"neighbours": pairs} if "sar" in right else {}
            if kind == "binomial":
                fits[label] = sae_glmm(f"cases ~ {right}", data, trials="n", method="ml", **own)
            else:
                fits[label] = fay_herriot(f"y ~ {right}", data, vardir="v", **own)
        table = compare_fits(fits, folds=5, seed=seed)
        wins.append(table.elpd[["no covariate", "no map"]] < table.elpd["true"])
        coverage.append(table.coverage["true"])
    print(kind, dict(pd.DataFrame(wins).sum()), f"of 50; coverage {np.mean(coverage):.3f}")
    assert (pd.DataFrame(wins).mean() >= 0.85).all()
