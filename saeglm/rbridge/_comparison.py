"""Two tables of figures side by side, and how far apart they may be."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

# The chance that Monte Carlo error alone flags any row of a table.
_FALSE_ALARM = 1e-3
_MOST_TERMS_SHOWN, _TERMS_OF_MANY = 30, 3


@dataclass(frozen=True)
class Precision:
    """The difference allowed besides Monte Carlo error, by kind of figure.

    Attributes
    ----------
    parameter
        For a coefficient or the posterior mean of an sd, in its standard errors.
    se, variance
        As a share of the value.
    likelihood
        In the log-likelihood, for each 100,000 of its size or less.
    effect
        In posterior standard deviations; for a conditional mode, in its grouping's.
    """

    parameter: float
    se: float
    variance: float
    likelihood: float
    effect: float


# A search that stops within 1e-5 of the highest log-likelihood is within sqrt(2e-5) standard errors
# of its peak. R takes standard errors from finite differences, which are good to about 1%.
OPTIMISER = Precision(0.005, 0.01, 0.005, 1e-3, 0.005)
# With a link that is not canonical, glmer's Laplace approximation uses the expected information and
# ours the observed, so the two differ by a part of the approximation's own error.
OTHER_LAPLACE = Precision(0.2, 0.05, 0.1, np.inf, 0.1)
ROOT_FINDER = Precision(1e-6, 1e-6, 1e-6, 1e-6, 1e-6)
CLOSED_FORM = Precision(1e-8, 1e-8, 1e-8, 1e-8, 1e-8)
# INLA is an approximation itself. This is how close it comes to JAGS where groups are not small.
INLA = Precision(0.2, 0.1, 0.0, 0.0, 0.3)
SIMULATION = Precision(0.0, 0.0, 0.0, 0.0, 0.0)


def side_by_side(ours: pd.DataFrame, theirs: pd.DataFrame, precision: Precision) -> pd.DataFrame:
    """A row for each of R's figures. One that we lack is a disagreement."""
    ours = ours.reindex(theirs.index)
    noise = np.hypot(ours["error"], theirs["error"])
    margin = -ndtri(_FALSE_ALARM / 2 / max(int((noise > 0).sum()), 1))
    tolerance = ours["kind"].map(vars(precision)).astype(float) * ours["unit"] + margin * noise
    difference = ours["value"] - theirs["value"]
    columns = {"saeglm": ours["value"], "R": theirs["value"], "difference": difference}
    return pd.DataFrame(columns | {"tolerance": tolerance, "agrees": difference.abs() <= tolerance})


def excess(table: pd.DataFrame) -> np.ndarray:
    """Each difference as a share of its tolerance; infinite for a figure that one side lacks."""
    gap, tolerance = table["difference"].abs().to_numpy(), table["tolerance"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.where(gap == 0, 0, gap / tolerance), nan=np.inf, posinf=np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class RComparison:
    """A fit beside R's. `compare_with_r` makes one, and it prints as its `summary`.

    Attributes
    ----------
    package : str
    agrees : bool
        Whether every difference is within its tolerance.
    call : str
        What R ran.
    versions : dict
        Those of R and the package.
    notes : tuple of str
        What was compared, if not the fit itself; the likely cause of a gap; R's own warnings.
    """

    package: str
    agrees: bool
    call: str
    versions: Mapping[str, str]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Every compared figure, by `quantity` and `term`.

        The columns are `saeglm`, `R`, `difference`, `tolerance` and `agrees`. Where R cannot do
        what the fit did, `like_for_like` is our fit by R's method, and the difference is its own.
        """
        return self._table.copy()

    def summary(self) -> str:
        """The verdict, table, notes and call. Of many effects, only the furthest apart show."""
        table, notes = self._shown()
        text = table.to_string(float_format="{:.6g}".format, na_rep="", formatters=_FORMATS)
        paragraphs = [textwrap.fill(note, 100) for note in notes]
        return "\n\n".join([self._verdict(), text, *paragraphs, f"R ran:\n{self.call}"])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        table, notes = self._shown()
        first, *rest = (f"<p>{html.escape(text)}</p>" for text in (self._verdict(), *notes))
        cells = table.to_html(float_format="{:.6g}".format, na_rep="", formatters=_FORMATS)
        return "\n".join([first, cells, *rest, f"<pre>{html.escape(self.call)}</pre>"])

    def _verdict(self) -> str:
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        count, apart = len(self._table), int((~self._table["agrees"]).sum())
        who = "Our like-for-like fit" if "like_for_like" in self._table else "saeglm"
        if apart:
            return (
                f"{who} DIFFERS from {self.package} in {apart:,} of {count:,} figures ({versions})."
            )
        doubt = "" if self.agrees else " But the fit itself is in DOUBT: see below."
        return f"{who} agrees with {self.package} in all {count:,} figures ({versions}).{doubt}"

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        quantities = self._table.index.get_level_values("quantity")
        by_quantity = pd.Series(excess(self._table)).groupby(quantities.to_numpy())
        is_few = (by_quantity.transform("size") <= _MOST_TERMS_SHOWN) & ~quantities.str.contains(
            " effect"
        )
        is_few |= quantities.str.startswith("coefficient")
        shown = is_few | (by_quantity.rank(method="first", ascending=False) <= _TERMS_OF_MANY)
        cut = (
            []
            if shown.all()
            else [f"Long lists are cut to the {_TERMS_OF_MANY} furthest apart; to_frame() has all."]
        )
        return self._table[shown.to_numpy()], [*cut, *self.notes]


_FORMATS = {
    "difference": "{:.1e}".format,
    "tolerance": "{:.1e}".format,
    "agrees": lambda agrees: "yes" if agrees else "NO",
}
