"""`AreaEstimates`: the table that every estimator returns, and what can be done with it."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from saeglm import plots
from saeglm.errors import InputError, listing
from saeglm.estimates import benchmarking, export, labels
from saeglm.estimates.align import align, recode

_ORDER = ("estimate", "se", "lower", "upper", "median", "cv", "n", "N", "sampled")
_SHOWN = (
    "Category",
    "Describes",
    "Line",
    "Predictor",
    "Linked",
    "Failed refits",
    "Benchmarked",
    "Misfit",
)
_STAND_IN_DRAWS = 2000


class AreaEstimates:
    """Estimates by area or other domain, with their errors and intervals. Prints as its table.

    `fit.estimate`, `direct` and Fay-Herriot fits return one.

    Parameters
    ----------
    table : DataFrame
        Indexed by the areas' keys, with ``estimate``, ``se``, ``lower``, ``upper`` and any others.
    draws : (areas, draws) array, optional
    details : mapping, optional
        How the estimates were made: a label for each fact.
    target : str
        What is estimated: ``"mean"``, ``"total"`` or the key of another indicator.
    alpha : float
        The intervals' level is ``1 - alpha``.
    bounds : tuple of float
        The range of a mean: ``(0, 1)`` for a proportion.

    Examples
    --------
    >>> from saeglm import datasets, fay_herriot
    >>> milk = datasets.load_milk()
    >>> fit = fay_herriot("direct_est ~ C(major_area)", milk, se="std_error", area="small_area")
    >>> areas = fit.estimate()
    >>> areas.to_frame()[["direct", "estimate", "se"]].iloc[0].round(2).tolist()
    [1.1, 1.02, 0.12]
    >>> areas.to_csv("milk.csv")
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        draws: np.ndarray | None = None,
        details: Mapping[str, object] | None = None,
        target: str = "mean",
        alpha: float = 0.05,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        table = table.assign(cv=table["se"] / table["estimate"].abs())
        first = [name for name in _ORDER if name in table.columns]
        self._table = table[first + [name for name in table.columns if name not in first]]
        self._draws = draws
        self._details = dict(details or {})
        self._target, self._alpha, self._bounds = target, alpha, bounds

    @property
    def details(self) -> Mapping[str, object]:
        """How the estimates were made: the model, method, predictor, link and seed."""
        return MappingProxyType(self._details)

    @property
    def target(self) -> str:
        """``"mean"``, ``"total"`` or the key of another indicator."""
        return self._target

    @property
    def alpha(self) -> float:
        """One minus the level of the intervals."""
        return self._alpha

    @property
    def draws(self) -> pd.DataFrame | None:
        """Joint draws, a row for each draw and a column for each area; None if there are none."""
        if self._draws is None:
            return None
        values = self._draws.T
        values.flags.writeable = False
        index = pd.RangeIndex(len(values), name="draw")
        return pd.DataFrame(values, index=index, columns=self._table.index, copy=False)

    def to_frame(self) -> pd.DataFrame:
        """A copy of the table, indexed by the areas' keys. ``cv`` is ``se / abs(estimate)``."""
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """Five-number summaries, across the areas, of the estimates, their errors and their CVs.

        Any misfit of the model is printed below them, and so is a limit on whom they describe.
        """
        figures = self._table[["estimate", "se", "cv"]].replace(np.inf, np.nan)
        five = figures.quantile([0, 0.25, 0.5, 0.75, 1])
        five = five.set_axis(["min", "25%", "50%", "75%", "max"])
        notes = [f"{k}: {self._details[k]}" for k in ("Describes", "Misfit") if k in self._details]
        return export.NotedFrame.of(five, "\n".join(notes)) if notes else five

    def exceedance(self, threshold: float | pd.Series) -> pd.Series:
        """The probability that each area's value is above `threshold`, one number or one each."""
        if isinstance(threshold, Real):
            if np.isnan(float(threshold)):
                raise InputError("threshold is NaN. Give a number.")
            limit = np.full(len(self), float(threshold))
        else:
            limit = align(threshold, self._table.index, "threshold")
        share = (self._joint > limit[:, None]).mean(axis=1)
        unknown = np.isnan(self._joint[:, 0])
        return pd.Series(np.where(unknown, np.nan, share), self._table.index, name="exceedance")

    def ranks(self, *, ascending: bool = True) -> pd.DataFrame:
        """Each area's ``rank`` by estimate, with its ``mean``, ``lower`` and ``upper`` over draws.

        Rank 1 is the smallest value, or the largest with ``ascending=False``. Ties share a rank.
        """
        # An area whose error is unknown keeps its place among the others, but gets no interval.
        unknown = np.isnan(self._joint[:, :1])
        values = np.where(unknown, self._table[["estimate"]].to_numpy(dtype=float), self._joint)
        ranked = np.where(unknown, np.nan, pd.DataFrame(values).rank(ascending=ascending))
        ordered = np.sort(ranked, axis=1)
        return pd.DataFrame(
            {
                "rank": self._table["estimate"].rank(ascending=ascending),
                "mean": ranked.mean(axis=1),
                "lower": np.floor(sorted_quantile(ordered, self._alpha / 2)),
                "upper": np.ceil(sorted_quantile(ordered, 1 - self._alpha / 2)),
            }
        )

    def compare(self, truth: pd.Series | Mapping[Any, float]) -> pd.DataFrame:
        """How close the estimates are to known values, given as a Series indexed by the keys.

        Returns
        -------
        DataFrame
            Bias, errors, coverage and interval length. Where there are direct estimates, further
            rows compare both kinds on the areas that have one.
        """
        table = self._table.assign(truth=align(truth, self._table.index, "truth"))
        rows = {"estimate": _accuracy(table[table["estimate"].notna()], "estimate")}
        if "direct" in table.columns and table["direct"].notna().any():
            sampled = table[table["direct"].notna()]
            if len(sampled) < len(table):
                rows["estimate, sampled areas"] = _accuracy(sampled, "estimate")
            rows["direct, sampled areas"] = _accuracy(sampled, "direct")
        return pd.DataFrame.from_dict(rows, orient="index")

    def raking_factors(self, controls: Any, by: Any = None, *, weights: Any = None) -> pd.Series:
        """Each control figure over what the estimates add up to. Far from 1, doubt the model.

        The arguments are those of `benchmark`.
        """
        regions = self._regions(controls, by, weights)
        own = regions.add_up(self._table["estimate"].to_numpy(dtype=float))
        return (regions.control / own).rename("raking_factor")

    def benchmark(self, controls: Any, by: Any = None, *, weights: Any = None) -> AreaEstimates:
        """Adjust the estimates so that they add up to control figures.

        A region's proportions all move by one amount on the logit scale, and so stay between 0
        and 1. Other estimates are multiplied by one factor, or shifted if their signs differ.
        Intervals and draws move with them. An area known without error stays as it is. Quantiles
        and measures of inequality do not add up over areas, and are refused.

        Parameters
        ----------
        controls : float, Series or AreaEstimates
            A national figure, or one for each region: means or totals, as the estimates are.
            Numbers are taken as exact. Give survey figures as the output of `direct`: their
            errors then widen the intervals, and none becomes shorter.
        by : str, list of str or Series, optional
            The keys that make a region (by default, the names of the index of `controls`), or a
            Series that gives each area's region.
        weights : Series, optional
            Each area's weight in a mean. By default ``N``.
        """
        regions = self._regions(controls, by, weights)
        table, draws = regions.adjust(self._table, self._draws, self._bounds, self._alpha)
        return AreaEstimates(
            table,
            draws=draws,
            details=self._details | {"Benchmarked": regions.description},
            target=self._target,
            alpha=self._alpha,
            bounds=self._bounds,
        )

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Each estimate with its interval. The options are those of `saeglm.plots.estimates`."""
        return plots.estimates(self._table, ax, **options)

    def plot_map(
        self,
        shapes: Any,
        on: Hashable | list[Hashable] | None = None,
        *,
        threshold: float | pd.Series | None = None,
        cv_thresholds: Sequence[float] = export.CV_THRESHOLDS,
        **options: Any,
    ) -> Any:
        """Maps of the estimates and their errors. The options are those of `plots.area_map`.

        The codes in the columns `on` of the GeoDataFrame `shapes` are matched as a census's are.
        ``columns=`` may also name ``"reliability"``, the flag that `to_csv` gives under
        `cv_thresholds`, and ``"exceedance"``, the probability of a value above `threshold`.
        """
        table = self._table.assign(reliability=export.reliability(self._table, cv_thresholds))
        defaults: dict[str, Any] = {"title": title_of(self), "percent": are_shares(self)}
        if threshold is not None:
            table["exceedance"] = self.exceedance(threshold)
            style = "{:.10g}%" if (defaults | options)["percent"] else "{:,.10g}"
            limit = "the area's threshold"
            if isinstance(threshold, Real):
                limit = style.format(float(f"{threshold:.4g}") * (100 if "%" in style else 1))
            table.attrs["exceedance"] = f"Probability of a value above {limit}"
            defaults["columns"] = "estimate", "exceedance"
        elif (
            "exceedance" in np.atleast_1d(options.get("columns", "")) and "exceedance" not in table
        ):
            raise InputError("A map of exceedance needs the value to exceed. Give threshold=.")
        return plots.area_map(table, recode(shapes, on, table.index), on, **defaults | options)

    def to_csv(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        cv_thresholds: Sequence[float] = export.CV_THRESHOLDS,
        **options: Any,
    ) -> str | None:
        """Write the table with a ``reliability`` flag, or return its text if `path` is None.

        An estimate is "reliable" up to the first of `cv_thresholds`, "caution" up to the second,
        and "unreliable" beyond. A label that a spreadsheet would run as a formula gets a leading
        apostrophe. `options` go to ``DataFrame.to_csv``.
        """
        return export.write_csv(
            export.published(table_for_files(self), cv_thresholds), path, options
        )

    def to_excel(
        self,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        cv_thresholds: Sequence[float] = export.CV_THRESHOLDS,
    ) -> None:
        """Write a workbook: the table, flagged as by `to_csv`, and a sheet on how it was made."""
        table = export.published(table_for_files(self), cv_thresholds)
        export.write_excel(table, facts_of(self), cv_thresholds, path)

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return export.text(self._table, self._caption(), export.formats(self._table))

    def _repr_html_(self) -> str:
        return export.html(self._table, self._caption(), export.formats(self._table))

    def _regions(self, controls: Any, by: Any, weights: Any) -> benchmarking.Regions:
        errors = None
        if isinstance(controls, Mapping) and any(
            isinstance(each, AreaEstimates) for each in controls.values()
        ):
            raise InputError(
                f"The controls must be one table. Index the set by one of {listing(controls)}."
            )
        if isinstance(controls, AreaEstimates):
            if controls.target != self._target:
                raise InputError(
                    f"The controls are {labels.plural(controls.target).lower()} and the estimates "
                    f"are {labels.plural(self._target).lower()}. Estimate the controls with "
                    f"target={self._target!r}."
                )
            lines = controls.details.get("Line"), self._details.get("Line")
            if None not in lines and lines[0] != lines[1]:
                raise InputError(
                    f"The controls have the poverty line {lines[0]} and the estimates {lines[1]}. "
                    "Estimate both with the same line."
                )
            controls, errors = controls._table["estimate"], controls._table["se"]
            if errors.isna().any():
                raise InputError(
                    "The controls have no standard error for "
                    f"{listing(errors.index[errors.isna()])}. Use larger regions, or pass their "
                    "figures as a Series, to take them as exact."
                )
            if by is None and errors.index.tolist() == ["all"]:  # One figure for all the areas
                controls = controls.item()
        return benchmarking.regions(self._table, self._target, controls, by, weights, errors)

    def _caption(self) -> str:
        details = self._details
        kind = f" ({details['Interval']})" if "Interval" in details else ""
        rows = "1 row" if len(self) == 1 else f"{len(self):,} rows"
        level = f"{100 * (1 - self._alpha):g}% intervals{kind}"
        remarks = [f"{name}: {text}" for name, text in remarks_on(self).items()]
        return "\n".join([f"{labels.plural(self._target)} with {level}, {rows}.", *remarks])

    @cached_property
    def _joint(self) -> np.ndarray:
        """The draws, or where there are none, independent normals with the table's errors."""
        if self._draws is not None:
            return self._draws
        # Evenly spaced quantiles in a random order leave an area's own figures free of noise.
        scores = ndtri((np.arange(_STAND_IN_DRAWS) + 0.5) / _STAND_IN_DRAWS)
        scores = np.random.default_rng(0).permuted(np.tile(scores, (len(self), 1)), axis=1)
        centre, se, lower, upper = self._table[list(_ORDER[:4])].to_numpy(dtype=float).T[..., None]
        # A direct estimate from a sample of all zeros has an se of zero, but a real interval.
        se = np.where(se == 0, (upper - lower) / (2 * ndtri(1 - self._alpha / 2)), se)
        return centre + se * scores


