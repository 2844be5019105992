"""Small area estimation with generalized linear mixed models.

::

    fit = sae_glmm("y ~ age + sex | ward/household", survey)
    print(fit.summary())
    fit.estimate(census, linked="ward").to_frame()

Each public name is imported on first use, so that a script pays only for what it calls.
"""

from __future__ import annotations

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from saeglm._version import __version__ as __version__

if TYPE_CHECKING:
    from saeglm import datasets, errors, plots, priors, rbridge, studies
    from saeglm.area_level import FayHerriotResults, fay_herriot
    from saeglm.areas import AreaEstimates, AreaMoments, AreaSizes, Census
    from saeglm.errors import SaeglmError, SaeglmWarning
    from saeglm.io import read_table
    from saeglm.loading import load
    from saeglm.model import SAEGLMM, sae_glmm
    from saeglm.rbridge import compare_with_r
    from saeglm.results.comparison import compare_fits, compare_with_direct
    from saeglm.results.glmm import SAEGLMMResults
    from saeglm.survey import SurveyDesign, direct

__all__ = [
    "SAEGLMM", "AreaEstimates", "AreaMoments", "AreaSizes", "Census", "FayHerriotResults",
    "SAEGLMMResults", "SaeglmError", "SaeglmWarning", "SurveyDesign", "compare_fits",
    "compare_with_direct", "compare_with_r", "datasets", "direct", "errors", "fay_herriot", "load",
    "plots", "priors", "rbridge", "read_table", "sae_glmm", "studies",
]  # fmt: skip

# The module that holds each name. The public names that are not here are modules themselves.
_HOMES = {
    name: home
    for home, names in {
        "area_level": ["FayHerriotResults", "fay_herriot"],
        "areas": ["AreaEstimates", "AreaMoments", "AreaSizes", "Census"],
        "errors": ["SaeglmError", "SaeglmWarning"],
        "io": ["read_table"],
        "loading": ["load"],
        "model": ["SAEGLMM", "sae_glmm"],
        "rbridge": ["compare_with_r"],
        "results.comparison": ["compare_fits", "compare_with_direct"],
        "results.glmm": ["SAEGLMMResults"],
        "survey": ["SurveyDesign", "direct"],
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
