"""What `estimate` and `direct` can work out for each area: their ``target=``.

Examples
--------
>>> from saeglm import indicators
>>> poor = indicators.HeadCount(indicators.Relative(0.6))
>>> [each.key for each in indicators.standard(650)][:5]
['mean', 'head_count', 'poverty_gap', 'gini', 'quintile_share']
"""

from saeglm.core.targets import (
    Custom,
    Gini,
    HeadCount,
    Mean,
    PovertyGap,
    PovertySeverity,
    Quantile,
    QuintileShare,
    Relative,
    Theil,
    Total,
    standard,
)

__all__ = [
    "Custom", "Gini", "HeadCount", "Mean", "PovertyGap", "PovertySeverity", "Quantile",
    "QuintileShare", "Relative", "Theil", "Total", "standard",
]  # fmt: skip
