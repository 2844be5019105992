"""The sparse sampler against brute force and the nested engine, and as a method."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from r_compare.references import load_data
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import HalfStudentT
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.spatial import Bym2
from saeglm.core.terms.structured import Structured
from saeglm.core.terms.temporal import Autoregression, RandomWalk
from saeglm.engines import registry
from saeglm.engines.nested import inna
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.engines.sparse import chains, sampler
from saeglm.engines.sparse.mixing import shortfall
from saeglm.errors import InputError
from tests.engines.nested.calibration.summary import gaps, summarise
from tests.engines.sparse import models

LIMIT = 4.5  # In Monte Carlo errors. Of 2,000 normal gaps, one exceeds this in about 1% of runs.


def tiny(family="binomial", link=None):
    """A walk over four times, of which one has no rows, crossed with a series of two."""
    terms = [
        models.term(RandomWalk(4), t=[0, 0, 1, 3, 3, 3]),
        models.term(Autoregression(2), s=[0, 1, 0, 1, 0, 0]),
    ]
    trials = 3 if family == "binomial" else 1
    return models.problem(family, [0, 1, 3, 2, 3, 1], [], terms, link, trials, offset=-0.2)


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", link) for link in ("logit", "probit", "cloglog")]
    + [("poisson", "log"), ("gaussian", "identity")],
)
def test_the_posterior_is_the_prior_weighted_by_the_likelihood(family, link):
    problem, rng, count = tiny(family, link), np.random.default_rng(1), 200_000
    sd, rho = np.abs(rng.standard_t(30, (3, count))), rng.uniform(-1, 1, count)
    walk = rng.multivariate_normal(np.zeros(4), models.top_covariance(RandomWalk(4), 4, [1]), count)
    first, noise, intercept = rng.standard_normal((3, count))
    series = np.array([first, rho * first + np.sqrt(1 - rho**2) * noise])
    effect = np.vstack([sd[0] * walk.T, sd[1] * series])
    mean = problem.family.mean(intercept - 0.2 + models.indicators(problem) @ effect)
    y = problem.y[:, None]
    if family == "gaussian":
        log_weight = stats.norm.logpdf(y, mean, sd[2])
    else:
        log_weight = special.xlogy(y, mean)
        log_weight += -mean if family == "poisson" else special.xlog1py(3 - y, -mean)
    weight = special.softmax(log_weight.sum(axis=0))
    values = np.vstack([intercept, effect, sd[0], sd[1], rho])
    centre = values @ weight
    squares = (values - centre[:, None]) ** 2
    spread = np.sqrt(squares @ weight)
    expected = pd.DataFrame({"mean": centre, "sd": spread})
    expected["mean_error"] = np.sqrt(squares @ weight**2)
    expected["sd_error"] = np.sqrt((squares - spread[:, None] ** 2) ** 2 @ weight**2) / (2 * spread)

    priors = models.priors(problem, HalfStudentT(30, 1), coef_sd=1)
    record = sampler.fit(problem, priors, 1, False, draws=3000)
    draws = np.concatenate([record.coef, record.effect, record.theta[..., :3]], axis=-1)
    assert (gaps(summarise(draws, range(10)), expected).abs() < LIMIT).all(axis=None)


def households(family, wards=60, houses=10, people=4):
    rng, house = np.random.default_rng(5), np.arange(wards * houses).repeat(people)
    x, ward = rng.normal(size=len(house)), house // houses
    eta = 0.3 * x + rng.normal(0, 0.7, wards)[ward] + rng.normal(size=wards * houses)[house]
    term = models.term(ward=ward, house=house) if houses > 1 else models.term(ward=ward)
    problem = models.problem(family, eta, [x], [term])
    ones = np.ones(len(x))
    return replace(problem, y=problem.family.simulate(rng, eta - 0.5, ones, np.ones(1)))


def guimmun():
    data = load_data("guimmun").astype(str).sort_values(["comm", "mom"])
    factors = ["kid2p", "mom25p", "ord", "ethn", "momEd", "husEd", "momWork", "rural"]
    x = pd.get_dummies(data[factors], drop_first=True).assign(pcInd81=data.pcInd81).astype(float)
    term = models.term(comm=pd.factorize(data.comm)[0], mom=pd.factorize(data.mom)[0])
    return models.problem("binomial", data.immun == "Y", x.to_numpy().T, [term])


def with_weights(problem):
    """Weights whose logs have an sd of 0.6, each set scaled to its effective size."""
    rng, (term,) = np.random.default_rng(6), problem.terms

    def within(parent):
        weight = rng.lognormal(0, 0.6, len(parent))
        return weight * np.bincount(parent, weight)[parent] / np.bincount(parent, weight**2)[parent]

    terms = (term.reweighted(within(term.tree.parent + 1)),)
    return replace(problem, weight=within(term.tree.leaf), terms=terms)


def slow(*values, marks=()):
    return pytest.param(*values, marks=[pytest.mark.slow, *marks])


NESTED = {
    "wards": lambda: households("binomial", 40, 1, 5),
    "gaussian": lambda: households("gaussian", 15, 4, 3),
    "binomial": lambda: households("binomial"),
    "poisson": lambda: households("poisson"),
    "guimmun": guimmun,
}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        "wards",
        "gaussian",
        slow("binomial"),
        slow("poisson"),
        slow("guimmun", marks=[pytest.mark.r]),
    ],
)
def test_nested_models_agree_with_inna(case, is_weighted):
    problem = with_weights(NESTED[case]()) if is_weighted else NESTED[case]()
    priors = models.priors(problem)
    groups = np.concatenate([np.r_[each.groups][:30] for each in problem.groupings])

    def table(record, draws):
        found = draws(problem, record, 1)
        values = np.hstack([found.coef @ problem.basis.T, found.theta, found.effects(0, groups).T])
        values = values.reshape(*record.coef.shape[:2], -1)
        return summarise(values, range(values.shape[-1]), record.method == "inna")

    ours = table(sampler.fit(problem, priors, 1, False, draws=1000), sampler.stored_draws)
    theirs = table(inna.fit(problem, priors, 1, False, draws=4000), posterior_draws)
    gap, errors = (ours["mean"] - theirs["mean"]).abs() / theirs["sd"], gaps(ours, theirs).abs()
    parameters, effects = np.split(gap.to_numpy(), [-len(groups)])
    print(f"{case}, weighted {is_weighted}: parameters {parameters.max():.2f} sd, ", end="")
    print(f"effects {effects.max():.2f} sd, {errors.max(axis=None):.1f} Monte Carlo errors")
    assert (errors < LIMIT).all(axis=None)


def test_the_draws_do_not_depend_on_threads_or_on_the_length_of_a_call(monkeypatch):
    problem, records = with_weights(households("poisson", 8, 3, 2)), []
    for threads, nanoseconds in ("1", 2e8), ("3", 1e5):
        monkeypatch.setenv("SAEGLM_NUM_THREADS", threads)
        monkeypatch.setattr(chains, "_NANOSECONDS_A_CALL", nanoseconds)
        records.append(sampler.fit(problem, models.priors(problem), 3, False, draws=40, warmup=30))
    assert_array_equal(records[0].theta, records[1].theta)
    assert_array_equal(records[0].effect, records[1].effect)
    assert records[0].details["Warm-up"] == 30


def test_chains_that_mix_slowly_are_thinned_until_they_are_good(monkeypatch):
    monkeypatch.setattr(sampler, "_DRAWS", 600)
    problem = tiny("poisson")
    record = sampler.fit(problem, models.priors(problem, coef_sd=2), 1, False)
    assert record.theta.shape == (4, 150, 3)
    assert record.details["Thinning"] > 1
    assert shortfall(np.concatenate([record.coef, record.theta], axis=-1)) <= 1


def test_stored_effects_include_their_ancestors():
    problem = households("binomial", 6, 2, 3)
    record = sampler.fit(problem, models.priors(problem), 1, False, draws=5, warmup=0, chains=2)
    draws = pickle.loads(pickle.dumps(registry.record_draws(problem, record, 1)))
    own = record.effect.reshape(10, -1).T.astype(float)
    assert_allclose(draws.effects(0, np.array([17, 2])), [own[17] + own[5], own[2]])


def test_too_many_draws_are_refused():
    with pytest.raises(InputError, match="Lower draws= or chains="):
        sampler.fit(tiny(), models.priors(tiny()), 1, False, draws=10**9)


def test_the_choice_of_method():
    terms = [models.term(Bym2(models.MAP), g=np.arange(12))]
    mapped = models.problem("gaussian", np.arange(12), [], terms)
    assert registry.choose_method("auto", mapped).name == "sparse"
    assert registry.choose_method("auto", households("binomial", 6, 2, 3)).name == "inna"
    with pytest.raises(InputError, match=r"not bym2\(g\). Use method='sparse'"):
        registry.choose_method("gibbs", mapped)
    areas = replace(mapped, family=KnownVariance("identity", np.ones(12)))
    assert registry.choose_method("hb", areas).fit is sampler.fit_areas
    with pytest.raises(InputError, match=r"not bym2\(g\). Use method='reml'"):
        registry.choose_method("moments", areas)
    (term,) = with_weights(nested := households("binomial", 6, 2, 3)).terms
    with pytest.raises(InputError, match="the groups of one term only"):
        registry.choose_method("auto", replace(nested, terms=(term, term)))
    slopes = Structured(term.tree, Slopes(nested.x[:, 1:], ("x",)))
    with pytest.raises(InputError, match=r"slopes x\|ward, which have under 8 events"):
        registry.choose_method("auto", replace(nested, terms=(slopes,)))
