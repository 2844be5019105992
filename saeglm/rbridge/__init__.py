"""Checking a fit against R, and R objects in and out. R and rpy2 are loaded on first use."""

from saeglm.rbridge._compare import compare_with_r
from saeglm.rbridge._comparison import RComparison
from saeglm.rbridge._convert import from_r, to_r

__all__ = ["RComparison", "compare_with_r", "from_r", "to_r"]
