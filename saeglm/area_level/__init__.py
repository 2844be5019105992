"""The Fay-Herriot model, for direct estimates with known sampling variances."""

from saeglm.area_level.entry import fay_herriot
from saeglm.area_level.results import FayHerriotResults

__all__ = ["FayHerriotResults", "fay_herriot"]
