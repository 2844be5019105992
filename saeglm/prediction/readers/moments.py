"""Sums over `AreaMoments`, by Farrell's second-order Taylor expansion. Private.

The mean of h(x'b + v) over an area's unsurveyed people is about h(m) + h''(m) b'Vb / 2. The census
kernel gives h, with lower groupings integrated over, at m and a small step to either side.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import ApproximationWarning, InputError, listing, suggestion, warn
from saeglm.formula.design import Design
from saeglm.population.area_rows import AreaRows
from saeglm.population.cells import Cells, make_cells, multipliers
from saeglm.population.census_moments import design_columns, divisor, moment_columns, scatter
from saeglm.population.hidden import HiddenGroups, warn_of_few_groups
from saeglm.population.kinds import AreaMoments
from saeglm.population.linking import resolve_layout
from saeglm.population.reach import Linked
from saeglm.population.sources import area_table, name_rows
from saeglm.prediction.simulator import Simulator, Sums
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import numeric_column

_STEP = 0.01
_BLOCK_CELLS = 1 << 20
# With a normal linear predictor of this variance, the expansion is off by up to 0.02 in a
# proportion and by 9% in a rate.
_LARGE_VARIANCE = 1.0


class MomentsPopulation:
    """An `aggregation.Population`."""

    size: str | None = None
    has_people = False

    def __init__(self, design: Design, moments: AreaMoments, by: object, linked: Linked) -> None:
        frame = area_table(moments.means)
        self.layout = resolve_layout(design, frame, by, linked)
        self.group_sizes = self.layout.group_sizes(design.problem.trials)
        order = "means alone" if moments.covariances is None else "second-order expansion"
        self.predictor = f"area moments ({order}), observed outcomes plus predictions for the rest"
        self._areas = areas = AreaRows.read(self.layout, frame)

        weight = areas.kept.trials * areas.kept.exposure
        size = areas.sizes(moments.units)
        self._rest = areas.unsurveyed(size, weight, f"Column {moments.units!r}")
        self._domains, self._domain = areas.domains(self._rest)
        self.sample = areas.sample(self._domains, self._domain)
        self.observed = areas.observed(self.sample)

        self._people, self._hidden = areas.by_group(size / areas.kept.exposure.mean()), None
        if moments.groups is not None:
            rest, surveyed = areas.by_group(self._rest), areas.by_group(areas.total(weight))
            self._hidden = replace(HiddenGroups.of(self.layout), rest=rest, surveyed=surveyed)
            self._numbers = self._hidden.read_numbers(moments.groups, areas.frame, areas.places)
            self.group_sizes[self.layout.area.first + self.layout.depth] = 0

        survey = design_columns(design, design.data)[design.order]
        names = moment_columns(design, survey)
        used, mean = list(names.values()), np.tile(survey[0], (len(size), 1))
        mean[:, used] = _read_means(areas.frame, list(names))
        # Take the sample out of the whole area's moments.
        deviation, rest = survey - mean[areas.area], np.where(self._rest > 0, self._rest, np.inf)
        shift = np.column_stack([areas.total(weight * d) for d in deviation.T]) / rest[:, None]
        self._mean, self._covariance = mean - shift, None
        if moments.covariances is not None and names:
            whole = _read_covariances(moments.covariances, areas, list(names), size)
            squares = -scatter(deviation, weight, areas.area, len(size))
            squares[np.ix_(range(len(size)), used, used)] += (
                divisor(design, size)[:, None, None] * whole
            )
            self._covariance = squares / rest[:, None, None] - shift[:, :, None] * shift[:, None]
        self._places = self.layout.with_slopes(areas.places, self._slopes(names))
        self._was_checked = False
        self._row_size = np.average(weight, weights=weight) / areas.kept.exposure.mean()

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        design, simulator = self.layout.design, replace(simulator, row_size=self._row_size)
        sums = Sums(simulator)
        sums.include(self._domains)
        each, ones = simulator.choices or (simulator,), np.ones(simulator.width)
        coefs = [np.vstack([design.problem.basis @ one.coef, ones]) for one in each]
        step = _STEP * (simulator.padded(simulator.residual[None]).mean() or 1.0)
        is_curved = self._covariance is not None and simulator.curve.degree > 1
        size = max(
            1, _BLOCK_CELLS // simulator.width // (len(coefs[0]) if simulator.choices else 1)
        )
        typical = np.zeros(len(self._rest))
        for start in range(0, len(self._rest), size):
            block = np.arange(start, min(start + size, len(self._rest)))
            moves = (
                step * self._directions(block, bool(simulator.choices))[: None if is_curved else 1]
            )
            tables = np.zeros((len(sums.tables), len(moves) * len(block), simulator.width))
            for cells in self._cells(block, moves):
                predictor = simulator.predictor(cells, np.arange(tables.shape[1]))
                simulator.indicator.add(list(tables), predictor)
            centre, *sides = np.split(tables, len(moves), axis=1)
            if self._covariance is not None and is_curved:
                spread = np.array(
                    [((v @ coefs) * coefs).sum(axis=1) for v in self._covariance[block]]
                )
                typical[block] = spread.mean(axis=2).max(axis=1)
                bend = (sum(sides) - len(sides) * centre) / step**2 / 2
                centre = (centre + bend * (1 if simulator.choices else spread[:, 0].clip(0))).clip(
                    0
                )
                if simulator.curve.bounds[1] == 1:
                    centre[0] = np.minimum(centre[0], self._rest[block, None])
            for table, part in zip(sums.tables, centre, strict=True):
                for row, values in zip(self._domain[block], part, strict=True):
                    table[row] += values
        if not self._was_checked:
            if simulator.curve.degree > 2:  # The expansion of a square is exact.
                self._check_spread(typical)
            if self._hidden is None:
                remedy = "AreaMoments(means, covariances, groups=...)"
                warn_of_few_groups(self.layout, simulator.draws.theta, self._people, remedy)
        self._was_checked = True
        return sums

    def _slopes(self, names: Mapping[str, int]) -> dict[str, np.ndarray]:
        """Each area's mean of the slopes' covariates, where that is all that it takes."""
        design, slopes = self.layout.design, {}
        for reach in self.layout.reaches:
            for grouping in reach.slopes:
                column, fault = names.get(str(grouping.covariate)), ""
                if column is None:
                    fault = "is not among the fixed terms"
                elif self._covariance is not None and design.curve.degree > 1:
                    spread = self._covariance[:, column, column].max()
                    fault = "varies within areas" * bool(spread > 1e-6 * np.var(grouping.values))
                if fault:
                    raise InputError(
                        f"AreaMoments cannot serve the slopes of {reach.term.label}, as "
                        f"{grouping.covariate!r} {fault}. Pass a Census, of people or of cells "
                        "(count=)."
                    )
                slopes[grouping.name] = self._mean[:, column]
        return slopes

    def _directions(self, block: np.ndarray, has_choices: bool) -> np.ndarray:
        """None, and then to either side: of the offset, or of each column of a root of V."""
        axes = np.eye(self._mean.shape[1])[-1:, None]
        if has_choices and self._covariance is not None:
            values, vectors = np.linalg.eigh(self._covariance[block])
            axes = (vectors * np.sqrt(values.clip(0))[:, None]).transpose(2, 0, 1)
        return np.concatenate([0 * axes[:1], -axes, axes])

    def _cells(self, block: np.ndarray, moves: np.ndarray) -> Iterable[Cells]:
        """For each move, a row for each area that far from the mean of its unsurveyed people."""
        design, rows = self.layout.design, np.tile(block, len(moves))
        exposure, mean = self._areas.kept.exposure.mean(), np.vstack(self._mean[block] + moves)
        offset = mean[:, -1] + np.log(exposure)
        multiplier = multipliers(self._rest[rows] / exposure, *np.ones((2, len(rows))))
        x, places = mean[:, :-1] @ design.problem.basis, self._places.take(rows)
        parts = x, offset, multiplier, places, np.arange(len(rows))
        if self._hidden is None:
            return [make_cells(*parts)]
        return self._hidden.split(*parts, self._numbers[rows])

    def _check_spread(self, variance: np.ndarray) -> None:
        wide = np.flatnonzero(variance > _LARGE_VARIANCE)
        if len(wide):
            warn(
                "The second-order expansion is rough where covariates vary this much within an "
                f"area: the linear predictor's variance is up to {variance.max():.1f}, and over "
                f"{_LARGE_VARIANCE:g} at "
                f"{name_rows(self._areas.frame[self.layout.columns].iloc[wide], 3)}. A table of "
                "cells, as Census(data, count=...), avoids it.",
                ApproximationWarning,
            )


def _read_means(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    _require(frame.columns, names, "means")
    return np.array([numeric_column(frame[name]) for name in names]).reshape(-1, len(frame)).T


def _require(columns: pd.Index, names: list[str], table: str) -> None:
    if absent := [name for name in names if name not in columns]:
        raise InputError(
            f"The {table} have no column {listing(absent)}. {suggestion(absent[0], columns)} They "
            f"must be those of the design's columns, {listing(names, 12)}; "
            "AreaMoments.from_census(fit, data) computes them."
        )


def _read_covariances(
    given: Any, areas: AreaRows, names: list[str], size: np.ndarray
) -> np.ndarray:
    """(A, q, q): the checked matrices, in the order of the areas."""
    keys = areas.frame[areas.layout.columns]
    codes, label, values = (_from_dict if isinstance(given, Mapping) else _from_frame)(
        given, list(keys.columns), names
    )
    area = CodeMatcher(keys, "the means", "the covariances").match(codes)[-1]
    cell = (area * len(names) + label)[wanted := (area >= 0) & (label >= 0)]
    counts = np.bincount(cell, minlength=len(keys) * len(names)).reshape(len(keys), -1)
    for fault, wrong in ("repeat", counts > 1), ("lack", (counts == 0) & (size[:, None] > 0)):
        if wrong.any():
            raise InputError(
                f"The covariances {fault} the row {names[wrong.nonzero()[1][0]]!r} of "
                f"{name_rows(keys[wrong.any(axis=1)])}. Give one matrix for each area."
            )
    stacked = np.zeros((counts.size, len(names)))
    stacked[cell] = values[wanted]
    matrices = stacked.reshape(len(keys), len(names), len(names))
    matrices[size <= 1] = np.nan_to_num(matrices[size <= 1])  # pandas gives NaN for one person.
    _check_matrices(matrices, keys)
    return matrices


def _from_frame(
    given: Any, keys: list[str], names: list[str]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Each stacked row's area codes, its position among `names` or -1, and its values."""
    frame = area_table(given)
    _require(frame.columns, [*names, *keys], "covariances")
    # A grouping may be a covariate too, and then its codes are those in the index.
    codes = frame.index.to_frame(index=False) if set(keys) <= set(frame.index.names) else frame
    candidates = [
        frame.index.get_level_values(-1),
        *(frame[name] for name in frame if name not in [*names, *keys]),
    ]
    labels = [pd.Index(names).get_indexer(pd.Index(c, dtype=object)) for c in candidates]
    label = max(labels, key=lambda found: int((found >= 0).sum()))
    values = [numeric_column(frame[name], allow_missing=True) for name in names]
    if len(names) == 1 and label.max() < 0:  # A lone variance needs no label.
        label = np.zeros_like(label)
    return codes[keys], label, np.transpose(values)


