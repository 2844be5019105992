"""Populations, the aggregation of draws over them, and the estimates that result."""

from saeglm.areas.estimates import AreaEstimates

__all__ = ["AreaEstimates"]
