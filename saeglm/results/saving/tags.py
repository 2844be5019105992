"""The only classes that a saved file can hold, under tags that stay whatever the code is called."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from saeglm.core import priors
from saeglm.core.families import Family, find_family
from saeglm.engines.records import PointRecord, PosteriorRecord

CLASSES: dict[str, Any] = {
    "Family": Family,
    "PointRecord": PointRecord,
    "PosteriorRecord": PosteriorRecord,
    "FlatSD": priors.FlatSD,
    "FlatVariance": priors.FlatVariance,
    "HalfStudentT": priors.HalfStudentT,
    "InverseGamma": priors.InverseGamma,
    "Normal": priors.Normal,
    "Shrinkage": priors.Shrinkage,
}


def tagged(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The tag of `value` and the fields that are stored, or None if it has no tag."""
    if isinstance(value, Family):
        fixed = {"alpha": alpha} if (alpha := getattr(value, "alpha", None)) else {}
        return "Family", {"name": value.name, "link": value.link, **fixed}
    for tag, kind in CLASSES.items():
        if type(value) is kind:
            names = [field.name for field in dataclasses.fields(kind) if field.name != "grid"]
            return tag, {name: getattr(value, name) for name in names}
    return None


def builder(tag: str) -> Callable[[dict[str, Any]], Any]:
    """What makes an object of the fields that a file has under `tag`."""
    build = find_family if tag == "Family" else CLASSES[tag]
    return lambda fields: build(**(_from_format_1(fields) if "converged" in fields else fields))


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    """It called `theta` "sd", and left the cause of a failure to the words of the summary."""
    record["theta"] = record.pop("sd")
    if not record.pop("converged"):
        record["failure"] = {"hb": "grid", "inna": "weights"}.get(record["method"], "search")
        if str(record["details"].get("Integration")).endswith("too few"):
            record["failure"] = "quadrature"
    return record
