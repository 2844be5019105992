"""What the user asked of a fit, and the one way from that to an engine's record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saeglm.core.priors import Priors
from saeglm.engines.records import Record
from saeglm.engines.registry import choose_method
from saeglm.engines.transform_path import trace
from saeglm.formula.design import Design
from saeglm.formula.prior_setup import Specification, resolve_priors
from saeglm.kernels.blas import single_threaded_blas
from saeglm.survey.linearisation import Sampling


@dataclass(frozen=True)
class Request:
    """The checked arguments of a call, kept so that it can be described, stored and repeated."""

    method: str
    options: Mapping[str, Any]
    prior: Any
    coef_prior: Any
    seed: Any

    def __post_init__(self) -> None:
        # Copies, so that what the caller does to a dict later cannot change the fit's account.
        vars(self).update({k: dict(v) for k, v in vars(self).items() if isinstance(v, Mapping)})

    def priors(self, design: Specification) -> Priors | None:
        """The priors, if the method takes any."""
        if choose_method(self.method, design.problem).is_bayesian:
            return resolve_priors(design, self.prior, self.coef_prior)
        design.check_priors((), np.ones(len(design.encoder.names), dtype=bool))
        return None


class Fit(NamedTuple):
    """What results are made from. The record names the engine that ran.

    `sampling` says how the problem's rows were drawn, if a `SurveyDesign` told.
    """

    design: Any
    request: Request
    priors: Priors | None
    record: Record
    sampling: Sampling | None = None


@single_threaded_blas
def run(design: Specification, request: Request, progress: bool | None = None) -> Fit:
    """Choose the engine, and run it."""
    method = choose_method(request.method, design.problem)
    priors = request.priors(design)
    if isinstance(design, Design) and (tunable := design.response.tunable):
        design = design.along(
            trace(design.problem, tunable, design.outcomes, method.name, request.seed)
        )
    record = method.fit(design.problem, priors, request.seed, progress, **request.options)
    return Fit(design, request, priors, record)
