"""Populations, the aggregation of draws over them, and the estimates that result."""

from saeglm.areas.estimates import AreaEstimates
from saeglm.areas.estimation import estimate
from saeglm.areas.fit_draws import record_draws
from saeglm.areas.populations import AreaMoments, AreaSizes, Census
from saeglm.areas.report import PopulationReport, check_population
from saeglm.areas.survey_rows import predict_rows

__all__ = [
    "AreaEstimates",
    "AreaMoments",
    "AreaSizes",
    "Census",
    "PopulationReport",
    "check_population",
    "estimate",
    "predict_rows",
    "record_draws",
]
