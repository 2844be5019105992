"""Makes estimates add up to national or regional control figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from saeglm.errors import InputError, InputTypeError, listing, suggestion
from saeglm.estimates.align import align, positions, take

_FIGURES = ["estimate", "se", "lower", "upper"]
# The indicators whose figure for a region follows from those of its areas.
ADDITIVE = ("mean", "total", "head_count", "poverty_gap", "poverty_severity")
_LARGEST_SHIFT = 64.0
_BISECTIONS = 70

# A map of the areas' values; its slope at the estimates; and how a further change would be shared.
_Move = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Regions:
    """Areas grouped under control figures.

    Attributes
    ----------
    control : Series
        A figure for each region.
    region : (areas,) int
    share : (areas,) float
        The weight with which an area's estimate enters its region's figure.
    scale : (areas,) float
        What turns a mean into the estimate: ``N`` for totals, or one.
    control_se : (regions,) float or None
        The controls' standard errors, if they are estimates.
    """

    control: pd.Series
    region: np.ndarray
    share: np.ndarray
    scale: np.ndarray
    control_se: np.ndarray | None

    @property
    def description(self) -> str:
        """The controls, in a few words."""
        control, errors = self.control, self.control_se
        if len(control) == 1:
            return f"to {control.iloc[0]:g}" + ("" if errors is None else f" (se {errors[0]:.3g})")
        with_errors = "" if errors is None else ", with their errors"
        return f"to {len(control):,} control figures{with_errors}"

    def add_up(self, values: np.ndarray) -> np.ndarray:
        """Each region's figure from its areas' `values`."""
        return np.bincount(self.region, self.share * values, len(self.control))

    def adjust(
        self,
        table: pd.DataFrame,
        draws: np.ndarray | None,
        bounds: tuple[float, float],
        alpha: float,
    ) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The table and draws, moved by the map that takes the estimates to the controls."""
        estimate, se = (table[name].to_numpy(dtype=float) for name in ("estimate", "se"))
        free = se != 0
        is_share = bounds == (0, 1) and np.isfinite(self.scale).all()
        move, slope, pull = (self._on_logit_scale if is_share else self._linear)(estimate, free)
        missed = np.abs(self.add_up(move(estimate[:, None])[:, 0]) - self.control.to_numpy())
        unmet = ~(missed <= 1e-9 * (self.add_up(np.abs(estimate)) + self.control.abs().to_numpy()))
        if unmet.any():
            raise InputError(
                "The estimates cannot be moved to the control figure "
                f"{listing(self.control[unmet])} of {listing(self.control.index[unmet])}: they "
                f"add up to {listing(self.add_up(estimate)[unmet])}, must stay in range, and keep "
                "their value where it is known exactly. Give controls on the scale of the "
                "estimates: means for means, totals for totals."
            )
        moved = [name for name in ("estimate", "lower", "upper", "median") if name in table.columns]
        new_draws = None
        if draws is not None:
            new_draws = move(draws)
            if is_share:  # The map is curved, so its slope at the estimate is only a rough guide.
                spread = draws.std(axis=1)
                slope = np.divide(new_draws.std(axis=1), spread, out=slope, where=spread > 0)
        new = table.assign(se=se * slope)
        new[moved] = move(table[moved].to_numpy(dtype=float))
        if self.control_se is None:
            return new, new_draws
        reach = self.add_up(pull)[self.region]
        response = np.divide(pull, reach, out=np.zeros(len(pull)), where=reach > 0)
        added = response * self._excess_error(se, draws)[self.region]
        low, high = (bound * self.scale if bound else 0.0 for bound in bounds)
        limits = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return _widened(table, new, new_draws, added, self.region, limits, alpha)

    def _excess_error(self, se: np.ndarray, draws: np.ndarray | None) -> np.ndarray:
        """By region, the sd that the control's error has beyond that of the estimates' own sum.

        An independent control's error replaces the sum's. One from the same survey has the sum's
        error and an uncorrelated part, since the model's figure is the efficient one. Either way
        the areas gain the difference of the two variances.
        """
        assert self.control_se is not None
        if draws is None:
            own = self.add_up(self.share * np.nan_to_num(se) ** 2)
        else:
            sums = np.zeros((len(self.control), draws.shape[1]))
            np.add.at(sums, self.region, self.share[:, None] * draws)
            own = sums.var(axis=1)
        return np.sqrt(np.fmax(self.control_se**2 - own, 0))

    def _on_logit_scale(self, estimate: np.ndarray, free: np.ndarray) -> _Move:
        def shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
            scale = self.scale[:, None]
            moved = scale * expit(logit((values / scale).clip(0, 1)) + shift[self.region, None])
            return np.where(free[:, None], moved, values)

        shift = np.zeros(len(self.control))
        for step in _LARGEST_SHIFT / 2.0 ** np.arange(1, _BISECTIONS):
            reached = self.add_up(shifted(estimate[:, None], shift)[:, 0])
            shift += step * np.sign(self.control.to_numpy() - reached)
        odds, share = np.exp(shift[self.region]), estimate / self.scale
        slope = odds / (1 - share + odds * share) ** 2
        return lambda values: shifted(values, shift), slope, free * slope * estimate * (1 - share)

    def _linear(self, estimate: np.ndarray, free: np.ndarray) -> _Move:
        gap = self.control.to_numpy() - self.add_up(estimate)
        scale = np.nan_to_num(self.scale, nan=1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = (1 + gap / self.add_up(estimate * free))[self.region]
            shift = (gap / self.add_up(scale * free))[self.region] * scale
        mixed = (self.add_up(estimate < 0) > 0)[self.region]
        # A control that would take positive estimates below zero is left unmet, and so refused.
        factor = np.where(free & ~mixed & np.isfinite(factor) & (factor >= 0), factor, 1.0)
        shift = np.where(free & mixed, shift, 0.0)
        pull = free * np.where(mixed, scale, estimate)
        return lambda values: values * factor[:, None] + shift[:, None], factor, pull


def _widened(
    before: pd.DataFrame,
    after: pd.DataFrame,
    draws: np.ndarray | None,
    added: np.ndarray,
    region: np.ndarray,
    limits: tuple[Any, Any],
    alpha: float,
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The moved table and draws, no narrower than before, and with an error of sd `added` more."""

    def figures(table: pd.DataFrame) -> np.ndarray:
        estimate, se, lower, upper = table[_FIGURES].to_numpy(dtype=float).T
        return np.array([se, estimate - lower, upper - estimate])

    centre, moved = after["estimate"].to_numpy(dtype=float), figures(after)
    se, *sides = np.maximum(figures(before), moved)
    below, above = np.hypot(sides, ndtri(1 - alpha / 2) * added)
    # What a limit cuts from one side goes to the other, as a skewed error has it.
    cut = np.fmax(limits[0] - (centre - below), 0) - np.fmax(centre + above - limits[1], 0)
    lower, upper = np.clip([centre - below + cut, centre + above + cut], *limits)
    table = after.assign(se=np.hypot(se, added), lower=lower, upper=upper)
    if draws is None:
        return table, None
    stretch = np.divide(se, moved[0], out=np.ones(len(se)), where=moved[0] > 0)
    noise = np.random.default_rng(0).standard_normal((region.max() + 1, draws.shape[1]))
    draws = centre + stretch * (draws.T - centre) + added * noise[region].T
    return table, draws.clip(*limits).T


def regions(
    table: pd.DataFrame, target: str, controls: Any, by: Any, weights: Any, errors: pd.Series | None
) -> Regions:
    """Check the arguments of `AreaEstimates.benchmark`, and put each area in its region.

    `errors` are the standard errors of `controls`, if those are estimates.
    """
    if target not in ADDITIVE:
        raise InputError(
            f"A region's {target} is not an average of its areas', so these estimates cannot be "
            f"benchmarked. Those that can are {listing(ADDITIVE)}. For a region's own {target}, "
            "call estimate with a coarser by=."
        )
    if (unknown := table["estimate"].isna()).any():
        raise InputError(
            f"There is no estimate for {listing(table.index[unknown])}, so the areas cannot be "
            "added up. Use a model that gives one for every area."
        )
    control, region = _assign(table.index, controls, by)
    se = None if errors is None else align(errors, control.index, "controls")
    size = table["N"].to_numpy(dtype=float) if "N" in table.columns else np.full(len(table), np.nan)
    if target == "total":
        if weights is not None:
            raise InputError("Totals are added as they are, so leave out weights=.")
        return Regions(control, region, np.ones(len(table)), size, se)
    if weights is not None:
        size = align(weights, table.index, "weights")
    elif np.isnan(size).any():
        raise InputError(
            "These estimates have no population sizes N with which to average the areas. Pass "
            "weights=, a Series of each area's size."
        )
    region_size = np.bincount(region, size)
    if (size < 0).any() or not region_size.all():
        raise InputError("weights must not be negative, nor all zero within a region.")
    return Regions(control, region, size / region_size[region], np.ones(len(table)), se)


def _assign(index: pd.Index, controls: Any, by: Any) -> tuple[pd.Series, np.ndarray]:
    """The checked controls, and each area's position among them."""
    if isinstance(controls, Real):
        if by is not None:
            raise InputError("With by=, controls must be a Series with a figure for each region.")
        controls = pd.Series([controls], index=["all"])
        labels = controls.index.repeat(len(index))
    elif isinstance(controls, Mapping | pd.Series):
        controls = pd.Series(controls)
        labels = _region_labels(index, list(controls.index.names) if by is None else by)
    else:
        raise InputTypeError(
            "controls must be a number, or a Series with a figure for each region, not a "
            f"{type(controls).__name__}."
        )
    region, distinct = labels.factorize()
    distinct = distinct.set_names(labels.names)
    control = pd.Series(align(controls, distinct, "controls"), distinct)
    if len(control) < len(controls):
        unused = controls.index[positions(distinct, controls.index) < 0]
        raise InputError(f"controls has figures for {listing(unused)}, which have no areas here.")
    return control, region


def _region_labels(index: pd.Index, by: Any) -> pd.Index:
    if isinstance(by, Mapping | pd.Series):
        return pd.Index(take(by, index, "by"), name=getattr(by, "name", None))
    names = list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        if name is None or name not in index.names:
            raise InputError(
                f"The estimates are not indexed by {name!r}. Say with by= which of their keys "
                "make a region, or pass a Series that gives each area's region. "
                + suggestion(name, index.names)
            )
    keys = index.to_frame(index=False)[names]
    return pd.MultiIndex.from_frame(keys) if len(names) > 1 else pd.Index(keys[names[0]])
