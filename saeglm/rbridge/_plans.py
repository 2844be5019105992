"""What each R package is asked to do for a fit, and which fit of ours it can be held to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from saeglm.area_level.results import FayHerriotResults
from saeglm.engines.records import PointRecord, PosteriorRecord
from saeglm.rbridge import _comparison
from saeglm.rbridge._comparison import Precision
from saeglm.rbridge._terms import objection
from saeglm.results.base import fit_of, refit
from saeglm.results.glmm import SAEGLMMResults
from saeglm.results.request import Request

_MOST_LME4_NODES = 25
_METAFOR_METHODS = {"reml": "REML", "ml": "ML", "moments": "PM", "prasad-rao": "HE"}


@dataclass(frozen=True)
class Plan:
    """`fit` is the user's own, or else our like-for-like one; `notes` then say why."""

    fit: Any
    precision: Precision
    arguments: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def on_model_scale(fit: SAEGLMMResults) -> tuple[SAEGLMMResults, tuple[str, ...]]:
    """The fit as one of the transformed outcome, which is all that R is told of, and a note."""
    design = fit_of(fit).design
    if "transform" not in design.options:
        return fit, ()
    options = {name: value for name, value in design.options.items() if name != "transform"}
    response = replace(design.response, tunable=None)
    design = replace(design, options=options, response=response, path=None)
    note = (
        f"R was given the values of {response.name}. The transform itself is held as fitted, and "
        "is not checked. A log-likelihood here has no Jacobian."
    )
    return SAEGLMMResults(fit.model, fit_of(fit)._replace(design=design)), (note,)


def unit_level_plan(fit: SAEGLMMResults, package: str) -> Plan:
    """The comparison of a `sae_glmm` fit with lme4, glmmTMB, ordinal, JAGS or INLA."""
    if package in ("lme4", "glmmTMB", "ordinal"):
        plan = _likelihood_plan(fit, package)
    else:
        plan = _posterior_plan(fit, package)
    if not fit_of(fit).design.problem.is_weighted:
        return plan
    note = f"{package} cannot take survey weights level by level, so like_for_like has none."
    return replace(plan, notes=(*plan.notes, note))


def area_level_plan(fit: FayHerriotResults, package: str) -> Plan:
    """The comparison of a Fay-Herriot fit with metafor, JAGS or INLA."""
    model, is_point = fit.model, fit.method in _METAFOR_METHODS
    notes = ("All figures are on the scale of the model, after its transform.",) * bool(
        model.transform
    )
    if package == "metafor":
        if not is_point:
            notes += (_stand_in("metafor gives REML estimates, not a posterior", "method='reml'"),)
            fit = refit(fit, Request("reml", {}, None, None, None))
        return Plan(fit, _comparison.ROOT_FINDER, {"method": _METAFOR_METHODS[fit.method]}, notes)
    if is_point:
        notes += (_stand_in(f"{package} gives a posterior", "method='hb'"),)
        fit = refit(fit, Request("hb", {}, None, None, fit.seed or 0))
    return Plan(fit, _posterior_precision(package), notes=notes)


def _likelihood_plan(fit: SAEGLMMResults, package: str) -> Plan:
    problem, record = fit_of(fit).design.problem, fit_of(fit).record
    is_lme4, nodes = package == "lme4", 1
    options: dict[str, Any] = {}
    if problem.family.is_normal:
        method = "ml" if fit.method == "ml" else "reml"
        is_same = fit.method == method
        what = f"{package} maximises the {'restricted ' * (method == 'reml')}likelihood"
    else:
        # glmer has quadrature for one grouping only.
        has_nodes = is_lme4 and problem.is_nested and len(problem.groupings) == 1
        method, nodes, is_same = "ml", _MOST_LME4_NODES if has_nodes else 1, False
        if isinstance(record, PointRecord) and fit.method == "ml" and record.nodes.max() <= nodes:
            nodes, is_same = int(record.nodes.max()), True
        options = {"nagq": nodes}
        what = f"{package} maximises the likelihood, with {nodes} quadrature nodes"
        if nodes == 1:
            what = (
                f"{package} uses the Laplace approximation, which underestimates variances when "
                "groups are small, and shrinks the coefficients with them"
            )
    notes: tuple[str, ...] = ()
    if not is_same:
        spelling = f"method={method!r}" + (f", nagq={nodes}" if options else "")
        referee = " To check the fit's own figures, compare with package='jags'."
        has_referee = isinstance(record, PosteriorRecord) and not objection(problem, "jags")
        notes += (_stand_in(what, spelling) + referee * has_referee,)
    if not is_same or problem.is_weighted:
        fit = _refit(fit, Request(method, options, None, None, fit.seed))
    precision = _comparison.OPTIMISER
    if is_lme4 and nodes < _MOST_LME4_NODES and problem.family.link in ("probit", "cloglog"):
        precision = _comparison.OTHER_LAPLACE
        notes += (
            f"With the {problem.family.link} link, glmer's approximation uses the expected "
            "information and ours the observed, so the tolerances are wide and the likelihoods "
            "are not held to one. For a tight check, use package='glmmTMB'.",
        )
    arguments = {"reml": method == "reml"} | ({"nagq": nodes} if is_lme4 else {})
    return Plan(fit, precision, arguments, notes)


def _posterior_plan(fit: SAEGLMMResults, package: str) -> Plan:
    (design, request, _, record, _), notes = fit_of(fit), []
    if not (isinstance(record, PosteriorRecord) and record.exact):
        notes.append(_stand_in(f"{package} aims at the exact posterior", "the default method"))
        request = replace(request, method="auto", options={})
    if notes or design.problem.is_weighted:
        fit = _refit(fit, request)
    return Plan(fit, _posterior_precision(package), notes=tuple(notes))


def _posterior_precision(package: str) -> Precision:
    return _comparison.INLA if package == "INLA" else _comparison.SIMULATION


def _stand_in(what_r_does: str, ours: str) -> str:
    return (
        f"{what_r_does}. The column like_for_like is our fit with {ours}, and the differences are "
        "its own. The gap between it and the column saeglm is one of method."
    )


def _refit(fit: SAEGLMMResults, request: Request) -> SAEGLMMResults:
    """The same model without survey weights."""
    design = fit_of(fit).design
    design = replace(design, problem=design.problem.unweighted(), survey_weight=None)
    return refit(fit, request, design=design)
