"""What a table of estimates holds, in words."""

from __future__ import annotations

from collections.abc import Mapping

POVERTY = {
    "head_count": "Poverty rate",
    "poverty_gap": "Poverty gap",
    "poverty_severity": "Squared poverty gap",
}
NAMES = POVERTY | {
    "mean": "Mean",
    "total": "Total",
    "median": "Median",
    "gini": "Gini coefficient",
    "quintile_share": "Quintile share ratio",
    "theil": "Theil index",
}


def plural(key: str) -> str:
    """What several areas' values of the indicator `key` are called."""
    name = _name(key)
    return f"{name}s".replace("indexs", "indices") if name else f"Estimates of {key}"


def title(key: str, details: Mapping[str, object], is_share: bool) -> str:
    """The indicator and its outcome, such as "Poverty rate (income below 600)"."""
    name, outcome = _name(key) or key, details.get("Outcome")
    if outcome is None:
        return "Share" if is_share and key == "mean" else name
    if "Line" in details:
        return f"{name} ({outcome} below {details['Line']})"
    if "Category" in details:
        outcome = f"{outcome} = {details['Category']}"
    if key == "mean" and (size := details.get("Exposure") or details.get("Denominator")):
        return f"Ratio of {outcome} to {size}"
    return f"Share: {outcome}" if is_share and key == "mean" else f"{name} of {outcome}"


def _name(key: str) -> str | None:
    kind, _, percent = key.partition("_")
    return f"{percent}% quantile" if kind == "quantile" and percent.isdigit() else NAMES.get(key)
