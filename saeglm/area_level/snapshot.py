"""A Fay-Herriot fit as a state that a saved file can hold, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from saeglm.area_level.inputs import read_areas
from saeglm.area_level.tables import Columns
from saeglm.engines.area.variance_grid import integrate
from saeglm.formula.stored import check_fingerprint, check_stored_formula, formula_state
from saeglm.results.request import Fit, Request
from saeglm.results.saving.snapshot import check_shapes
from saeglm.tables.columns import require_columns


def take(fit: Fit, keep: list[str]) -> dict[str, Any]:
    """The state of a fit, with the model's columns of the table and those in `keep`."""
    areas, model, request = fit.design, fit.design.model, fit.request
    require_columns(model.data, keep)
    names = list(dict.fromkeys([*areas.columns.names, *areas.fixed.columns, *keep]))
    given = {name: getattr(model, name) for name in ("formula", "transform", "smooth")}
    if not areas.is_plain and areas.effects.neighbours is not None:
        given["neighbours"] = areas.effects.neighbours
    return {
        "model": given | {"data": model.data[names], "columns": asdict(areas.columns)},
        **formula_state(areas.fixed.expressions),
        "fingerprint": areas.fixed.fingerprint(),
        "record": fit.record,
        "seed": request.seed,
        "options": request.options,
        "priors": {"prior": request.prior, "coef_prior": request.coef_prior},
    }


def restore(state: Mapping[str, Any], context: Mapping[str, Any]) -> Fit:
    """The inverse of `take`. A grid is not stored, but worked out again."""
    model, record, given = state["model"], state["record"], state["priors"] or {}
    formula, data, columns = model["formula"], model["data"], Columns(**model["columns"])
    check_stored_formula(formula, data.columns, context)
    options = model["transform"], model["smooth"], context, model.get("neighbours")
    areas = read_areas(formula, data, columns, *options)
    if "fingerprint" in state:
        check_fingerprint(formula, areas.fixed.fingerprint(), state["fingerprint"])
    check_shapes(areas.problem, record)
    if "options" not in state and record.method == "reml":  # Format 1 had it on the internal basis.
        record = replace(record, llf=record.llf + np.linalg.slogdet(areas.basis)[1])
    chosen = state.get("options", {}), given.get("prior"), given.get("coef_prior"), state["seed"]
    request = Request(record.method, *chosen)
    if (priors := request.priors(areas)) and record.method == "hb" and areas.is_plain:
        record = replace(record, grid=integrate(areas.problem, priors))
    return Fit(areas, request, priors, record)
