"""What the user asked of a fit, kept so that it can be described, stored and repeated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``fit``. The method is never "auto", and the seed never None."""

    method: str
    options: Mapping[str, Any]
    prior: Any
    coef_prior: Any
    seed: int

    def with_prior(self, prior: Any, seed: int) -> Request:
        """The same request with another prior on the variances, and another seed."""
        return replace(self, prior=prior, seed=seed)
