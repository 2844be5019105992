"""Figures for area estimates, fits and studies.

Each function takes a table, draws on the matplotlib Axes `ax` (a new figure by default) and returns
it. Anything with a ``to_frame()`` method, such as `AreaEstimates`, serves as a table.
"""

from saeglm.plots._areas import against_direct, agreement, coverage, cv_by_sample_size, estimates
from saeglm.plots._fits import density, normal_plot, trace
from saeglm.plots._maps import RELIABILITY as RELIABILITY
from saeglm.plots._maps import area_map
from saeglm.plots._maps import colour_limits as colour_limits
from saeglm.plots._maps import rows_of_shapes as rows_of_shapes

__all__ = [
    "against_direct",
    "agreement",
    "area_map",
    "coverage",
    "cv_by_sample_size",
    "density",
    "estimates",
    "normal_plot",
    "trace",
]
