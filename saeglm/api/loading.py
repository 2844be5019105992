"""Opens saved fits of every kind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from saeglm.api.model import SAEGLMM
from saeglm.area_level.results import FayHerriotResults
from saeglm.engines.registry import METHODS
from saeglm.errors import InputError, InputTypeError, SaeglmError
from saeglm.formula.prior_setup import resolve_priors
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
    design, sampling, request, record = snapshot.restore(state, context)
    is_bayesian = METHODS[request.method].is_bayesian
    priors = resolve_priors(design, request.prior, request.coef_prior) if is_bayesian else None
    return SAEGLMMResults(SAEGLMM(design, sampling), request, priors, record)


_RESTORERS = {
    SAEGLMMResults._kind: _restore_glmm,
    FayHerriotResults._kind: FayHerriotResults._restore,
}
