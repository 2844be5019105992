"""The doubts about a fit, worded once for its warnings and its summary."""

from __future__ import annotations

import numpy as np

from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping
from saeglm.engines.nested import ml
from saeglm.engines.records import PointRecord
from saeglm.engines.registry import choose_method
from saeglm.formula.runaway import runaway_grouping
from saeglm.results.request import Fit

# The information in twelve binary outcomes at even odds. With less, a group's likelihood is far
# from normal.
_ENOUGH_INFORMATION = 3.0
_AS_PUBLISHED = (
    "INNA as published expands the likelihood about a rough mode, and nothing checks the result. "
    "Its variances are too small where groups are small, and its coefficients can be far off, "
    "above all for a rare outcome. Leave out correct=False for the exact posterior."
)


def engine_problem(fit: Fit) -> str | None:
    """Why the engine's own verdict is that it failed, and what to change; or None."""
    if (record := fit.record).failure is None:
        return None
    if record.failure == "grid":
        return "The integral over the variance has not settled. Compare with method='gibbs'."
    if record.failure == "quadrature":
        return (
            f"The fit by {record.method!r} has not converged: a standard deviation may be so large "
            "that quadrature cannot reach its tolerance. Fit with method='gibbs', or by the "
            "default method with a lighter-tailed prior, such as prior=HalfStudentT(df=10)."
        )
    found = ""
    if not isinstance(record, PointRecord) and record.ess is not None:
        found = f": its smallest effective size is {record.ess.min():.0f}"
        if record.pareto_k not in (None, -np.inf):
            found += f", and Pareto k is {record.pareto_k:.2f} (good: below 0.7)"
    remedy = choose_method(record.method, fit.design.problem).remedy
    return f"The fit by {record.method!r} has not converged{found}. {remedy}"


def chain_remedy(fit: Fit) -> str | None:
    """What to do if chains that choose their own length have not mixed. None for other chains."""
    if isinstance(fit.record, PointRecord) or fit.record.effect is None:
        return None
    if given := [f"{name}=" for name in ("draws", "warmup") if name in fit.request.options]:
        return f"Leave out {' and '.join(given)}, and the chains run until their draws are good."
    return (
        "They have run as long as they may, so the data probably say little about that parameter. "
        "Simplify its term, or give firmer priors, such as prior=HalfStudentT(10, scale) with the "
        "scale of a plausible effect, and coef_prior=Normal(mean, sd)."
    )


def approximation_name(fit: Fit) -> str | None:
    """The normal approximation on which the fit rests, or None if there is none."""
    design, request, _, record, _ = fit
    if design.problem.family.is_normal:
        return None
    if not isinstance(record, PointRecord):
        return None if record.exact else "INNA as published"
    if request.method != "ml":
        return "Laird's normal approximation"
    # Where nagq="auto" settles on one node, it has found that one is enough.
    chosen = request.options.get("nagq", "auto")
    is_tested = isinstance(chosen, str) and _has_quadrature(design.problem)
    return "Laplace's method" if record.nodes[-1] == 1 and not is_tested else None


def approximation_problem(fit: Fit) -> str | None:
    """A warning that the fit's approximation cannot be trusted on these data, or None."""
    name, problem, record = approximation_name(fit), fit.design.problem, fit.record
    if name is None:
        return None
    if not isinstance(record, PointRecord):
        return _AS_PUBLISHED
    information, finest = _least_information(problem, record)
    if information >= _ENOUGH_INFORMATION:
        return None
    size = _typical(finest, problem.trials)
    exact = ", or nagq='auto' for the exact likelihood"
    exact *= record.method == "ml" and _has_quadrature(problem)
    return (
        f"{name} is poor when groups say as little as these do: a typical {finest.name!r} has "
        f"{size:g} observation{'s' * int(size != 1)}, with an information of "
        f"{information:.2g} about its effect (good: "
        f"{_ENOUGH_INFORMATION:g} or more). Expect the variances to be too small. Use the default "
        f"method for the exact posterior{exact}."
    )


def prior_problem(fit: Fit) -> str | None:
    """A warning that the draws are of only a part of an improper posterior, or None."""
    grouping = fit.priors and runaway_grouping(fit.design.problem, fit.priors)
    if not grouping:
        return None
    return (
        f"The covariates put the successes above the failures within every {grouping.name!r}, so "
        "the survey sets no upper limit on the coefficients, and their flat prior leaves the "
        "posterior improper. Fit again with coef_prior=priors.Normal(0, 2.5)."
    )


def weights_problem(fit: Fit) -> str | None:
    """A warning that few groups carry the survey weight, or that it may not be theirs; or None."""
    levels = zip(fit.design.problem.groupings, fit.design.weight_powers or (), strict=False)
    evened = [
        f"A few groups of {grouping.name!r} carry most of the survey weight, too few to "
        f"estimate their variance. Their weights were raised to the power {power:.2f}, so that the "
        f"{grouping.size:,} groups count as {grouping.weight.sum():.0f}, and "
        "only part of any bias from their selection is removed."
        for grouping, power in levels
        if 0 < power < 1 and not grouping.covariate
    ]
    remedy = (
        "If every group was taken, say so with SurveyDesign(strata=...). If they were drawn, give "
        "the weights of that stage alone, with survey_weights={grouping: column, 'unit': column}, "
        "or add what decided their chances, such as their size, as a covariate."
    )
    if evened:
        return " ".join([*evened, remedy])
    if not fit.design.presumes_drawn:
        return None
    name = fit.design.groupings[0]
    return (
        f"The survey weights differ between the groups of {name!r} and are related to their "
        "outcomes, so the fit presumes that those groups were drawn with unequal chances. If all "
        "were taken, that draws the small ones towards the large. Say which it was, with "
        f"SurveyDesign(data, weights=..., strata={name!r}) or with cluster={name!r}."
    )


def _has_quadrature(problem: Problem) -> bool:
    return choose_method("ml", problem).fit is ml.fit


def _least_information(problem: Problem, record: PointRecord) -> tuple[float, Grouping]:
    """The grouping in whose typical group the Fisher information is least, after that amount."""
    whole = problem.joint if problem.predictors > 1 else problem
    eta = np.minimum(whole.predictor(record.coef, record.effect), 50)
    y = problem.y if problem.counts is None else problem.counts
    by_row = problem.family.scoring(y, problem.trials, eta, whole.split(record.theta)[1])[0]
    last = [[g for g in term.groupings if not g.covariate][-1] for term in problem.terms]
    return min(((_typical(each, by_row), each) for each in last), key=lambda pair: pair[0])


def _typical(grouping: Grouping, values: np.ndarray) -> float:
    """The median sum of the rows' `values`, over the groups that have rows."""
    return float(np.median(np.bincount(grouping.rows, values)[np.unique(grouping.rows)]))
