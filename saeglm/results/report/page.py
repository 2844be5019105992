"""Gathers what a report shows, withholds what could disclose a respondent, and writes the file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import cm, colors, ticker

from saeglm import plots
from saeglm._version import __version__
from saeglm.engines.registry import choose_method
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError, InputTypeError, require
from saeglm.estimates import export, labels
from saeglm.estimates.align import recode
from saeglm.estimates.sets import EstimateSet
from saeglm.estimates.shares import CategoryEstimates
from saeglm.estimates.table import AreaEstimates, are_shares, title_of
from saeglm.io.files import locate
from saeglm.results.report.checks import run_checks
from saeglm.results.report.outlines import outlines

_FIGURES = ["estimate", "lower", "upper", "se", "cv", "n", "direct"]
# One message about misfit quotes a respondent's own value.
_QUOTED = re.compile(r", [\d,.e+]+, is [\d,]+ times the next\.")


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    estimates: Any,
    shapes: Any,
    on: Any,
    title: str | None,
    cv_thresholds: Sequence[float],
    min_count: int,
) -> None:
    """`Results.report` documents the arguments."""
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm") or not file.parent.is_dir():
        raise InputError(f"{os.fspath(path)!r} must end in .html, in a folder that exists.")
    check_count("min_count", min_count, 0)
    tables = list(_tables(fit, fit.estimate() if estimates is None else estimates))
    if isinstance(shapes, str | os.PathLike):
        shapes = require("geopandas", "maps", "A map").read_file(locate(shapes))
    sections = []
    for each in tables:
        frame = _publishable(each, cv_thresholds, min_count)
        for suffix, part in _periods(frame, shapes, on):
            section = _section(each, part) | {"title": title_of(each) + suffix}
            if shapes is not None:
                rows = plots.rows_of_shapes(part.index, recode(shapes, on, part.index), on)
                section |= _map(part, rows, section["show"])
            sections.append(section)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    problem = fit._design.problem
    page = environment.get_template("page.html").render(
        fit=fit,
        problem=problem,
        facts=fit._describe().facts,
        method=choose_method(fit.method, problem),
        is_area_level=fit._kind == "fay-herriot",
        details=tables[0].details,
        checks=run_checks(fit, tables),
        sections=sections,
        outlines=None if shapes is None else outlines(shapes),
        colours=plots.RELIABILITY,
        title=title,
        cv_thresholds=cv_thresholds,
        min_count=min_count,
        version=__version__,
    )
    file.write_text(_QUOTED.sub(" is many times the next.", page), encoding="utf-8")


def _tables(fit: Any, estimates: Any) -> Iterator[AreaEstimates]:
    """One table for each indicator and category."""
    for each in estimates.values() if isinstance(estimates, EstimateSet) else [estimates]:
        if not isinstance(each, AreaEstimates):
            raise InputTypeError(
                f"estimates must be the result of fit.estimate(), not a {type(each).__name__}."
            )
        formula = each.details.get("Model", each.details.get("Formula"))
        method = re.split("[:,]", str(each.details.get("Method")))[0]
        if (formula, method) != (fit._describe().facts["Formula"], fit.method):
            raise InputError(
                f"These estimates were not made by this fit: their method is {method!r} and their "
                f"formula {formula!r}. Give the result of this fit's estimate()."
            )
        if isinstance(each, CategoryEstimates):
            yield from map(each.category, each.to_frame().index.unique(-1))
        else:
            yield each


def _publishable(
    estimates: AreaEstimates, cv_thresholds: Sequence[float], min_count: int
) -> pd.DataFrame:
    """The figures and their flags, less those from which a respondent's answer could be read."""
    table = estimates.to_frame()
    frame = table.reindex(columns=[*_FIGURES, "N"]).astype(float)
    frame["flag"] = np.where(frame["estimate"].isna(), "", export.reliability(table, cv_thresholds))
    # A quantile is one person's value, a custom indicator may be, and 0% or 100% is everybody's.
    telling = ~(frame["n"] >= min_count) | (estimates.target not in {*labels.NAMES} - {"median"})
    telling |= frame["direct"].isin([0, 1] if are_shares(estimates) else [0])
    frame["hidden"] = telling & frame["direct"].notna() & (min_count > 0)
    frame["direct"] = frame["direct"].mask(frame["hidden"])
    if "Exposure" not in estimates.details:  # With one, a row is a place and not a person.
        tiny = (frame["N"] < min_count) & (frame["n"] != 0)
        frame.loc[tiny, _FIGURES[:5]], frame.loc[tiny, "flag"] = np.nan, "withheld"
    return frame


def _periods(frame: pd.DataFrame, shapes: Any, on: Any) -> list[tuple[str, pd.DataFrame]]:
    """The table; or, if the shapes lack only its last key, such as a year, a part for each."""
    *keys, last = frame.index.names
    if not keys or not isinstance(shapes, pd.DataFrame):
        return [("", frame)]
    own = [k for k in (*keys, last) if k in shapes] if on is None else np.atleast_1d(on).tolist()
    is_split = own == keys if on is None else len(own) == len(keys) and {*own} <= {*shapes}
    if not is_split or shapes.duplicated(own).any():
        return [("", frame)]
    parts = frame.groupby(level=-1, observed=True)
    return [(f", {last} {value}", part.droplevel(-1)) for value, part in parts]


def _section(estimates: AreaEstimates, frame: pd.DataFrame) -> dict[str, Any]:
    """A table's rows, and the format that gives a typical standard error two digits."""
    errors = frame["se"][np.isfinite(frame["se"]) & (frame["se"] > 0)]
    decimals = 1 - int(np.floor(np.log10(errors.median()))) if len(errors) else 3
    show = f"{{:.{max(decimals - 2, 0)}%}}" if are_shares(estimates) else None
    names = [" / ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in frame.index]
    return {
        "estimates": estimates,
        "key": " / ".join(str(name or "area") for name in frame.index.names),
        "frame": frame.assign(name=names),
        "counts": frame["flag"].value_counts().to_dict(),
        "show": show or f"{{:,.{max(decimals, 0)}f}}",
    }


def _map(frame: pd.DataFrame, rows: np.ndarray, show: str) -> dict[str, Any]:
    """Each shape's row, each row's colour, and the colour bar."""
    values = frame["estimate"].to_numpy()
    low, high = ticker.MaxNLocator().nonsingular(*plots.colour_limits([values]))
    scale = cm.ScalarMappable(colors.Normalize(low, high), "viridis")
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    marks = {t: re.sub(r"\.0+(?=%?$)", "", show.format(t)) for t in ticks if low <= t <= high}
    return {
        "rows": rows.tolist(),
        "fills": [colors.to_hex(each) for each in scale.to_rgba(values)],
        "ramp": [colors.to_hex(each) for each in scale.to_rgba(np.linspace(low, high, 11))],
        "ticks": [(100 * (tick - low) / (high - low), text) for tick, text in marks.items()],
        "beyond": int(((values < low) | (values > high)).sum()),
    }
