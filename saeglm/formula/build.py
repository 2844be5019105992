"""From a formula and a survey to a checked `Design`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.families import Family, resolve_family
from saeglm.core.families.categorical import Categorical
from saeglm.core.families.gaussian import GroupVariance
from saeglm.core.families.ordinal import Ordinal
from saeglm.core.problem import Problem
from saeglm.errors import InputError, check_choice, listing
from saeglm.formula.basis import orthonormalise
from saeglm.formula.categories import learn_categories, read_counts
from saeglm.formula.checks import check_levels
from saeglm.formula.design import Design
from saeglm.formula.effects import lay_out, slope_encoders
from saeglm.formula.encoding import Encoder
from saeglm.formula.expressions import Expression
from saeglm.formula.operands import is_labelled
from saeglm.formula.outcome import check_varies, describe_response, read_outcome
from saeglm.formula.parser import ParsedFormula, parse_formula
from saeglm.formula.reading import read_exposure, read_expression, read_trials
from saeglm.formula.sampled_term import choose_sampled_term, with_parents
from saeglm.formula.selection import usable_rows
from saeglm.formula.transforming import read_transform, transformed, with_scale
from saeglm.formula.uses import check_uses, warn_of_flags
from saeglm.formula.weights import read_weights, split_weights, weight_columns
from saeglm.tables.columns import column_name, numeric_column, require_columns, text_names

_WIDEST_OFFSET = 100
_Weights = str | Mapping[str, str] | None


def build_design(
    formula: str,
    data: pd.DataFrame,
    *,
    family: object = "binomial",
    trials: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    survey_weights: _Weights = None,
    transform: Any = None,
    scale_by: str | None = None,
    missing: str = "drop",
    neighbours: Any = None,
    context: Mapping[str, Any] | None = None,
    clusters: Sequence[np.ndarray] = (),
    sampled_term: int | None = None,
) -> Design:
    """Read a formula against a survey, check both, and lay them out for the engines.

    The keywords are those of `saeglm.sae_glmm`. `context` holds the functions and values, other
    than columns and the standard transforms, that the formula may use. `clusters` has each row's
    sampling units, if a design tells them. They help to choose the `sampled_term`, whose groups
    carry the survey weights, unless a saved fit has settled that.
    """
    options: dict[str, Any] = {"trials": trials, "offset": offset, "exposure": exposure}
    named = [column_name(key, name) for key, name in options.items() if name is not None]
    family, parsed = resolve_family(family), parse_formula(formula)
    _check_options(formula, parsed, family, trials, exposure, missing)
    if transform is not None:
        options["transform"] = transform = read_transform(transform, family)
    weighting = weight_columns(survey_weights, parsed.summands)
    require_columns(data, [*parsed.group_columns, *named, *weighting])

    available, context = text_names(data), context or {}
    offsets = [*parsed.offsets, *([f"Q({offset!r})"] if offset else [])]
    encoder = Encoder(parsed.fixed, offsets, available, context)
    slopes = slope_encoders(parsed.summands, available, context)
    of_slopes = [expression for each in slopes.values() for expression in each.expressions]
    parts = parsed.response if isinstance(family, Categorical) else parsed.response[:1]
    outcome, *further = (Expression(text, available, context) for text in parts)
    trials_text = f"Q({trials!r})" if trials else parsed.trials
    total = Expression(trials_text, available, context) if trials_text else None
    used = [*outcome.columns, *(total.columns if total else []), *encoder.columns]
    used += [name for expression in of_slopes for name in expression.columns]
    used = list(dict.fromkeys([*used, *named, *parsed.group_columns]))
    require_columns(data, used)

    keep = usable_rows(data, used, weighting, missing, total, exposure, outcome)
    kept = data.copy() if keep.all() else data[keep].copy()
    check_uses([outcome, *([total] if total else []), *encoder.expressions, *of_slopes], kept)
    sizes = read_trials(total, kept) if total else None
    counts, title = None, "category" if further else parsed.response[0]
    if isinstance(family, Categorical):
        family = learn_categories(family, [outcome, *further], kept)
        counts = read_counts(family.categories, [outcome, *further], kept)
        y, success = counts @ np.arange(counts.shape[1]), None
    else:
        y, success = read_outcome(read_expression(outcome, kept), sizes, family)
    response = describe_response(title, family, success, y, kept[outcome.columns])
    is_coded = outcome.bare is not None and success is None and is_labelled(kept[outcome.bare])
    is_coded &= not isinstance(family, Categorical) or family.is_ordered
    for name in filter(None, [is_coded and outcome.bare, exposure, *weighting]):
        warn_of_flags(kept[name])
    sizes = np.ones(len(y)) if sizes is None else sizes
    check_varies(y, sizes, response.name, family)

    x, shift = encoder.learn(kept)
    if isinstance(family, Ordinal) and encoder.names[:1] != ("Intercept",):
        raise InputError(
            "The cuts stand for the intercept, so take '0 +' or '- 1' out of the formula."
        )
    _check_offset(shift, family)
    exposures = read_exposure(kept[exposure]) if exposure else None
    shift = shift if exposures is None else shift + np.log(exposures)
    weights = {name: read_weights(kept[name]) for name in weighting}
    effects = lay_out(parsed.summands, kept, neighbours, slopes)
    final_weight, at = None, 0
    if weighting:
        of_stages = survey_weights.values() if isinstance(survey_weights, Mapping) else weighting
        final_weight = np.prod([weights[name] for name in of_stages], axis=0)
    outcomes = numeric_column(kept[outcome.columns[0]]) if response.is_transformed else y
    if transform is not None:
        response, y = transformed(transform, response, y)
    if final_weight is not None and len(effects.chains) > 1:
        if sampled_term is None:
            units = [each[keep] for each in clusters]
            sampled_term = choose_sampled_term(effects.chains, survey_weights, final_weight, units)
        options["sampled_term"] = sampled_term
        effects, at = with_parents(effects, sampled_term, kept)
    first, *others = effects.chains
    contents = [y, sizes, shift, *weights.values(), *(chain.levels[-1] for chain in others)]
    contents += [values for chain in effects.chains for values in chain.covariates.T]
    contents += [] if counts is None else list(counts.T)
    order = _canonical_order(first.levels[-1], x, contents)
    # Only after sorting, so that not even the rounding depends on the user's order.
    x, basis = orthonormalise(x[order], encoder.names)

    weights = {name: values[order] for name, values in weights.items()}
    terms, row_weight = effects.terms(order), np.ones(len(y))
    if final_weight is not None:
        final_weight = final_weight[order]
        given: Any = final_weight
        if isinstance(survey_weights, Mapping):
            given = {key: weights[name] for key, name in survey_weights.items()}
        group_weight, row_weight = split_weights(given, effects.chains[at], order)
        terms = (*terms[:at], effects.chains[at].term(order, group_weight), *terms[at + 1 :])
    problem = Problem(family, y[order], sizes[order], shift[order], row_weight, x, basis, terms)
    if counts is not None:
        outcomes, problem = counts, replace(problem, counts=counts[order])
    response, problem = with_scale(transform, response, problem, final_weight)
    check_levels(problem)
    if scale_by is not None:
        problem, options["scale_by"] = _with_scales(problem, scale_by), scale_by

    options |= {"survey_weights": survey_weights, "missing": missing}
    if effects.neighbours is not None:
        options["neighbours"] = effects.neighbours
    return Design(
        formula=formula,
        problem=problem,
        response=response,
        outcomes=outcomes[order],
        encoder=encoder,
        data=kept,
        dropped=data[~keep].copy(),
        kept=np.flatnonzero(keep),
        order=order,
        keys=effects.keys,
        exposure=None if exposures is None else exposures[order],
        survey_weight=final_weight,
        options=options,
        model_columns=tuple(dict.fromkeys([*used, *weighting])),
        _trials=total,
        _outcome=outcome,
        _further=tuple(further),
        timelines=effects.timelines,
        _slopes=tuple((c.names[0], each) for c in effects.chains for each in c.encoders),
    )


def _check_options(
    formula: str,
    parsed: ParsedFormula,
    family: Family,
    trials: str | None,
    exposure: str | None,
    missing: str,
) -> None:
    check_choice("missing", missing, ("drop", "raise"))
    if not parsed.groups:
        raise InputError(
            f"The formula {formula!r} names no areas. Add them after a bar, from the top down, "
            "as in 'y ~ age + sex | ward/household'."
        )
    if isinstance(family, Categorical) and trials:
        raise InputError("For counts, give a column for each category, as in cbind(a, b, c) ~ ...")
    if len(parsed.response) > 2 and not isinstance(family, Categorical):
        raise InputError(
            f"cbind takes two columns, cbind(successes, failures), in the {family.name} family. "
            "For a column for each category, use family='ordinal' or family='multinomial'."
        )
    if trials and parsed.trials:
        raise InputError("Give the trials once: either cbind(successes, failures) or trials=.")
    if (trials or parsed.trials) and family.size != "trials":
        raise InputError(
            f"Trials belong to the binomial family, not the {family.name}. For a Poisson rate, "
            "use exposure=."
        )
    if exposure and family.size != "exposure":
        raise InputError(
            f"exposure= belongs to the Poisson family, not the {family.name}. Use trials= for "
            "binomial counts, or offset= for a known shift of the linear predictor."
        )


def _with_scales(problem: Problem, scale_by: object) -> Problem:
    """The problem in which each group of `scale_by` has a residual variance of its own."""
    if not problem.family.is_normal:
        raise InputError(
            f"scale_by= gives groups their own residual variances, and the {problem.family.name} "
            "family has none. Leave it out, or use family='gaussian'."
        )
    names = {each.name: at for at, each in enumerate(problem.groupings) if not each.covariate}
    if not isinstance(scale_by, str) or scale_by not in names:
        raise InputError(
            f"scale_by={scale_by!r} must name one of the formula's groupings: {listing(names)}. "
            "To use another column, add it to the formula as a grouping."
        )
    return replace(problem, family=GroupVariance("identity", names[scale_by]))


def _check_offset(offset: np.ndarray, family: Family) -> None:
    if not family.is_normal and np.ptp(offset) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, which cannot be on the "
            f"{family.link} scale, where the limit is a range of {_WIDEST_OFFSET}. For a "
            "population at risk, use exposure=, or write offset(np.log(...))."
        )


def _canonical_order(leaf: np.ndarray, x: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Rows by group, and within it by their contents, so that the user's order leaves no trace.

    One generic combination of the scaled columns tells different rows apart, and sorts many
    times faster than the columns would one after another.
    """
    mix = np.cos(np.arange(1, x.shape[1] + len(others) + 1))
    spread = np.ptp(x, axis=0)
    key = x @ (mix[len(others) :] / np.where(spread > 0, spread, np.inf))
    for values, factor in zip(others, mix, strict=False):
        key += values * (factor / (np.abs(values).max() or 1))
    rank = np.empty(len(leaf), dtype=np.int64)
    rank[np.argsort(key)] = np.arange(len(leaf))
    return np.argsort(leaf * len(leaf) + rank)
