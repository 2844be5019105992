"""The call that we make to INLA, and our reading of its answer.

INLA is not on CRAN. Without it, a stand-in package records the call and replays stored output.
For a Fay-Herriot model it works out the posterior of what it was sent.
"""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from r_compare import checks, references
from saeglm import compare_with_r, datasets, fay_herriot, priors, sae_glmm
from saeglm.errors import MissingDependencyError, ModelError
from saeglm.rbridge import _inputs, to_r
from saeglm.rbridge._code import BRIDGE

pytestmark = pytest.mark.r

# The sd's marginal is two points of the log precision, with the stored mean and sd.
REPLAY = """function(stored) {
  part <- function(x) with(stored[stored$quantity == x, ], data.frame(mean = estimate, sd = se))
  sd <- part("sd")
  options(inla.answer = list(
    summary.fixed = part("coefficient"), summary.random = list(g1 = part("hospital effect")),
    internal.marginals.hyperpar = list(
      "Log precision for g1" = cbind(-2 * log(sd$mean + c(-1, 1) * sd$sd), 1))))
}"""


GRID = np.arange(-2, 3)


def log_density(r, text):
    """The values on `GRID` of a prior in INLA's notation."""
    body = text.removeprefix("expression: ").removesuffix(";")
    return np.array(r(f"(function(log_precision) {body})(-2:2)"))


@pytest.fixture(scope="module")
def has_inla(r):
    return r("isTRUE(requireNamespace('INLA', quietly = TRUE))")[0]


@pytest.fixture(scope="module")
def library(has_inla, tmp_path_factory):
    if has_inla:
        pytest.skip("the real INLA is installed")
    folder, source = tmp_path_factory.mktemp("library"), Path(__file__).with_name("stand_in_inla")
    command = ["R", "CMD", "INSTALL", "--no-test-load", "--no-byte-compile", "-l", folder, source]
    subprocess.run(command, check=True, capture_output=True)
    return folder


@pytest.fixture
def stand_in(r, library):
    r["loadNamespace"]("INLA", **{"lib.loc": str(library)})
    r(REPLAY)(to_r(references.read("inla", "hospitals").figures))
    yield
    r("unloadNamespace('INLA'); options(inla.answer = NULL, inla.received = NULL)")


def test_inla_live_or_else_how_to_get_it(has_inla):
    fit = checks.fit("hospitals", "default")
    if has_inla:
        assert compare_with_r(fit, "INLA").agrees
    else:
        with pytest.raises(MissingDependencyError, match="not on CRAN"):
            compare_with_r(fit, "INLA")


@pytest.mark.usefixtures("stand_in")
def test_the_call_and_its_answer(r):
    comparison = compare_with_r(checks.fit("hospitals", "default"), "inla")
    assert comparison.agrees, comparison
    assert comparison.to_frame()["R"]["sd se", "hospital"] == pytest.approx(0.0713861)

    formula, data = "y ~ female + age | hospital", references.load_data("hospitals")
    tight = sae_glmm(formula, data, coef_prior={"age": priors.Normal(0.1, 0.01)}, seed=1)
    comparison = compare_with_r(tight, "INLA")
    assert not comparison.agrees
    assert "package='jags'" in comparison.notes[0]
    assert list(r("unlist(getOption('inla.received')$control.fixed)")) == [0, 0, 1e4]
    assert r("with(getOption('inla.received'), sum(offset))")[0] == pytest.approx(
        0.1 * data.age.sum()
    )
    assert (
        r("with(getOption('inla.received'), sum(Ntrials) + sum(data$y))")[0] == 1000 + data.y.sum()
    )


@pytest.mark.usefixtures("stand_in")
@pytest.mark.parametrize("unit", [1, 50_000])
@pytest.mark.parametrize("family", [priors.InverseGamma, priors.HalfStudentT])
def test_priors_and_units_survive_the_round_trip(r, unit, family):
    milk = datasets.load_milk()
    milk[["direct_est", "std_error"]] *= unit
    prior = family(10, unit**2 if family is priors.InverseGamma else unit / 20)
    fit = fay_herriot(
        "direct_est ~ C(major_area)",
        milk,
        se="std_error",
        area="small_area",
        method="hb",
        prior=prior,
        coef_prior={"Intercept": priors.Normal(0.8 * unit, 0.03 * unit)},
        seed=1,
    )
    comparison = compare_with_r(fit, "INLA")
    assert comparison.agrees, comparison
    assert r("sd(getOption('inla.received')$data$y)")[0] == pytest.approx(1)


