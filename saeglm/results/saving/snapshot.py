"""A unit-level fit as a state that `storage` can hold, and back.

The file has the survey and the formula, not the encoding: loading builds the design afresh, and
checks it against a fingerprint of the one that was fitted.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.path import Path
from saeglm.core.problem import Problem
from saeglm.engines.nested.likelihood import MOST_NODES
from saeglm.engines.records import PointRecord, Record
from saeglm.formula.build import build_design
from saeglm.formula.design import Design
from saeglm.formula.group_weights import with_weight_powers
from saeglm.formula.stored import check_fingerprint, check_stored_formula, formula_state
from saeglm.results.request import Fit, Request
from saeglm.survey.stored import sampling_from, sampling_state
from saeglm.tables.columns import require_columns


def take(fit: Fit, keep: list[str]) -> dict[str, Any]:
    """The state of a fit, with the model's columns of the survey and those in `keep`."""
    design, request, _, record, sampling = fit
    require_columns(design.data, keep, "the survey")
    columns = list(dict.fromkeys([*design.model_columns, *keep]))
    in_users_order = np.argsort(design.order)
    return {
        "formula": design.formula,
        **formula_state(design.expressions),
        "family": design.problem.family,
        "options": design.options,
        "weight_powers": design.weight_powers,
        "presumes_drawn": design.presumes_drawn,
        "data": design.data[columns],
        "dropped": design.dropped[columns],
        "sampling": None if sampling is None else sampling_state(sampling.take(in_users_order)),
        "request": vars(request),
        "record": record,
        "path": design.path and vars(design.path) | {"tunable": None},
        "basis": design.problem.joint.basis,
        "fingerprint": _fingerprint(design),
    }


def restore(state: Mapping[str, Any], context: Mapping[str, Any]) -> Fit:
    """The inverse of `take`. Nothing is evaluated before the formula has passed the allow-list."""
    formula, data = state["formula"], state["data"]
    check_stored_formula(formula, data.columns, context)
    design = build_design(
        formula, data, family=state["family"], context=context, **state["options"]
    )
    design = with_weight_powers(design, state.get("weight_powers"))
    if design.response.tunable:
        design = design.along(_path(design, state["path"], state["basis"]))
    check_fingerprint(formula, _fingerprint(design), state["fingerprint"])
    design = replace(design, presumes_drawn=bool(state.get("presumes_drawn")))
    sampling = state["sampling"] and sampling_from(state["sampling"]).take(design.order)
    record = _rebased(state["record"], state["basis"], design.problem.joint.basis)
    design, request = replace(design, dropped=state["dropped"]), Request(**state["request"])
    check_shapes(design.problem.joint, record)
    return Fit(design, request, request.priors(design), record, sampling)


def _fingerprint(design: Design) -> pd.DataFrame:
    """For each column that the model computes: its length, and one generic sum of its values."""
    problem = design.problem
    probe = np.cos(design.order) / np.sqrt(len(design.order))
    others = np.column_stack([problem.y, problem.trials, problem.offset])
    names = [*design.coef_names, design.response.name, "the trials", "the offset"]
    if not problem.is_nested:  # Each stored effect must come back to its own rows.
        numbers = [(1.0 + each.rows) * each.values for each in problem.groupings]
        others = np.column_stack([others, *numbers])
        names += [f"the effects of {each.name}" for each in problem.groupings]
    inverse = np.linalg.inv(problem.basis)
    lengths = [
        np.sqrt(len(probe)) * np.linalg.norm(inverse, axis=0),
        np.linalg.norm(others, axis=0),
    ]
    return pd.DataFrame(
        {
            "length": np.concatenate(lengths),
            "sum": np.concatenate([probe @ problem.x @ inverse, probe @ others]),
        },
        index=names,
    )


def _path(design: Design, fields: Mapping[str, Any], basis: np.ndarray) -> Path:
    problem, path = design.problem, Path(**{**fields, "tunable": design.response.tunable})
    if path.effect.shape != (len(path.height), sum(term.size for term in problem.terms)):
        raise ValueError("the stored transform does not have the model's shape")
    if np.array_equal(basis, problem.basis):
        return path
    return replace(path, coef=path.coef @ np.linalg.solve(problem.basis, basis).T)


def _rebased(record: Record, old: np.ndarray, new: np.ndarray) -> Record:
    """The record in a new internal basis, which another machine or release may choose."""
    if np.array_equal(old, new):
        return record
    change = np.linalg.solve(new, old)
    if isinstance(record, PointRecord):
        record = replace(record, coef_cov=change @ record.coef_cov @ change.T)
    return replace(record, coef=record.coef @ change.T)


def check_shapes(problem: Problem, record: Record) -> None:
    """Kernels do not check bounds, so a record must fit its design before any of them sees it."""
    is_point = isinstance(record, PointRecord)
    lead = () if is_point else record.coef.shape[:2]
    count, groups = len(problem.basis), (sum(term.size for term in problem.terms),)
    shapes = {"coef": (*lead, count), "theta": (*lead, len(problem.parameters))}
    if is_point:
        shapes |= {"coef_cov": (count, count), "effect": groups, "effect_sd": groups}
        shapes["nodes"] = (len(problem.groupings),)
    elif record.effect is not None or record.method == "sparse" or not problem.is_nested:
        shapes["effect"] = (*lead, *groups)
    if problem.scale_groups:
        shapes["relative_sd"] = (*lead, problem.scale_groups.size)
    for name, shape in shapes.items():
        values = getattr(record, name)
        if np.shape(values) != shape or 0 in lead or values.dtype.kind not in "fi":
            raise ValueError(f"the stored {name} does not have the model's shape, {shape}")
    low, high = np.transpose([each.bounds for each in problem.parameters])
    if ((record.theta < low) | (record.theta > high)).any():
        raise ValueError("a stored parameter is outside its range")
    if (
        isinstance(record, PointRecord)
        and not np.isin(record.nodes, range(1, MOST_NODES + 1)).all()
    ):
        raise ValueError(f"the stored numbers of nodes are not from 1 to {MOST_NODES}")
