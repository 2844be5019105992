"""The naive, bootstrap and calibrated intervals, through `fit.estimate`."""

import json
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats
from statsmodels.genmod import families

from saeglm import AreaMoments, AreaSizes, Census, datasets, sae_glmm
from saeglm.engines.nested import bootstrap, eb, uncertainty
from saeglm.errors import ConvergenceWarning, InputError, ModelError
from saeglm.prediction.intervals import calibrated, point
from saeglm.results.base import fit_of
from tests.engines.nested import dense

pytestmark = pytest.mark.filterwarnings("ignore:.* is poor when groups say as little")

FAMILIES = {
    "logit": families.Binomial(),
    "probit": families.Binomial(families.links.Probit()),
    "cloglog": families.Binomial(families.links.CLogLog()),
    "poisson": families.Poisson(),
    "gaussian": families.Gaussian(),
}
MODELS = [
    ("logit", 1, "eb"),
    ("logit", 3, "eb"),
    ("probit", 2, "eb-stochastic"),
    ("cloglog", 2, "eb"),
    ("poisson", 2, "eb"),
    ("gaussian", 2, "eb"),
    ("logit", 2, "ml"),
    ("poisson", 1, "ml"),
    ("gaussian", 1, "ml"),
    ("gaussian", 3, "reml"),
]
DRAWS = 2000


class Case:
    """A fit, and the unsurveyed people: three cells in each of its last groups."""

    def __init__(self, family="logit", depth=1, method="eb", **options):
        self.problem = problem = dense.simulate(family, (0.7, 0.6, 0.5)[:depth], **options)
        self.family, tree = FAMILIES[family], problem.tree
        x = problem.x @ np.linalg.inv(problem.basis)
        self.survey = pd.DataFrame(dict(zip(tree.names, tree.row_groups, strict=True))).assign(
            u=x[:, 1], v=x[:, 2], y=problem.y, k=problem.trials, o=problem.offset
        )
        self.fit = sae_glmm(
            f"y ~ u + v + offset(o) | {'/'.join(tree.names)}",
            self.survey,
            family=self.family,
            method=method,
            trials="k" if problem.family.name == "binomial" else None,
            seed=1,
        )
        self.is_quadrature = method == "ml" and family != "gaussian"
        groups = self.survey.drop_duplicates(tree.names[-1]).drop(columns="y")
        rng, cells = np.random.default_rng(1), pd.concat([groups] * 3, ignore_index=True)
        self.rest = cells.assign(
            u=rng.normal(size=len(cells)), k=1, people=rng.integers(100, 300, len(cells))
        )

    def estimate(self, **options):
        census = Census(self.rest, count="people", includes_sample=False)
        return self.fit.estimate(census, linked=self.problem.tree.names[-1], **options)

    def columns(self, frame):
        """The design matrix, with a column for every group."""
        names = self.problem.tree.names
        member = frame[list(names)].to_numpy()[:, :, None] == range(len(self.problem.tree.parent))
        return np.column_stack([np.ones(len(frame)), frame[["u", "v"]], member.any(axis=1)])

    def normal_posterior(self):
        """The fit's estimates, and the inverse of the dense information there."""
        fit, tree, design = self.fit, self.problem.tree, self.columns(self.survey)
        effects = [
            fit.random_effects[name].sort_index(level=name)["estimate"] for name in tree.names
        ]
        point = np.concatenate([fit.params, *effects])
        eta = design @ point + self.problem.offset
        _, information = dense.row_derivatives(self.problem, eta, np.sqrt(fit.scale))
        prior = np.r_[np.zeros(3), np.repeat(1 / np.maximum(fit.vcomp, 1e-14), tree.sizes)]
        cov = np.linalg.inv((design.T * information) @ design + np.diag(prior))
        if fit.method == "ml":  # Its coefficients have the exact likelihood's covariance.
            slope = cov[:, :3] @ np.linalg.inv(cov[:3, :3])
            cov += slope @ (fit.cov_params().to_numpy() - cov[:3, :3]) @ slope.T
        return point, cov

    def predict(self, points, by):
        """At each column of `points`: the domains' means, their slopes, and the outcomes' noise."""
        design, link = self.columns(self.rest), self.family.link
        eta = design @ points + self.rest[["o"]].to_numpy()
        observed = self.survey.groupby(by)[["y", "k"]].sum()
        people = pd.get_dummies(self.rest[by]).to_numpy().T * self.rest["people"].to_numpy()
        size = people.sum(axis=1, keepdims=True) + observed[["k"]].to_numpy()
        mean = (observed[["y"]].to_numpy() + people @ link.inverse(eta)) / size
        noise = people @ self.family.variance(link.inverse(eta)).reshape(eta.shape) / size**2
        return mean, (people * link.inverse_deriv(eta[:, 0])) @ design / size, noise

    def equations_4_and_15(self, by):
        """Each domain's estimate and naive variance."""
        point, cov = self.normal_posterior()
        mean, gradient, noise = self.predict(point[:, None], by)
        return mean[:, 0], ((gradient @ cov) * gradient).sum(axis=1) + noise[:, 0] * self.fit.scale

    def mixture(self, centre, refits, count):
        """Draws of the areas' means, from the expansion about the mode at the sds `centre`."""
        problem, rng, draws = self.problem, np.random.default_rng(2), []
        point, _ = dense.mode(problem, centre)
        design = np.hstack([problem.x, dense.indicators(problem.tree)])
        for sd in refits:
            eta = design @ point + problem.offset
            score, information = dense.row_derivatives(problem, eta, sd[-1])
            prior = np.r_[0, 0, 0, sd[: problem.tree.depth].repeat(problem.tree.sizes) ** -2]
            cov = np.linalg.inv((design.T * information) @ design + np.diag(prior))
            mode = point + cov @ (score @ design - prior * point)
            points = rng.multivariate_normal(mode, cov, count, method="cholesky").T
            points[:3] = problem.basis @ points[:3]
            mean, _, noise = self.predict(points, "a")
            draws.append(rng.normal(mean, np.sqrt(noise) * sd[-1] ** problem.family.is_normal))
        return np.hstack(draws)


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: "-".join(map(str, model)))
def case(request):
    return Case(*request.param)


