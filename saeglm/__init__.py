"""Small area estimation with generalized linear mixed models.

Each public name is imported on first use, so that a script pays only for what it calls.

Examples
--------
>>> from saeglm import datasets, sae_glmm
>>> survey, census = datasets.make_nepal_like(wards=20, sampled_wards=15, households=400)
>>> fit = sae_glmm("y ~ age + sex | ward/household", survey, seed=1)
>>> wards = fit.estimate(census, linked="ward").to_frame()
"""

from __future__ import annotations

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from saeglm._version import __version__ as __version__

if TYPE_CHECKING:
    from saeglm import datasets, errors, indicators, plots, priors, rbridge, studies
    from saeglm.api.area_model import fay_herriot
    from saeglm.api.loading import load
    from saeglm.api.model import SAEGLMM, sae_glmm
    from saeglm.api.selection import select_terms
    from saeglm.area_level.results import FayHerriotResults
    from saeglm.errors import SaeglmError, SaeglmWarning
    from saeglm.estimates.sets import EstimateSet
    from saeglm.estimates.table import AreaEstimates
    from saeglm.io import read_table
    from saeglm.population.kinds import AreaMoments, AreaSizes, Census
    from saeglm.rbridge import compare_with_r
    from saeglm.results.checks.comparison import compare_fits, compare_with_direct
    from saeglm.results.glmm import SAEGLMMResults
    from saeglm.survey.design import SurveyDesign
    from saeglm.survey.direct_estimates import direct

__all__ = [
    "SAEGLMM", "AreaEstimates", "AreaMoments", "AreaSizes", "Census", "EstimateSet",
    "FayHerriotResults", "SAEGLMMResults", "SaeglmError", "SaeglmWarning", "SurveyDesign",
    "compare_fits", "compare_with_direct", "compare_with_r", "datasets", "direct", "errors",
    "fay_herriot", "indicators", "load", "plots", "priors", "rbridge", "read_table", "sae_glmm",
    "select_terms", "studies",
]  # fmt: skip

# The module that holds each name. The public names that are not here are modules themselves.
_HOMES = {
    name: home
    for home, names in {
        "api.area_model": ["fay_herriot"],
        "area_level.results": ["FayHerriotResults"],
        "estimates.sets": ["EstimateSet"],
        "estimates.table": ["AreaEstimates"],
        "population.kinds": ["AreaMoments", "AreaSizes", "Census"],
        "errors": ["SaeglmError", "SaeglmWarning"],
        "io": ["read_table"],
        "api.loading": ["load"],
        "api.model": ["SAEGLMM", "sae_glmm"],
        "api.selection": ["select_terms"],
        "rbridge": ["compare_with_r"],
        "results.checks.comparison": ["compare_fits", "compare_with_direct"],
        "results.glmm": ["SAEGLMMResults"],
        "survey.design": ["SurveyDesign"],
        "survey.direct_estimates": ["direct"],
    }.items()
    for name in names
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
