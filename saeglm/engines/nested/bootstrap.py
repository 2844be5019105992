"""The parametric bootstrap of a point fit's variances, and its posterior at any of them.

A bootstrap from a variance of zero learns nothing, so the fit and every refit here maximise an
adjusted likelihood: the restricted one times each grouping's standard deviation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from scipy import special

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested import eb, ml
from saeglm.engines.nested.elimination import NormalApproximation, WorkingModel, expand
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.engines.nested.joint_mode import joint_mode
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.engines.nested.newton import Surface
from saeglm.engines.nested.normal_draws import NormalDraws, keyed_noise, paired_normals
from saeglm.engines.records import Details, Draws, PointRecord, PosteriorRecord
from saeglm.errors import ConvergenceWarning, ModelError, warn
from saeglm.kernels.threads import thread_count

# A refit's error is this share of the standard error of a variance, or less.
_PRECISION = 0.02
_MOST_UPDATES = 50
# A simulated sample may separate on a rare category. This prior precision, centred on the truth,
# keeps that coefficient finite, so that the sample still says what it can about the variances.
_FAINT_PRECISION = 1e-4
# With fewer rows a refit's time is spent in Python, where threads only get in each other's way.
_ROWS_FOR_THREADS = 10_000
_FORESEEN, _LEAST_FREEDOM = 500, 3


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The adjusted fit, and its refits to the B simulated samples on which they succeeded.

    Attributes
    ----------
    record : PointRecord
        The method's own fit.
    adjusted : PointRecord
        The same with the adjusted `coef`, `theta` and `effect`.
    coef : (B, p) float
    theta : (B, L or L + 1) float
    refits, failed : int
        How many were made, and how many of those failed. See `foreseen` for a bootstrap with none.
    """

    problem: Problem
    record: PointRecord
    adjusted: PointRecord
    coef: np.ndarray
    theta: np.ndarray
    refits: int
    failed: int

    @property
    def centre(self) -> np.ndarray:
        """The adjusted standard deviations."""
        return self.adjusted.theta

    @property
    def details(self) -> Details:
        """See `Plausible`."""
        return {"Refits": self.refits, "Failed refits": self.failed}

    def posterior(self, theta: np.ndarray, count: int, seed: int) -> Draws:
        """Draws given the observed data, from an equal mixture over the rows of `theta`.

        A draw's random numbers depend on `seed` and on its own number alone, so the posteriors at
        two values of `theta` can be compared with little noise.
        """
        problem, adjusted, rng = self.problem, self.adjusted, np.random.default_rng(seed)
        noise, coef = keyed_noise(rng, paired=True), paired_normals(rng, count, len(adjusted.coef))
        part = np.arange(count) // 2 % len(theta)
        model = expand(problem, adjusted.coef, adjusted.effect)
        integrated = by_quadrature(problem, adjusted)
        if integrated:
            coef, means = coef @ self._widening().T, self._coef_given(theta)
        for index, each in enumerate(theta[: part.max() + 1]):
            given, chosen = _solve(model, each), part == index
            mean = means[index] if integrated else given.coef
            coef[chosen] = mean + coef[chosen] @ given.coef_factor.T
        if integrated:
            return posterior_draws(
                problem, PosteriorRecord("ml", coef[None], theta[part][None]), seed
            )
        return NormalDraws(model, coef, theta[part], noise)

    # The joint mode and its curvature are biased where groups are small. So the coefficients of
    # "ml" take their mean from the refits, and their scale from the fit's own covariance.
    def _coef_given(self, sd: np.ndarray) -> np.ndarray:
        logs = np.log(self.theta)
        slope = np.linalg.lstsq(logs - logs.mean(axis=0), self.coef - self.coef.mean(axis=0))[0]
        return self.adjusted.coef + np.log(sd / self.adjusted.theta) @ slope

    def _widening(self) -> np.ndarray:
        record = self.record
        root = _solve(expand(self.problem, record.coef, record.effect), record.theta).root
        return np.linalg.cholesky(root.T @ record.coef_cov @ root)


def bootstrap(
    problem: Problem, record: PointRecord, replicates: int, seed: int, progress: bool | None
) -> Bootstrap:
    """Refit samples simulated from the adjusted fit. Each has its own stream of `seed`."""
    adjusted = _adjust(problem, record)
    # joblib.parallel_config may name another number of workers, or another kind.
    threaded = len(problem.y) >= _ROWS_FOR_THREADS and effective_n_jobs(None) == 1
    pool = Parallel(thread_count() if threaded else None, prefer="threads", return_as="generator")
    tasks = (delayed(_replicate)(problem, adjusted, [seed, index]) for index in range(replicates))
    fits = []
    with progress_bar(replicates, "Bootstrap", progress) as bar:
        for fit in pool(tasks):
            fits += [fit] if fit else []
            bar.update()
    failed = replicates - len(fits)
    report = f"{failed:,} of {replicates:,} bootstrap refits failed"
    if 2 * failed > replicates:
        raise ModelError(f"{report}: the data say too little about the variances. {_REMEDY}")
    if failed:
        warn(
            f"{report}, and the intervals rest on the others. The failures are likely to be the "
            "extreme samples, so the intervals may be too short. The default method needs no "
            "refits.",
            ConvergenceWarning,
        )
    coef, sd = map(np.array, zip(*fits, strict=True))
    return Bootstrap(problem, record, adjusted, coef, sd, replicates, failed)


