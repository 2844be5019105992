"""The doubts about a unit-level fit, worded once for its warnings and its summary."""

from __future__ import annotations

import numpy as np

from saeglm.engines.nested.elimination import total_effects
from saeglm.engines.records import PointRecord, Record
from saeglm.formula.design import Design
from saeglm.results.request import Request

# The information in twelve binary outcomes at even odds. With less, a group's likelihood is far
# from normal.
_ENOUGH_INFORMATION = 3.0
_REMEDIES = {
    "inna": "Fit again with more draws, or with method='gibbs'.",
    "eb": "Fit again with a larger maxiter, or with the default method.",
    "eb-stochastic": "Fit again with a larger maxiter or more draws, or with the default method.",
}
_AS_PUBLISHED = (
    "INNA as published expands the likelihood about a rough mode, and nothing checks the result. "
    "Its variances are too small where groups are small, and its coefficients can be far off, "
    "above all for a rare outcome. Leave out correct=False for the exact posterior."
)


def engine_problem(record: Record) -> str | None:
    """Why the engine's own verdict is that it failed, and what to change; or None."""
    if record.converged:
        return None
    if str(record.details.get("Integration")).endswith("too few"):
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
    remedy = _REMEDIES.get(record.method, "Simplify the model, or fit with the default method.")
    return f"The fit by {record.method!r} has not converged{found}. {remedy}"


def approximation_name(design: Design, request: Request, record: Record) -> str | None:
    """The normal approximation on which the fit rests, or None if there is none."""
    if design.problem.family.has_scale:
        return None
    if not isinstance(record, PointRecord):
        return None if record.exact else "INNA as published"
    if request.method != "ml":
        return "Laird's normal approximation"
    # Where nagq="auto" settles on one node, it has found that one is enough.
    chosen = request.options.get("nagq", "auto")
    return "Laplace's method" if record.nodes[-1] == 1 and not isinstance(chosen, str) else None


def approximation_problem(design: Design, request: Request, record: Record) -> str | None:
    """A warning that the fit's approximation cannot be trusted on these data, or None."""
    name = approximation_name(design, request, record)
    if name is None:
        return None
    if not isinstance(record, PointRecord):
        return _AS_PUBLISHED
    if (information := _typical_information(design, record)) >= _ENOUGH_INFORMATION:
        return None
    tree = design.problem.tree
    size = np.median(np.bincount(tree.leaf - tree.leaf[0], design.problem.trials))
    exact = ", or nagq='auto' for the exact likelihood" * (request.method == "ml")
    return (
        f"{name} is poor when groups say as little as these do: a typical {tree.names[-1]!r} has "
        f"{size:g} observation{'s' * int(size != 1)}, with an information of "
        f"{information:.2g} about its effect (good: "
        f"{_ENOUGH_INFORMATION:g} or more). Expect the variances to be too small. Use the default "
        f"method for the exact posterior{exact}."
    )


def weights_problem(design: Design) -> str | None:
    """A warning that few groups carry the survey weight, or that it may not be theirs; or None."""
    tree = design.problem.tree
    evened = [
        f"A few groups of {tree.names[level]!r} carry most of the survey weight, too few to "
        f"estimate their variance. Their weights were raised to the power {power:.2f}, so that the "
        f"{tree.sizes[level]:,} groups count as {tree.weight[tree.level(level)].sum():.0f}, and "
        "only part of any bias from their selection is removed."
        for level, power in enumerate(design.weight_powers or ())
        if 0 < power < 1
    ]
    remedy = (
        "If every group was taken, say so with SurveyDesign(strata=...). If they were drawn, give "
        "the weights of that stage alone, with survey_weights={grouping: column, 'unit': column}, "
        "or add what decided their chances, such as their size, as a covariate."
    )
    if evened:
        return " ".join([*evened, remedy])
    if not design.presumes_drawn:
        return None
    name = tree.names[0]
    return (
        f"The survey weights differ between the groups of {name!r} and are related to their "
        "outcomes, so the fit presumes that those groups were drawn with unequal chances. If all "
        "were taken, that draws the small ones towards the large. Say which it was, with "
        f"SurveyDesign(data, weights=..., strata={name!r}) or with cluster={name!r}."
    )


def _typical_information(design: Design, record: PointRecord) -> float:
    """The median, over the last level, of the Fisher information at the fitted effects."""
    problem = design.problem
    effect = total_effects(problem.tree, record.effect)[problem.tree.leaf]
    eta = np.minimum(problem.x @ record.coef + problem.offset + effect, 50)
    variance = problem.family.variance(problem.family.mean(eta))
    by_row = problem.trials * problem.family.slope(eta) ** 2 / np.maximum(variance, 1e-12)
    return float(np.median(np.bincount(problem.tree.leaf - problem.tree.leaf[0], by_row)))