def are_proportions(estimates: AreaEstimates) -> bool:
    """Whether they are means of an outcome that is 0 or 1."""
    return estimates._bounds == (0, 1)


def are_shares(estimates: AreaEstimates) -> bool:
    """Whether they are shown as percentages."""
    is_proportion = are_proportions(estimates) or estimates.details.get("Scale") == "proportion"
    return estimates.target in labels.POVERTY or (estimates.target == "mean" and is_proportion)


def title_of(estimates: AreaEstimates) -> str:
    """What they estimate, for the title of a map or a table."""
    return labels.title(estimates.target, estimates.details, are_shares(estimates))


def table_for_files(estimates: AreaEstimates) -> pd.DataFrame:
    """The table for a file, which must say in itself if it is not about whole areas."""
    whom = estimates.details.get("Describes")
    return estimates._table if whom is None else estimates._table.assign(describes=whom)


def facts_of(estimates: AreaEstimates) -> dict[str, object]:
    """All that a workbook says of how they were made."""
    return {**estimates.details, "Target": estimates.target, "Interval level": 1 - estimates.alpha}


def remarks_on(estimates: AreaEstimates) -> dict[str, str]:
    """The details that are printed below the table, as sentences."""
    details = estimates.details
    return {
        name: f"{str(details[name]).removesuffix('.')}." for name in _SHOWN if details.get(name)
    }


def sorted_quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """A quantile of each sorted row, leaving `level` of new draws below it on average."""
    last = ordered.shape[1] - 1
    position = min(max(level * (last + 2) - 1, 0), last)
    below = ordered[:, int(position)]
    return below + (position % 1) * (ordered[:, min(int(position) + 1, last)] - below)


def _accuracy(table: pd.DataFrame, column: str) -> dict[str, float]:
    error = table[column] - table["truth"]
    figures = {
        "areas": len(table),
        "bias": error.mean(),
        "mean_absolute_error": error.abs().mean(),
        "rmse": np.sqrt((error**2).mean()),
    }
    if column == "estimate":
        table = table[table["lower"].notna()]
        # A truth that sits on a limit, as a count often does, must not be lost to rounding.
        slack = 1e-12 * table["truth"].abs()
        covered = table["truth"].between(table["lower"] - slack, table["upper"] + slack)
        figures |= {"coverage": covered.mean(), "length": (table["upper"] - table["lower"]).mean()}
    return figures