def foreseen(problem: Problem, record: PointRecord, seed: int) -> Bootstrap:
    """What refits by quadrature would give, from the likelihood's curvature and with none made.

    In a balanced normal model, the groups of a level have means whose variance is the level's own
    plus some noise, and its estimate is a scaled chi-square. Each level is taken for such a model,
    with the noise that gives its variance the true likelihood's curvature at the adjusted fit.
    """
    adjusted, p = _adjust(problem, record), len(record.coef)
    surface = Surface(Likelihood(problem, tuple(record.nodes.tolist())), np.exp)
    surface.likelihood.anchor(adjusted.coef, adjusted.theta)
    peak = surface.start(np.log(adjusted.theta))
    cov = surface.covariance(replace(peak, point=np.append(adjusted.coef, peak.point[p:])), 8)
    variance, power = cov.diagonal()[p:], 1 + ml.restriction(problem, adjusted.theta)
    groups = np.add.reduceat(problem.tree.reach, problem.tree.level_start[:-1])
    groups = np.maximum(np.diff(groups, prepend=0), _LEAST_FREEDOM)
    # The level's share of its means' variance, and their degrees of freedom about the regression.
    share = (power + np.sqrt((power**2 + groups * (0.5 / variance - power)).clip(0))) / groups
    share = share.clip(max=1)
    freedom, noise = np.maximum(groups - (power - 1) / share, _LEAST_FREEDOM), 1 / share - 1

    z = paired_normals(np.random.default_rng(seed), _FORESEEN, len(variance))
    z = z @ np.linalg.cholesky(cov[p:, p:]).T / np.sqrt(variance)
    # The adjusted refit, over the truth, is the positive root of a quadratic.
    middle = special.chdtri(freedom, special.ndtr(-z)) / share - (freedom - 2) * noise
    ratio = (middle + np.sqrt(middle**2 + 4 * (freedom - 1) * noise**2)) / (2 * freedom - 2)
    coef = adjusted.coef + np.log(ratio) / 2 @ np.linalg.solve(cov[p:, p:], cov[p:, :p])
    return Bootstrap(problem, record, adjusted, coef, adjusted.theta * np.sqrt(ratio), 0, 0)


_REMEDY = 'Use the default method with a prior, or interval="naive", which is too short.'


def _adjust(problem: Problem, record: PointRecord) -> PointRecord:
    fit = _refit(problem, record, precision=_PRECISION / 10)
    if fit is None:
        sizes = zip(problem.tree.names, problem.tree.sizes, strict=True)
        raise ModelError(
            "The variances cannot be bootstrapped: the adjusted likelihood has no maximum, as "
            "happens when a grouping has hardly more groups than coefficients that describe them "
            f"({', '.join(f'{name}: {size:,}' for name, size in sizes)}). {_REMEDY}"
        )
    coef, sd = fit
    return replace(record, coef=coef, theta=sd, effect=joint_mode(problem, sd, start=record).effect)


def _replicate(
    problem: Problem, truth: PointRecord, seed: list[int]
) -> tuple[np.ndarray, np.ndarray] | None:
    tree, rng = problem.tree, np.random.default_rng(seed)
    effect = truth.theta[: tree.depth].repeat(tree.sizes) * rng.standard_normal(len(tree.parent))
    eta = problem.predictor(truth.coef, effect)
    y = problem.family.simulate(rng, eta, problem.trials, problem.split(truth.theta)[1])
    return _refit(replace(problem, y=y), replace(truth, effect=effect), _PRECISION)


def _refit(
    problem: Problem, start: PointRecord, precision: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The adjusted coefficients and standard deviations, or None if they cannot be found."""
    faint = Priors((), _FAINT_PRECISION * np.eye(len(start.coef)), _FAINT_PRECISION * start.coef)
    tol = precision * np.sqrt(2 / problem.tree.sizes[-1])
    try:
        if by_quadrature(problem, start):
            return ml.refit(problem, start)
        end = eb.fixed_point(
            problem, start, tol=tol, maxiter=_MOST_UPDATES, adjusted=True, priors=faint
        )
    except (ModelError, np.linalg.LinAlgError):
        return None
    return (end.posterior.coef, end.sd) if end.converged else None


def by_quadrature(problem: Problem, record: PointRecord) -> bool:
    """Whether the fit rests on more than the normal approximation, which a Gaussian one cannot."""
    return record.method == "ml" and not problem.family.is_normal


def _solve(model: WorkingModel, sd: np.ndarray) -> NormalApproximation:
    depth = model.tree.depth
    return (model.scaled(sd[depth] ** -2.0) if len(sd) > depth else model).solve(sd[:depth] ** 2)