@pytest.mark.usefixtures("stand_in")
@pytest.mark.parametrize(
    "right",
    [
        "x | bym2(place)",
        "x | series:ar1(year)",
        "x | rw2(place)",
        pytest.param("x | icar(place)", marks=pytest.mark.slow),
        pytest.param("x | series:rw1(year)", marks=pytest.mark.slow),
    ],
)
def test_maps_and_series_survive_the_round_trip(right):
    rng, place = np.random.default_rng(1), np.arange(18)
    areas = pd.DataFrame({"place": place, "series": place // 6, "year": 2001 + place % 6})
    areas = areas.assign(x=rng.normal(size=18), v=0.1, y=rng.normal(np.sin(place), 0.5))
    areas.loc[[4, 17], "y"] = np.nan
    pairs = pd.DataFrame({"a": [*place[:-1], 0, 3], "b": [*place[1:], 7, 16]})
    options = {"neighbours": pairs} if "bym2" in right or "icar" in right else {}
    areas = areas.sample(frac=1, random_state=1)
    fit = fay_herriot(f"y ~ {right}", areas, vardir="v", method="hb", seed=1, **options)
    comparison = compare_with_r(fit)
    assert comparison.package == "INLA"
    assert comparison.agrees, comparison
    effects = 18 - ("rw2" in right)  # The last time of that walk is a forecast.
    assert len(comparison.to_frame()) == 2 * (2 + len(fit.hyperparams) + effects)
    assert not any(name in comparison.call for name in ("place", "year"))


@pytest.mark.usefixtures("stand_in")
@pytest.mark.filterwarnings("ignore::saeglm.errors.ConvergenceWarning")
def test_a_model_of_several_terms_is_sent_term_by_term(r, survey):
    pairs = pd.DataFrame({"a": range(12), "b": range(1, 13)})
    formula = "count ~ age | bym2(ward)/block + rw1(size)"
    fit = sae_glmm(formula, survey, family="poisson", neighbours=pairs, draws=100, seed=1)
    with pytest.raises(ModelError):  # The stored answer is another model's.
        compare_with_r(fit)
    sent = r("function(f) sapply(getOption('inla.received')$terms, f)")
    assert list(sent(r("function(term) term$model"))) == ["bym2", "iid", "rw1"]
    assert list(sent(r("function(term) max(term$group)"))) == [12, 48, 5]
    assert list(sent(r("function(term) NROW(term$graph) + sum(term$graph)"))) == [13 + 24, 0, 0]


@pytest.mark.usefixtures("stand_in")
def test_every_prior_of_a_gaussian_model_arrives_in_the_new_unit(r, survey):
    dollars = survey.assign(pay=1e4 * survey.height / survey.height.std())
    given = {"ward": (1, 2e8), "block": (3, 4e8), "residual": (5, 6e8)}
    prior = {name: priors.InverseGamma(*numbers) for name, numbers in given.items()}
    fit = sae_glmm("pay ~ age | ward/block", dollars, family="gaussian", prior=prior, seed=1)
    with pytest.raises(ModelError):  # The stored answer is another model's.
        compare_with_r(fit, "INLA")
    texts = r(
        "with(getOption('inla.received'), c(unlist(priors), control.family$hyper$prec$prior))"
    )
    for text, (shape, scale) in zip(texts, given.values(), strict=True):
        expected = shape * GRID - scale / 1e8 * np.exp(GRID)
        np.testing.assert_allclose(log_density(r, text), expected)


@pytest.mark.parametrize(
    ("prior", "of_sd"),
    [
        (priors.Shrinkage(), lambda s: s / (1 + s**2) ** 2),
        (priors.FlatSD(), np.ones_like),
        (priors.FlatVariance(), lambda s: s),
        (priors.InverseGamma(2, 3), lambda s: s * (s**2) ** -3 * np.exp(-3 / s**2)),
        (priors.HalfStudentT(3, 2), lambda s: (1 + s**2 / 12) ** -2),
    ],
)
def test_priors_become_densities_of_the_log_precision(r, survey, prior, of_sd):
    model = _inputs.unit_level_model(sae_glmm("y ~ 1 | ward", survey, prior=prior, seed=1))
    hyper, _ = BRIDGE.call("inla_prior", prior=model["priors"][0])
    found = log_density(r, r("function(hyper) eval(hyper)$prec$prior")(hyper)[0])
    sd = np.exp(-GRID / 2)
    assert np.ptp(found - np.log(of_sd(sd) * sd)) < 1e-12
