"""Reduces a census to each area's means and covariances of the design's columns. Private."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, check_choice
from saeglm.formula.design import Design
from saeglm.population.cells import PREDICTED, Domains
from saeglm.population.linking import Layout, combine
from saeglm.population.reach import identify
from saeglm.population.sources import Source, read_amounts, uniform_codes
from saeglm.tables.codes import hash_codes
from saeglm.tables.keys import number_keys

INTERCEPT, OFFSET = "Intercept", "offset"


def design_columns(design: Design, frame: pd.DataFrame) -> np.ndarray:
    """(rows, p + 1): the design matrix on the user's scale, and then the offset bar exposure."""
    return np.column_stack(design.encoder.encode(frame))


def moment_columns(design: Design, survey: np.ndarray) -> dict[str, int]:
    """The names and positions of the `design_columns` that vary, given those of the survey."""
    columns = {name: i for i, name in enumerate(design.coef_names) if name != INTERCEPT}
    return columns | ({OFFSET: len(design.coef_names)} if survey[:, -1].any() else {})


def divisor(design: Design, size: np.ndarray) -> np.ndarray:
    """What turns sums of squares into covariances: N - 1, as in pandas, or N for an exposure."""
    return np.maximum(size - 1, 0) if design.exposure is None else size


def scatter(deviation: np.ndarray, weight: np.ndarray, area: np.ndarray, count: int) -> np.ndarray:
    """(count, q, q): weighted sums of the outer products of rows, by area. Area -1 is left out."""
    order = np.argsort(area, kind="stable")
    scaled = (deviation * np.sqrt(weight)[:, None])[order]
    bounds = area[order].searchsorted(np.arange(count + 1))
    return np.array([scaled[start:stop].T @ scaled[start:stop] for start, stop in pairwise(bounds)])


def census_moments(
    design: Design, data: Any, count: str | None, by: str | None
) -> tuple[pd.DataFrame, pd.DataFrame | None, str]:
    """The arguments of `AreaMoments`, from one pass over a census."""
    source = Source(data)
    tops = [reach.columns(1) for reach in identify(design, source.header) if reach.depth]
    keys = [name for top in tops for name in top] or Layout.of_survey(design).area.columns(1)
    if by is not None:
        survey_layout = Layout.of_survey(design)
        check_choice("by", by, [name for reach in survey_layout.reaches for name in reach.names])
        keys += survey_layout.by(by).keys
    keys = list(dict.fromkeys(keys))
    trials = [name for name in design.trials_columns if name in source.header.columns]
    columns = [*keys, *design.population_columns, *trials, *([count] if count else [])]
    survey = design_columns(design, design.data)
    # Sums of squares are taken about the survey's mean, so that large means cost no digits.
    origin, width = survey.mean(axis=0), survey.shape[1]
    areas, sums = None, np.zeros((0, width + 1, width + 1))
    for chunk in source.chunks(columns, width):
        weight = read_amounts(chunk, count, keys) * design.read_trials(chunk)
        weight = weight * read_amounts(chunk, design.options["exposure"], keys)
        chunk, weight = chunk[weight > 0], weight[weight > 0]
        if not len(chunk):
            continue
        identity = np.zeros(len(chunk), dtype=np.uint64)
        for name in keys:
            identity = combine(identity, hash_codes(chunk[name]))
        here, area = Domains.of_rows(identity, chunk[keys], {PREDICTED: weight})
        areas, rows = (here, np.arange(len(here.keys))) if areas is None else areas.joined(here)
        sums = np.pad(sums, ((0, len(areas.keys) - len(sums)), (0, 0), (0, 0)))
        deviation = np.column_stack([design_columns(design, chunk) - origin, np.ones(len(chunk))])
        sums[rows] += scatter(deviation, weight, area, len(rows))
    if areas is None:
        raise InputError("The population has no rows. Check the file, and any filter.")

    order = number_keys(areas.keys, keys)[0].argsort()
    names = moment_columns(design, survey)
    used, sums, size = list(names.values()), sums[order], areas.figures[order, PREDICTED]
    shift = sums[:, used, -1] / size[:, None]
    squares = sums[:, used][:, :, used] - size[:, None, None] * shift[:, :, None] * shift[:, None]
    # Rounding must not leave a column that is constant in an area with a negative variance.
    varies = squares.diagonal(axis1=1, axis2=2) > 1e-12 * sums[:, used, used]
    squares *= varies[:, :, None] & varies[:, None]
    covariance = squares / np.maximum(divisor(design, size), 1e-300)[:, None, None]

    units = "N"
    while units in names or units in keys:
        units += "_"
    labels = uniform_codes(areas.keys).iloc[order].reset_index(drop=True)
    means = labels.assign(**{units: size}).join(
        pd.DataFrame(origin[used] + shift, columns=list(names)).drop(columns=keys, errors="ignore")
    )
    if not names:
        return means, None, units
    repeated = [labels[name].repeat(len(names)) for name in keys]
    index = pd.MultiIndex.from_arrays([*repeated, list(names) * len(labels)])
    return means, pd.DataFrame(covariance.reshape(-1, len(names)), index, list(names)), units