@pytest.fixture(scope="module")
def simple():
    return Case()


def test_naive_variance_equals_the_dense_equation(case):
    for by in dict.fromkeys(["a", case.problem.tree.names[-1]]):
        table = case.estimate(by=by, interval="naive", alpha=0.1).to_frame().sort_index(level=by)
        estimate, variance = case.equations_4_and_15(by)
        if not case.is_quadrature:
            assert_allclose(table["estimate"], estimate, rtol=1e-7)
        # The slopes are forward differences, with a step of 1e-6 standard deviations.
        assert_allclose(table["se"] ** 2, variance, rtol=1e-5)
        inside = table["lower"] > 0
        half = (table["estimate"] - table["lower"])[inside]
        assert_allclose(half, stats.norm.ppf(0.95) * table["se"][inside])


def test_refitted_intervals_of_every_family_depth_and_method(case, monkeypatch):
    made = []

    def once(*arguments):
        made[:] = made or [bootstrap.bootstrap(*arguments)]
        return made[0]

    monkeypatch.setattr(uncertainty, "bootstrap", once)
    estimate = case.estimate(interval="naive").to_frame()["estimate"]
    for interval in (None, "bootstrap"):
        found = case.estimate(interval=interval, replicates=20)
        table = found.to_frame()
        assert found.details["Interval"] == (interval or "calibrated")
        assert (found.details["Refits"], found.details["Failed refits"]) == (20, 0)
        assert_allclose(table["estimate"], estimate, rtol=1e-7)
        assert table.eval("lower < estimate < upper").all()
    # "ml" draws from the exact posterior, which is this normal one only in a Gaussian model.
    # test_coverage.py judges its other intervals.
    if not case.is_quadrature:
        reference = case.mixture(made[0].adjusted.theta, made[0].theta, DRAWS // 10)
        for limit, level in (table[["lower"]], 0.025), (table[["upper"]], 0.975):
            below = (reference < limit.to_numpy()).mean(axis=1)
            assert (np.abs(below - level) < 4.5 * tail_error(level) * np.sqrt(1 + 1 / 2)).all()


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_exact_ml_estimates_the_mean_given_the_data_and_the_fitted_values(family):
    case = Case(family, 2, "ml", rows=2)
    fit, link, z = case.fit, case.family.link, np.linspace(-6, 6, 121)
    top, own = np.meshgrid(*(z * sd for sd in np.sqrt(fit.vcomp)), indexing="ij")
    normal, people = stats.norm.pdf(z), case.rest.set_index("b")["people"]

    def means(rows):
        eta = case.columns(rows)[:, :3] @ fit.params + rows["o"].to_numpy()
        return link.inverse(eta[:, None, None] + top + own)

    expected = []
    for _, area in case.survey.groupby("a"):
        mass, total = normal, area["y"].sum()
        for b, rows in area.groupby("b"):
            y, k, mean = *rows[["y", "k"]].to_numpy().T[..., None, None], means(rows)
            each = stats.binom.pmf(y, k, mean) if family == "logit" else stats.poisson.pmf(y, mean)
            joint = each.prod(axis=0) * normal
            rest = np.tensordot(people[b], means(case.rest[case.rest["b"] == b]), 1)
            mass = mass * joint.sum(axis=1)
            total = total + (joint * rest).sum(axis=1) / joint.sum(axis=1).clip(1e-300)
        expected.append(mass @ total / mass.sum())
    found = case.estimate(interval="naive", target="total")
    error = found.draws.std() / np.sqrt(DRAWS)
    at_modes = case.equations_4_and_15("a")[0] * found.to_frame()["N"]
    assert (np.abs(found.to_frame()["estimate"] - expected) < 4 * error).all()
    assert (np.abs(at_modes - expected) > 4 * error).any()


def test_exact_ml_with_no_variation_between_areas_predicts_the_overall_rate():
    survey = pd.DataFrame({"area": np.arange(200) // 20, "y": np.arange(200) % 4 == 0})
    fit = sae_glmm("y ~ 1 | area", survey, method="ml", nagq=9, seed=1)
    table = fit.estimate(replicates=20).to_frame()
    assert fit.is_singular
    assert_allclose(table["estimate"], 0.25, rtol=1e-4)  # the optimiser's tolerance
    assert table.eval("lower < 0.24 and upper > 0.26").all()


def test_naive_variance_is_unbiased_when_groups_outnumber_the_draws(monkeypatch):
    case = Case(depth=2, top=40)
    monkeypatch.setattr(point, "_DRAWS", 20)
    case.rest["all"] = case.survey["all"] = 0
    assert_allclose(
        case.estimate(interval="naive").to_frame()["se"] ** 2,
        case.equations_4_and_15("a")[1],
        rtol=1e-5,
    )
    runs = [case.estimate(by=[], interval="naive", seed=seed).to_frame() for seed in range(12)]
    found = pd.concat(runs)["se"] ** 2
    assert abs(found.mean() - case.equations_4_and_15("all")[1].item()) < 4 * found.sem()


def test_an_unsampled_areas_effect_is_integrated_over(simple):
    fit, area = simple.fit, pd.DataFrame({"a": [99], "u": 3.0, "v": 0.0, "o": 0.0, "k": 1})
    census = Census(
        pd.concat([simple.rest, area.assign(people=500)]), count="people", includes_sample=False
    )
    found = fit.estimate(census, interval="naive").to_frame().loc[99]
    x, (z, mass) = np.array([1, 3, 0]), np.polynomial.hermite_e.hermegauss(40)
    p, mass = special.expit(x @ fit.params + np.sqrt(fit.vcomp["a"]) * z), mass / mass.sum()
    slope, squares = mass @ (p * (1 - p)), (p - mass @ p) ** 2
    variance = slope**2 * (x @ fit.cov_params() @ x) + mass @ squares + slope / 500
    error = np.sqrt(mass @ (squares - mass @ squares) ** 2 / (DRAWS / 2))
    assert found["estimate"] == pytest.approx(mass @ p, rel=1e-5)
    assert abs(found["se"] ** 2 - variance) < 4 * error


def test_gaussian_reml_with_area_means_reproduces_sae():
    stored = Path(__file__).parents[3] / "r_compare" / "stored" / "sae" / "corn.json"
    sae = json.loads(stored.read_text())
    formula = "corn_area ~ corn_pixel + soybeans_pixel | county_id"
    fit = sae_glmm(formula, datasets.load_county_crop(), family="gaussian", method="reml")
    counties = AreaMoments(datasets.load_county_crop_means(), units="pop_segments")
    eblup = fit.estimate(counties, replicates=20, seed=1).to_frame()["estimate"]
    ours = {"coef": fit.params, "area_variance": fit.vcomp, "residual_variance": fit.scale}
    for name, values in (ours | {"eblup": eblup}).items():
        print(name, "largest relative gap", np.abs(np.divide(values, sae[name]) - 1).max())
        assert_allclose(values, sae[name], rtol=1e-6)  # where sae's optimiser stops


class Balanced:
    """Twelve Gaussian areas of five, for which the adjusted fit and its posterior are known."""

    AREAS, EACH = 12, 5

    def __init__(self, sd):
        rng = np.random.default_rng(0)
        y = rng.normal(size=(self.AREAS, self.EACH))
        y += sd * rng.normal(size=(self.AREAS, 1)) - (sd == 0) * 0.8 * y.mean(1, keepdims=True)
        self.means = y.mean(axis=1)
        self.squares = self.EACH * self.AREAS * self.means.var(), y.var(axis=1).sum() * self.EACH
        survey = pd.DataFrame({"area": np.arange(y.size) // self.EACH, "y": y.ravel()})
        self.fit = sae_glmm("y ~ 1 | area", survey, family="gaussian", method="reml", seed=1)
        self.census = Census(survey[:: self.EACH][["area"]].assign(n=10**9), count="n")
        self.freedom = self.AREAS - 1, self.AREAS * (self.EACH - 1)

    def adjusted(self, between, within):
        """The variances that maximise the restricted likelihood times the area's sd."""

        def variances(ratio):
            return np.outer([ratio, 1], between / (1 + self.EACH * ratio) + within) / (
                sum(self.freedom) - 1
            )

        def score(ratio):
            whole = 1 + self.EACH * ratio
            pull = between / whole / variances(ratio)[1, 0] - self.freedom[0]
            return self.EACH * pull / whole + 1 / ratio

        return variances(optimize.brentq(score, 1e-9, 1e6))[:, 0]

    def posteriors(self, count):
        """The area means' posterior at the adjusted fit, and at `count` refits."""
        area, residual = fit = self.adjusted(*self.squares)
        rng = np.random.default_rng(1)
        squares = rng.chisquare(self.freedom, (count, 2)) * [residual + self.EACH * area, residual]
        area, residual = np.array([fit, *(self.adjusted(*pair) for pair in squares)]).T[..., None]
        noise = residual / self.EACH
        shrinkage = noise / (noise + area)
        mean = self.means - shrinkage * (self.means - self.means.mean())
        sd = np.sqrt(shrinkage * (area + noise / self.AREAS))
        return stats.norm(mean[0], sd[0]), stats.norm(mean[1:], sd[1:])


def tail_error(tail):
    """The Monte Carlo error of the share of `DRAWS` draws in a tail."""
    return np.sqrt(tail * (1 - tail) / DRAWS)


@pytest.mark.parametrize("sd", [0.0, 0.6])
def test_the_bootstrap_interval_is_laird_and_louis_mixture(sd):
    case = Balanced(sd)
    table = case.fit.estimate(case.census, interval="bootstrap", alpha=0.2).to_frame()
    _, refits = case.posteriors(1000)
    assert case.fit.is_singular == (sd == 0)
    for outside in refits.cdf(table["lower"]), refits.sf(table["upper"]):
        error = np.hypot(tail_error(0.1), outside.std(axis=0) * np.sqrt(1 / 200 + 1 / 1000))
        assert (np.abs(outside.mean(axis=0) - 0.1) < 4 * error).all()


def test_calibrated_limits_leave_the_stated_share_on_average_over_the_refits(monkeypatch):
    monkeypatch.setattr(point, "_DRAWS", 25 * DRAWS)
    case = Balanced(0.6)
    table = case.fit.estimate(case.census).to_frame()
    right, refits = case.posteriors(1000)
    # By symmetry, a lower limit is the upper one of the opposite outcome.
    for sign, limit in (1, table["upper"]), (-1, table["lower"]):
        score = sign * (limit.to_numpy() - right.mean()) / right.std()
        shift, stretch = (refits.mean() - right.mean()) / right.std(), refits.std() / right.std()
        outside, uncalibrated = (
            special.ndtr(-sign * shift - z * stretch) for z in (score, special.ndtri(0.975))
        )
        error = np.hypot(tail_error(0.025) / 5, outside.std(axis=0) * np.sqrt(1 / 200 + 1 / 1000))
        wanted = np.minimum(uncalibrated.mean(axis=0), 0.025)
        assert uncalibrated.mean(axis=0).max() > 0.04
        assert (np.abs(outside.mean(axis=0) - wanted) < 4 * error).all()


def test_calibration_keeps_the_adjusted_interval_when_the_variance_is_zero():
    case = Balanced(0.0)
    table = case.fit.estimate(case.census).to_frame()
    right, _ = case.posteriors(1)
    for outside in right.cdf(table["lower"]), right.sf(table["upper"]):
        assert (outside < 0.025 + 4 * tail_error(0.025)).all()


def test_nominal_tail_has_its_closed_form_for_normal_shifts():
    shift = 0.5 * special.ndtri((np.arange(4000)[:, None] + 0.5) / 4000)
    found = calibrated.nominal_tail(shift, np.ones_like(shift), 0.025)
    # Twelve halvings find the score to 6e-4.
    assert_allclose(special.ndtri(found), special.ndtri(0.025) * np.sqrt(1.25), atol=1e-3)


def test_a_seed_gives_one_result_for_any_number_of_workers(simple, monkeypatch):
    def table(**options):
        return simple.estimate(replicates=20, **options).to_frame()

    expected = table()
    assert not np.allclose(table(seed=2)["lower"], expected["lower"])
    with joblib.parallel_config("threading", n_jobs=3):
        assert_frame_equal(table(), expected, check_exact=True)
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "2")
    monkeypatch.setattr(bootstrap, "_ROWS_FOR_THREADS", 1)
    assert_frame_equal(table(), expected, check_exact=True)


@pytest.mark.slow
def test_refits_in_other_processes_give_the_same_result(simple):
    expected = simple.estimate(replicates=20).to_frame()
    with joblib.parallel_config("loky", n_jobs=2):
        assert_frame_equal(simple.estimate(replicates=20).to_frame(), expected, rtol=1e-10)


def fail_refits(monkeypatch, failing):
    """Make the fits with these numbers raise or stall, in turn. Number 0 is of the real data."""
    real, numbers = eb.fixed_point, iter(range(1000))

    def fixed_point(*arguments, **options):
        number = next(numbers)
        if number in failing and number % 2:
            raise np.linalg.LinAlgError
        return replace(real(*arguments, **options), converged=number not in failing)

    monkeypatch.setattr(eb, "fixed_point", fixed_point)


@pytest.mark.parametrize("interval", ["bootstrap", "calibrated"])
def test_failed_refits_are_counted_and_reported(simple, monkeypatch, interval):
    fail_refits(monkeypatch, [3, 4, 17])
    with pytest.warns(ConvergenceWarning, match="3 of 20 bootstrap refits failed") as seen:
        found = simple.estimate(interval=interval, replicates=20)
    assert [warning.filename for warning in seen] == [__file__]
    assert found.details["Failed refits"] == 3
    assert found.to_frame().eval("lower < estimate < upper").all()


@pytest.mark.parametrize(
    ("failing", "message"), [(range(1, 12), "11 of 20 bootstrap refits"), ([0], r"\(a: 12\)")]
)
def test_no_interval_rests_on_a_failed_bootstrap(simple, monkeypatch, failing, message):
    fail_refits(monkeypatch, failing)
    with pytest.raises(ModelError, match=f'{message}.*interval="naive"'):
        simple.estimate(replicates=20)


def test_refits_show_a_progress_bar(simple, capsys):
    simple.estimate(replicates=20, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("interval", uncertainty.NestedUncertainty.intervals)
def test_limits_of_a_rare_outcome_stay_in_range(interval):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"area": np.arange(600) // 30})
    survey["y"] = rng.random(600) < special.expit(rng.normal(-3.5, 1.2, 20))[survey["area"]]
    fit = sae_glmm("y ~ 1 | area", survey, method="eb", seed=1)
    census = Census(pd.DataFrame({"area": range(22), "people": 1000}), count="people")
    replicates = None if interval == "naive" else 20
    table = fit.estimate(census, interval=interval, replicates=replicates).to_frame()
    assert table.eval("0 <= lower < estimate < upper < 1").all()


def test_area_sizes_give_the_naive_interval_of_a_census_when_there_is_no_covariate():
    fit, areas = Balanced(0.6).fit, pd.DataFrame({"area": range(12), "n": 25})
    populations = (
        AreaSizes(areas, units="n"),
        Census(areas - [0, 5], count="n", includes_sample=False),
    )
    found, expected = (fit.estimate(each, interval="naive").to_frame() for each in populations)
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "boot strap"}, "Did you mean 'bootstrap'"),
        ({"replicates": 5}, "at least 20"),
        ({"replicates": 10**10}, "limit of 100,000"),
        ({"interval": "naive", "replicates": 50}, "no refits"),
    ],
)
def test_refusals(simple, options, message):
    with pytest.raises(InputError, match=message):
        simple.estimate(**options)


def test_ml_makes_refits_only_when_they_are_asked_for():
    case = Case("logit", 2, "ml")
    for options, refits in ({}, 0), ({"interval": "calibrated"}, 0), ({"replicates": 20}, 20):
        found = case.estimate(**options)
        assert (found.details["Interval"], found.details["Refits"]) == ("calibrated", refits)
        assert found.to_frame().eval("lower < estimate < upper").all()


@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_foreseen_refits_have_the_law_of_real_ones(sd):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"area": range(20), "x": rng.normal(size=20), "n": 50})
    survey["y"] = rng.binomial(50, special.expit(0.3 * survey["x"] + rng.normal(0, sd, 20)))
    design, _, _, record, _ = fit_of(sae_glmm("y ~ x | area", survey, trials="n", method="ml"))
    real = bootstrap.bootstrap(design.problem, record, 200, 1, False)
    foreseen = bootstrap.foreseen(design.problem, record, 1)
    assert stats.ks_2samp(real.theta[:, 0], foreseen.theta[:, 0]).pvalue > 0.001
