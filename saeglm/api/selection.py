"""`select_terms`: a stepwise search of a formula's fixed terms."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeglm.api.model import SAEGLMM
from saeglm.area_level.inputs import read_areas
from saeglm.core.progress import progress_bar
from saeglm.engines.registry import choose_method
from saeglm.errors import ConvergenceWarning, InputError, InputTypeError, check_choice, warn
from saeglm.formula.build import build_design
from saeglm.formula.design import Design
from saeglm.formula.fixed_terms import Term, read_terms
from saeglm.formula.group_weights import with_weight_powers
from saeglm.formula.parser import parse_formula, split
from saeglm.results.base import Results, announced, fit_of
from saeglm.results.request import Request, run


class Selection(NamedTuple):
    """The chosen `fit`, and the table of the `steps` that led to it."""

    fit: Any
    steps: pd.DataFrame


def select_terms(
    fit: Results, criterion: str = "bic", *, progress: bool | None = None
) -> Selection:
    """Drop fixed terms, or take them back, one at a time while that improves the criterion.

    Every model is fitted by maximum likelihood, to the rows of `fit`. A term stays for as long as
    an interaction, a higher power or a random slope contains it. All else in the formula stays.

    Parameters
    ----------
    fit : unit-level or Fay-Herriot fit
        The largest model, from which the search starts.
    criterion : {"bic", "aic"}
    progress : bool, optional

    Returns
    -------
    fit, steps
        The chosen model, by the method of the given one; and by step, the `change`, the
        criterion and the `formula`.
    """
    if not isinstance(fit, Results):
        raise InputTypeError(f"select_terms takes a fit, not a {type(fit).__name__}.")
    check_choice("criterion", criterion, ("bic", "aic"))
    design, request = fit_of(fit)[:2]
    try:
        choose_method("ml", design.problem)
    except InputError as error:
        raise InputError(f"select_terms compares fits by maximum likelihood, but {error}") from None
    parsed, left = parse_formula(fit.model.formula), split(fit.model.formula, "~")[0]
    fixed = read_terms(parsed.fixed)
    parts = {name: _parts(term) for name, term in fixed.terms.items() if term != (1,)}
    slopes = [
        _parts(t) for s in parsed.summands for t in read_terms(s.slopes or "1").terms.values()
    ]
    free = [name for name in parts if not any(parts[name] <= slope for slope in slopes)]
    likelihood = Request(
        "ml", request.options if request.method == "ml" else {}, None, None, fit.seed
    )

    def formula(names: frozenset[str]) -> str:
        terms = [fixed.terms[name] for name in parts if name in names]
        right = [":".join(_written(fixed.factors.get(str(p), str(p))) for p in t) for t in terms]
        right = ["0"] * ("1" not in fixed.terms) + right + [f"offset({o})" for o in parsed.offsets]
        effects = " + ".join(dict.fromkeys(each.text for each in parsed.summands))
        return f"{left} ~ {' + '.join(right) or 1}" + f" | {effects}" * bool(effects)

    @cache
    def score(names: frozenset[str]) -> float:
        found = _refitted(fit, formula(names), likelihood, is_trial=True)
        if not found.converged:
            warn(f"{formula(names)!r} did not converge. Simplify the model.", ConvergenceWarning)
        bar.update()
        return float(getattr(found, criterion))

    def is_whole(names: frozenset[str]) -> bool:
        lacks = any(parts[out] < parts[name] for name in names for out in parts.keys() - names)
        return not lacks and bool(names or "1" in fixed.terms)

    with progress_bar(None, "Models", progress) as bar:
        chosen = frozenset(parts)
        steps = [("start", score(chosen), formula(chosen))]
        while moves := {n: chosen ^ {n} for n in free if is_whole(chosen ^ {n})}:
            name = min(moves, key=lambda name: score(moves[name]))
            if score(moves[name]) >= score(chosen):
                break
            chosen = moves[name]
            steps.append(
                (f"{'+' if name in chosen else '-'} {name}", score(chosen), formula(chosen))
            )
    if len(chosen) < len(parts):
        fit = announced(_refitted(fit, formula(chosen), request, progress=progress))
    table = pd.DataFrame(steps, columns=["change", criterion, "formula"])
    return Selection(fit, table.rename_axis("step"))


def _parts(term: Term) -> set[tuple[str, int]]:
    """A term's factors, each with its lower powers."""
    found: set[tuple[str, int]] = set()
    for factor in (part for part in term if isinstance(part, str)):
        power = re.fullmatch(r"I\(`?([^()`*^]+?)`? ?(?:\*\*|\^) ?(\d)\)", factor)
        found |= {(power[1], k) for k in range(int(power[2]))} if power else {(factor, 0)}
    return found


def _written(factor: str) -> str:
    return factor[1:-1] if re.fullmatch(r"`[^\W\d]\w*`", factor) else factor


def _refitted(
    fit: Results,
    formula: str,
    request: Request,
    is_trial: bool = False,
    progress: bool | None = False,
) -> Any:
    """Another formula on the same rows, with the same weights."""
    old, *_, sampling = fit_of(fit)
    with warnings.catch_warnings():  # The first fit has given those about the data.
        warnings.simplefilter("ignore")
        design: Any = (_unit_level if isinstance(old, Design) else _area_level)(old, formula)
    if isinstance(old, Design):
        rows = np.argsort(old.order)[design.order]
        sampling = sampling and sampling.take(rows)
        if is_trial and old.options.get("transform") == "ordered":  # Its scale follows the terms.
            problem = replace(design.problem, y=old.problem.y[rows])
            design = replace(design, problem=problem, response=old.response)
    if isinstance(prior := request.coef_prior, Mapping):
        names = {*design.encoder.names, *design.encoder.term_columns}
        request = replace(request, coef_prior={key: prior[key] for key in prior if key in names})
    model = SAEGLMM(design, sampling) if isinstance(old, Design) else design.model
    return type(fit)(model, run(design, request, progress)._replace(sampling=sampling))


def _unit_level(old: Design, formula: str) -> Design:
    own = {"family": old.problem.family, "context": old.context, **old.options}
    design = with_weight_powers(build_design(formula, old.data, **own), old.weight_powers)
    return replace(design, dropped=old.dropped, kept=old.kept, presumes_drawn=old.presumes_drawn)


def _area_level(old: Any, formula: str) -> Any:
    model, context = old.model, {k: v for e in old.fixed.expressions for k, v in e.context.items()}
    neighbours = old.fixed.effects and old.fixed.effects.neighbours
    own = model.transform, model.smooth, context, neighbours
    return read_areas(formula, model.data, old.columns, *own)
