"""A model's terms as the values that R takes, and which of them each package can fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import RANGES
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping, Term
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.spatial import Bym2, Icar, Sar
from saeglm.core.terms.structured import Structure, Structured
from saeglm.core.terms.student import Student
from saeglm.core.terms.temporal import Autoregression, RandomWalk, Temporal


def objection(problem: Problem, package: str) -> str | None:
    """Why a package cannot fit the model, as the rest of a sentence that names it."""
    if problem.scale_groups:
        return "is given one residual variance, and scale_by= asks for one in each group"
    if problem.family.name == "multinomial" and package not in ("glmmTMB", "jags"):
        return "has no multinomial family"
    only = "ordinal" if problem.family.name == "ordinal" else "glmmTMB"
    if package != only and (isinstance(problem.family, Shaped) or package == "ordinal"):
        return f"is not given the {problem.family.name} family"
    for term in problem.terms:
        if (structure := _structure(term)) is None:
            continue
        if package not in _KINDS[type(structure)].packages:
            return f"has no term like {term.label}"
        if isinstance(structure, Icar) and len(np.unique(_pairs(structure).data)) > 1:
            return f"takes a map without weights, and that of {term.label} has them"
    if package == "metafor" and not (
        problem.is_nested and [each.size for each in problem.groupings] == [len(problem.y)]
    ):
        return "is given one independent effect for each row only"
    if package == "jags" and any(map(_has_gaps, problem.groupings)):
        return "is not given groups that have no data"
    if package == "jags" and problem.family.name == "poisson" and not problem.normal().is_nested:
        return "mixes too slowly on counts with crossed terms"
    return None


def describe(problem: Problem, rows: np.ndarray | slice) -> dict[str, Any]:
    """The entries `groups`, `effects` and `bars` of a model of fits.R, for the problem's `rows`."""
    effects: list[dict[str, Any]] = []
    bars = []
    for term in problem.terms:
        own = [{"size": each.size, "model": "iid", "is_top": False} for each in term.groupings]
        own[0]["is_top"] = True
        top: list[Any] = []
        lower: list[Any] = []
        for number, (grouping, effect) in enumerate(zip(term.groupings, own, strict=True)):
            effect["has_gaps"] = _has_gaps(grouping)
            if grouping.covariate is not None:
                effect["slope"] = np.asarray(grouping.values)[rows]
            if grouping.has_effect:
                is_top = number == 0 or grouping.covariate is not None
                (top if is_top else lower).append(len(effects) + number + 1)
        if (structure := _structure(term)) is not None:
            own[0] |= _KINDS[type(structure)].describe(structure)
        together = [top] if own[0].get("is_correlated") else [[each] for each in top]
        bars += [np.array(each) for each in (*together, *([each] for each in lower))]
        effects += own
    groups = [grouping.rows[rows] + 1 for grouping in problem.groupings]
    return {"groups": groups, "effects": effects, "bars": bars}


def _has_gaps(grouping: Grouping) -> bool:
    return len(np.unique(grouping.rows)) < grouping.size


def _structure(term: Term) -> Structure | None:
    return term.structure if isinstance(term, Structured) else None


def _pairs(structure: Icar) -> sparse.coo_array:
    weights = sparse.csr_array(structure.weights, dtype=float)
    return sparse.coo_array(weights.maximum(weights.T))


def _map(model: str, structure: Icar) -> dict[str, Any]:
    pairs = _pairs(structure)
    return {"model": model, "from": pairs.row + 1, "to": pairs.col + 1}


def _series(model: str, structure: Temporal, margins: tuple[int, int] = (0, 0)) -> dict[str, Any]:
    """A walk is centred and scaled between its `margins`, so INLA gets those times alone."""
    numbers = 1 + np.arange(structure.series * structure.times).reshape(structure.series, -1)
    return {"model": model, "series": numbers.T[margins[0] : structure.times - margins[1]]}


class _Kind(NamedTuple):
    packages: tuple[str, ...]
    describe: Callable[[Any], dict[str, Any]]


_KINDS: dict[type[Structure], _Kind] = {
    Slopes: _Kind(("lme4", "glmmTMB", "ordinal"), lambda own: {"is_correlated": own.is_correlated}),
    Bym2: _Kind(("INLA",), lambda own: _map("bym2", own)),
    Icar: _Kind(("INLA",), lambda own: _map("besag", own)),
    Student: _Kind(("jags",), lambda own: {"df": np.array(own.df or RANGES["df"], ndmin=1)}),
    Sar: _Kind((), lambda own: {}),
    RandomWalk: _Kind(("INLA",), lambda own: _series(f"rw{own.order}", own, own.margins)),
    Autoregression: _Kind(("INLA",), lambda own: _series("ar1", own)),
}
