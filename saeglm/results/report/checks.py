"""The checks of a report, each with its verdict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from scipy import special

from saeglm.errors import InputError, listing
from saeglm.estimates.labels import POVERTY
from saeglm.estimates.table import AreaEstimates, title_of
from saeglm.results.base import UndefinedError
from saeglm.results.checks.comparison import compare_with_direct
from saeglm.results.summary.fit_warnings import engine_problem

_LEVEL = 0.01  # Each check that makes several tests shares this among them.


class Check(NamedTuple):
    """`verdict` is "passed", "flagged" or "not run". A check that passed has no `finding`."""

    kind: str
    verdict: str
    finding: str
    subject: str = ""


def run_checks(fit: Any, tables: Sequence[AreaEstimates]) -> list[Check]:
    """Every check that needs no further data."""
    # A small sample's quantiles and measures of inequality are biased, and so are no yardstick.
    sums = [each for each in tables if each.target in ("mean", "total", *POVERTY)]
    misfits = {each.details.get("Misfit"): 0 for each in tables}
    outliers = _run("outliers", lambda: _flagged(fit.outlying_areas()))
    misfit = _run("misfit", lambda: " ".join(map(str, filter(None, misfits))) or fit._misfit)
    if outliers.verdict == "not run" and not misfit.finding:  # Both need the same of a fit.
        misfit = outliers._replace(kind="misfit")
    return [
        _run("convergence", lambda: engine_problem(fit._fit) or fit._chain_problem),
        _run("singular", lambda: "See the notes below the coefficients." * fit.is_singular),
        *(Check("approximation", "flagged", text) for text in fit._approximations),
        misfit,
        outliers,
        _run("predictive", partial(_simulated, fit)),
        *(_run("direct", partial(_bias, each, len(sums)), title_of(each)) for each in sums),
    ]


def _run(kind: str, find: Callable[[], str | None], subject: str = "") -> Check:
    try:
        finding = find()
    except (InputError, UndefinedError) as reason:
        return Check(kind, "not run", str(reason), subject)
    return Check(kind, "flagged" if finding else "passed", finding or "", subject)


def _flagged(table: Any) -> str | None:
    found = table.index[table["flagged"].fillna(False).astype(bool)]
    names = [" / ".join(map(str, key)) if isinstance(key, tuple) else key for key in found]
    return f"{len(found):,} of {len(table):,}: {listing(names, 12)}." if names else None


def _simulated(fit: Any) -> str | None:
    table = fit.posterior_predictive_check()
    table["flagged"] &= (table["p_value"] - 0.5).abs() > 0.5 - _LEVEL / (2 * len(table))
    return _flagged(table)


def _bias(estimates: AreaEstimates, count: int) -> str | None:
    rows = compare_with_direct(estimates).loc[
        ["mean of direct less model", "bias regression slope"]
    ]
    limit = -special.ndtri(_LEVEL / (2 * len(rows) * count))
    return " ".join(
        f"The {name} is {value:.3g} (standard error {se:.2g}), where {expected:.3g} is expected."
        for name, value, se, expected in rows.itertuples()
        if abs(value - expected) > limit * se
    )
