"""Opens saved fits of every kind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from saeglm.api.model import SAEGLMM
from saeglm.area_level import snapshot as area_snapshot
from saeglm.area_level.results import FayHerriotResults
from saeglm.errors import InputError, InputTypeError, SaeglmError
from saeglm.formula.rules import reading_stored
from saeglm.results.glmm import SAEGLMMResults
from saeglm.results.saving import snapshot, storage


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Open a fit that ``fit.save`` wrote.

    Nothing in the file is run, bar a formula made of known transforms and of what `context` holds.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        The formula's own functions and values, by name: ``{"age_band": age_band}``.

    Returns
    -------
    SAEGLMMResults or FayHerriotResults

    Examples
    --------
    >>> from saeglm import datasets, fay_herriot, load
    >>> milk = datasets.load_milk()
    >>> fit = fay_herriot("direct_est ~ C(major_area)", milk, se="std_error", area="small_area")
    >>> fit.save("milk.saeglm")
    >>> load("milk.saeglm").params.equals(fit.params)
    True
    """
    if not isinstance(context, Mapping | None):
        raise InputTypeError(
            "context must be a dict of the formula's own functions and values by name, not "
            f"{type(context).__name__}."
        )
    kind, state = storage.read(path)
    if kind not in _RESTORERS:
        raise InputError(
            f"{path} holds a kind of fit, {kind!r}, that this version of saeglm does not know. "
            "Upgrade saeglm."
        )
    try:
        with reading_stored(is_literal=bool(state.get("literal_formula", True))):
            return _RESTORERS[kind](state, context or {})
    except SaeglmError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise storage.damaged(path, error) from error


def _restore_glmm(state: dict[str, Any], context: Mapping[str, Any]) -> SAEGLMMResults:
    fit = snapshot.restore(state, context)
    return SAEGLMMResults(SAEGLMM(fit.design, fit.sampling), fit)


def _restore_areas(state: dict[str, Any], context: Mapping[str, Any]) -> FayHerriotResults:
    fit = area_snapshot.restore(state, context)
    return FayHerriotResults(fit.design.model, fit)


_RESTORERS = {"glmm": _restore_glmm, "fay-herriot": _restore_areas}
