"""The words in the summary of a unit-level fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from saeglm.core.families.categorical import Categorical
from saeglm.core.priors import Priors
from saeglm.core.tunable import PARAMETERS
from saeglm.engines.records import PointRecord, Record
from saeglm.engines.registry import choose_method
from saeglm.formula.design import Design
from saeglm.results.request import Fit
from saeglm.results.summary.fit_warnings import (
    approximation_name,
    approximation_problem,
    engine_problem,
    prior_problem,
    weights_problem,
)
from saeglm.results.summary.tables import Description

_CORRECTED = (
    "The draws are corrected to the exact posterior by importance weights. That correction is "
    "saeglm's own, and not part of Chen and Nandram's (2023) INNA."
)
_UNIFORM = {"scale_df": "log(scale_df)", "theta": "1/(1 + theta)", "shape": "1/(1 + shape)"}
_WEIGHTED = (
    "Survey weights enter a pseudo-likelihood, level by level, each set scaled to its effective "
    "size. They correct the estimates for informative sampling; the errors and intervals are "
    "the model's, and not design-based."
)


def describe(fit: Fit) -> Description:
    """The model, the method, and what a reader must know about them."""
    design, request, priors, record, _ = fit
    family, options = design.problem.family, design.options
    facts = {"Formula": design.formula, "Family": f"{family.name}, {family.link} link"}
    if alpha := getattr(family, "alpha", None):
        facts["Family"] += f", theta fixed at {1 / alpha:g}"
    if design.response.success is not None:
        facts["Success"] = f"{design.response.name} is {design.response.success}"
    if isinstance(family, Categorical):
        counts = (f"{a} ({b:,.0f})" for a, b in zip(family.categories, family.counts, strict=True))
        facts["Categories"] = (" < " if family.is_ordered else ", ").join(counts)
        if not family.is_ordered:
            facts["Categories"] += f"; log odds are against {family.categories[0]!r}"
    if "transform" in options:
        facts["Transform"] = _transform(design)
    for name in ("trials", "exposure", "offset", "survey_weights", "scale_by"):
        if options.get(name):
            facts[name.replace("_", " ").capitalize()] = _by_key(options[name])
    facts["Method"] = f"{record.method} ({_method_title(design, record)})"
    if priors is not None:
        facts["Priors"] = _priors(design, priors, request.coef_prior)
    if record.details:
        facts["Run"] = "; ".join(_detail(*item) for item in record.details.items())
    dropped = f" ({len(design.dropped):,} more dropped)" if len(design.dropped) else ""
    facts["Observations"] = f"{len(design.problem.y):,}{dropped}"
    kind = "Nested generalized" if design.problem.is_nested else "Generalized"
    return Description(f"{kind} linear mixed model", facts, _notes(fit))


def _transform(design: Design) -> str:
    asked = design.options["transform"]
    if asked == "ordered":
        return "ordered, on a scale with a mean of 0 and a standard deviation of 1"
    if design.path is not None:
        best = f"{PARAMETERS[asked].name}, {design.path.estimate:.5g}"
        return f"{asked}, on the scale of its best {best}"
    if isinstance(asked, str):
        return asked
    return f"{asked[0]}, with {PARAMETERS[asked[0]].name} fixed at {asked[1]:g}"


def _method_title(design: Design, record: Record) -> str:
    title = choose_method(record.method, design.problem).title
    if not isinstance(record, PointRecord):
        return title if record.exact else "as published, an approximation"
    if record.method != "ml" or design.problem.family.is_normal:
        return title
    return f"{title}, by {'adaptive quadrature' if record.nodes.max() > 1 else 'Laplace'}"


def _priors(design: Design, priors: Priors, coef_prior: Any) -> str:
    names = [each.key for each in design.problem.parameters if each.kind == "sd"]
    variances = dict(zip(names, priors.variances, strict=False))
    shared = len(set(priors.variances)) == 1
    on_variances = f"variances {priors.variances[0]}" if shared else _by_key(variances)
    bounded = [each.name for each in design.problem.parameters if each.kind not in ("sd", "gap")]
    bounded = [f"1/{name}" if name[:3] == "df(" else _UNIFORM.get(name, name) for name in bounded]
    if design.path is not None:
        bounded.append(PARAMETERS[design.path.tunable.name].name)
    if bounded:
        on_variances += f"; {', '.join(bounded)} uniform"
    on_variances += "; cuts flat" * (design.problem.family.name == "ordinal")
    if isinstance(coef_prior, Mapping) and coef_prior:
        return f"{on_variances}; {_by_key(coef_prior)}; any other coefficients flat"
    return f"{on_variances}; coefficients {coef_prior or 'flat'}"


def _notes(fit: Fit) -> list[str]:
    record, notes = fit.record, [engine_problem(fit), prior_problem(fit)]
    if name := approximation_name(fit):
        exact = "likelihood" if isinstance(record, PointRecord) else "posterior"
        notes.append(f"These figures are an approximation: {name} stands in for the exact {exact}.")
        notes.append(approximation_problem(fit))
    elif record.method == "inna":
        notes.append(_CORRECTED)
    if fit.design.options.get("transform") == "ordered" and getattr(record, "llf", None):
        notes.append("The likelihood is that of normal scores: compare it with ordered fits only.")
    family, own = fit.design.problem.family, fit.design.problem.split(record.theta)[1]
    if not isinstance(record, PointRecord) and any(each.has_no_mean for each in family.parameters):
        notes.append("theta has no posterior mean. Its row has the median, and half the 68% range.")
    elif family.plainer and family.parameters and family.dispersion(own).max() < 1e-6:
        notes.append(
            f"{family.parameters[0].name} is at its limit: the rows vary no more than "
            f"family={family.plainer!r} allows, and that gives the same fit."
        )
    if fit.design.problem.is_weighted:
        notes.append(_WEIGHTED)
    for each, power in zip(
        fit.design.problem.groupings, fit.design.weight_powers or (), strict=False
    ):
        if power == 0 and not each.covariate:
            notes.append(
                f"The groups of {each.name!r} count equally, although their survey weights differ: "
                "the design took them all, or it does not say and their weights show no relation "
                "to their outcomes."
            )
    notes.append(weights_problem(fit))
    return [note for note in notes if note]


def _by_key(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {item}" for key, item in value.items())
    return str(value)


def _detail(name: str, value: object) -> str:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    shown = f"{value:.3g}" if isinstance(value, float) else value
    is_common = name[1:2].islower() and not name.startswith("Hamiltonian")
    return f"{name[:1].lower() if is_common else name[:1]}{name[1:]} {shown}"
