"""The doubts about a fit, worded once for its warnings and its summary."""

from __future__ import annotations

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.records import PointRecord
from saeglm.engines.registry import choose_method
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
        if record.pareto_k is not None:
            found += f", and Pareto k is {record.pareto_k:.2f} (good: below 0.7)"
    remedy = choose_method(record.method, fit.design.problem).remedy
    return f"The fit by {record.method!r} has not converged{found}. {remedy}"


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
    return "Laplace's method" if record.nodes[-1] == 1 and not isinstance(chosen, str) else None


def approximation_problem(fit: Fit) -> str | None:
    """A warning that the fit's approximation cannot be trusted on these data, or None."""
    name, problem, record = approximation_name(fit), fit.design.problem, fit.record
    if name is None:
        return None
    if not isinstance(record, PointRecord):
        return _AS_PUBLISHED
    if (information := _typical_information(problem, record)) >= _ENOUGH_INFORMATION:
        return None
    finest = problem.groupings[-1]
    size = np.median(np.bincount(finest.rows, problem.trials))
    exact = ", or nagq='auto' for the exact likelihood" * (record.method == "ml")
    return (
        f"{name} is poor when groups say as little as these do: a typical {finest.name!r} has "
        f"{size:g} observation{'s' * int(size != 1)}, with an information of "
        f"{information:.2g} about its effect (good: "
        f"{_ENOUGH_INFORMATION:g} or more). Expect the variances to be too small. Use the default "
        f"method for the exact posterior{exact}."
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
        if 0 < power < 1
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


def _typical_information(problem: Problem, record: PointRecord) -> float:
    """The median, over the last level, of the Fisher information at the fitted effects."""
    eta = np.minimum(problem.predictor(record.coef, record.effect), 50)
    variance = problem.family.variance(problem.family.mean(eta), problem.split(record.theta)[1])
    by_row = problem.trials * problem.family.slope(eta) ** 2 / np.maximum(variance, 1e-12)
    return float(np.median(np.bincount(problem.groupings[-1].rows, by_row)))