def _from_dict(
    given: Mapping[Any, Any], keys: list[str], names: list[str]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    blocks, codes = [], []
    for code, matrix in given.items():
        if isinstance(matrix, pd.DataFrame):
            _require(matrix.columns.intersection(matrix.index), names, "covariances")
            matrix = matrix.loc[names, names]
        codes.append(code if isinstance(code, tuple) else (code,))
        blocks.append(np.atleast_2d(matrix))
        is_numeric = blocks[-1].dtype.kind in "iuf"
        if blocks[-1].shape != (len(names),) * 2 or len(codes[-1]) != len(keys) or not is_numeric:
            raise InputError(
                f"The covariances must map each {'/'.join(keys)} to a {len(names)} by {len(names)} "
                f"matrix of numbers, for {listing(names, 12)}, but {code!r} has a "
                f"{type(matrix).__name__} of shape {np.shape(matrix)}."
            )
    frame = pd.DataFrame(codes, columns=keys, dtype=object)
    label = np.tile(np.arange(len(names)), len(blocks))
    return frame.loc[frame.index.repeat(len(names))], label, np.reshape(blocks, (-1, len(names)))


def _check_matrices(matrices: np.ndarray, keys: pd.DataFrame) -> None:
    def refuse(wrong: np.ndarray | np.bool_, fault: str) -> None:
        if wrong.any():
            raise InputError(
                f"The covariance matrix of {name_rows(keys[wrong])} {fault}. Give the covariances "
                "of the design's columns within each area, with all their digits."
            )

    refuse(~np.isfinite(matrices).all(axis=(1, 2)), "has missing or infinite values")
    variance = matrices.diagonal(axis1=1, axis2=2)
    refuse((variance < 0).any(axis=1), "has a negative variance")
    # On the scale of a typical area, rounding in a column that is constant in this one is harmless.
    sd = np.sqrt(variance + 1e-9 * variance.mean(axis=0) + 1e-150)
    scaled = matrices / sd[:, :, None] / sd[:, None]
    refuse((np.abs(scaled - scaled.transpose(0, 2, 1)) > 1e-6).any(axis=(1, 2)), "is not symmetric")
    refuse(np.linalg.eigvalsh(scaled)[:, 0] < -1e-3, "is not positive semi-definite")
