"""A fit with spatial, time and slope terms, as the user sees it and saves it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from saeglm import compare_fits, datasets, fay_herriot, load, plots
from saeglm.errors import ConvergenceWarning, InputError
from saeglm.priors import HalfStudentT
from saeglm.results.saving import archive, storage
from tests.results.mapped import fit_to, fitted, survey

NAMES = [
    *("sd(area)", "spatial_share(area)", "sd(year)"),
    *("sd(crew)", "sd(x|crew)", "cor(Intercept,x|crew)", "sd(residual)"),
]


def test_a_posterior_names_and_sums_up_every_parameter():
    fit = fitted("auto")
    draws = fit.posterior
    assert list(draws) == ["Intercept", "x", *NAMES] == list(fit.to_arviz().posterior.data_vars)
    pd.testing.assert_series_equal(fit.hyperparams, draws[NAMES].mean())
    assert list(fit.vcomp.index) == list(fit.random_effects) == ["area", "year", "crew", "x|crew"]
    np.testing.assert_allclose(
        fit.vcomp, [(draws[f"sd({k})"] ** 2).mean() for k in fit.vcomp.index]
    )
    assert fit.scale == pytest.approx((draws["sd(residual)"] ** 2).mean())
    assert fit.ngroups.to_dict() == {"area": 36, "year": 6, "crew": 8}
    share = plots.density(draws, "spatial_share(area)").lines[0].get_xydata().T
    assert share[0].max() == 1
    assert np.trapezoid(share[1], share[0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "ml"])
def test_the_effects_add_up_to_the_fitted_values(method):
    fit, data = fitted(method), survey(0)
    effects = {name: table["estimate"] for name, table in fit.random_effects.items()}
    assert list(effects["area"].index) == list(range(36))
    assert list(effects["year"].index) == list(range(2000, 2006))
    total = fit.params["Intercept"] + data.x * (fit.params["x"] + data.crew.map(effects["x|crew"]))
    total += sum(data[name].map(effects[name]) for name in ("area", "year", "crew"))
    np.testing.assert_allclose(total, fit.fittedvalues, atol=1e-5)


def test_a_likelihood_counts_and_shows_every_parameter():
    fit = fitted("ml")
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (2 + len(NAMES)))
    np.testing.assert_allclose(fit.hyperparams["sd(x|crew)"] ** 2, fit.vcomp["x|crew"])
    table = compare_fits([fit, fitted("auto")])
    np.testing.assert_allclose(table.loc[NAMES, ("ml", "estimate")], fit.hyperparams)
    text = " ".join(str(fit).split())
    assert text.startswith("Generalized linear mixed model")
    assert "area: 36 areas, 1 component, 0 islands, 2 effects without data; year: 6 times" in text
    assert f"spatial_share(area) {fit.hyperparams['spatial_share(area)']:.4f}" in text


def test_fay_herriot_has_hyperparams():
    milk = datasets.load_milk()
    fit = fay_herriot("y ~ 1", milk.assign(y=milk.iloc[:, 3], v=0.001), vardir="v", method="reml")
    assert fit.hyperparams.to_dict() == {f"sd({k})": v**0.5 for k, v in fit.vcomp.items()}


def test_perfect_correlation_is_singular_and_absent_intercepts_have_no_table():
    data = survey(0, others=0, sd=0)
    data["y"] += (1 + data.x) * data.crew - data.groupby("crew").y.transform("mean")
    fit = fit_to(data, "y ~ x + (1 + x | crew)")
    assert fit.is_singular
    assert "perfectly correlated" in " ".join(str(fit).split())
    assert list(fit_to(data, "y ~ x + (0 + x | crew)").random_effects) == ["x|crew"]


def test_short_chains_warn_and_priors_go_by_grouping():
    with pytest.warns(ConvergenceWarning, match="Leave out draws= and warmup=, and the chains"):
        fit = fit_to(
            survey(0), method="sparse", draws=30, warmup=30, prior={"x|crew": HalfStudentT(9, 0.01)}
        )
    assert "x|crew HalfStudentT(df=9, scale=0.01)" in " ".join(str(fit).split())
    table = fit.prior_sensitivity(priors={"tight": {"area": HalfStudentT(1000, 0.01)}})
    assert list(table)[: len(NAMES)] == NAMES
    assert table.loc["tight", "sd(area)"] < table.loc["as fitted", "sd(area)"] / 2


@pytest.mark.parametrize("method", ["auto", "ml"])
def test_a_saved_fit_comes_back(method, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_FREE", 0)  # Nothing is free for a file of any size.
    fit = fitted(method)
    fit.save(tmp_path / "fit")
    back = load(tmp_path / "fit")
    assert str(back) == str(fit)
    for name, table in fit.random_effects.items():
        pd.testing.assert_frame_equal(back.random_effects[name], table)
    pd.testing.assert_series_equal(back.fittedvalues, fit.fittedvalues)


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("effect", lambda old: None),
        ("effect", lambda old: old[..., :-1]),
        ("effect", lambda old: old[:, 1:]),
        ("effect", lambda old: old.astype(complex)),
        ("theta", lambda old: old + 1),
    ],
)
def test_a_record_that_does_not_suit_its_model_is_refused(field, change, tmp_path):
    state = fitted("auto")._state([])
    record = replace(state["record"], **{field: change(getattr(state["record"], field))})
    storage.write(tmp_path / "fit", "glmm", state | {"record": record})
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "fit")


def test_effects_cannot_pass_to_other_areas(tmp_path):
    state = fitted("ml")._state([])
    state["data"] = state["data"].assign(area=35 - state["data"].area)
    storage.write(tmp_path / "fit", "glmm", state)
    with pytest.raises(InputError, match="the effects of area"):
        load(tmp_path / "fit")
