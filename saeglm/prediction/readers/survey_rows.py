"""The model's means at single rows, and over the survey's own rows. Private."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.families.multinomial import Multinomial
from saeglm.engines.records import Record
from saeglm.engines.registry import record_draws
from saeglm.formula.design import Design
from saeglm.io import as_frame
from saeglm.kernels.lanes import WIDTH
from saeglm.population import respondents
from saeglm.population.cells import PREDICTED, Domains, Observed, make_cells
from saeglm.population.linking import Layout
from saeglm.population.matching import Matcher, Seen, fitted_places, warn_of_islands
from saeglm.population.reach import Linked, check_linked, identify, link
from saeglm.population.respondents import Placement
from saeglm.prediction.choices import choice_simulator, choice_sums
from saeglm.prediction.shares import bands
from saeglm.prediction.simulator import Simulator, Sums
from saeglm.tables.columns import require_columns

_ROWS_AT_ONCE = 1 << 18


class SurveyPopulation:
    """An `aggregation.Population`: the model's mean over the sample, with no outcome noise."""

    size: str | None = None
    observed, has_people = Observed(), True

    def __init__(
        self, design: Design, by: object, linked: Linked, traits: tuple[str, ...] = ()
    ) -> None:
        self.layout = replace(Layout.of_survey(design).by(by), traits=traits)
        check_linked(self.layout.reaches, linked)
        problem, keys = design.problem, self.layout.keys
        require_columns(design.data, [*keys, *traits], "the survey")
        self.group_sizes = np.ones(len(problem.groupings))
        self.predictor = "no population, the model's mean of the sampled people"
        kept = respondents.fitted(self.layout)
        identity, amount = self.layout.domains(kept.places, kept.frame), kept.trials * kept.exposure
        self._domains, domain = Domains.of_rows(
            identity, kept.frame[list(keys)], {PREDICTED: amount}
        )
        self.sample = Placement(identity, self._domains.keys)

        multiplier = np.zeros((3, len(amount)))
        multiplier[0] = kept.trials
        if (weight := design.survey_weight) is not None:
            self.predictor += ", weighted"
            scale = self._domains.figures[:, PREDICTED] / np.bincount(domain, weight * amount)
            multiplier[0] *= weight * scale[domain]
        places = replace(kept.places, traits=self.layout.read_traits(kept.frame))
        self._cells = make_cells(problem.x, problem.offset, multiplier, places, domain)

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        sums = Sums(simulator)
        sums.add_cells(self._domains, self._cells, simulator)
        return sums


def predict_rows(
    design: Design, record: Record, data: Any = None, *, linked: Linked = None, fit_seed: int
) -> Any:
    """Each row's mean per trial, on the scale of the formula's left side; or its chances.

    Surveyed groups have their effects, and new ones are integrated over. A Bayesian fit averages
    over its draws, and any other uses its estimates. Without `data`, the rows are the survey's.
    """
    problem = design.problem
    if data is None:
        frame, position = design.data, design.order
        places = fitted_places(Layout.of_survey(design))
        x, offset = problem.x, problem.offset
    else:
        frame = as_frame(data, "exog")
        position = np.arange(len(frame))
        encoded = design.encode(frame, "exog")
        x, offset = encoded.x, encoded.offset
        reaches = tuple(identify(design, frame))
        if linked is not None or any(reach.depth for reach in reaches):
            reaches = link(reaches, frame, linked)
        layout = Layout(design, reaches)
        places = layout.with_slopes(Matcher(layout, "exog").locate(frame), encoded.slopes)
        if any(reach.is_map and reach.link for reach in reaches):
            warn_of_islands(Seen.of_rows(layout, frame, places).islands(layout)[0])

    draws, sizes = record_draws(problem, record, fit_seed), np.ones(len(problem.groupings))
    if isinstance(problem.family, Multinomial):
        own = np.arange(len(x))
        cells = make_cells(x, offset, np.ones((3, len(x))), places, own)
        columns = pd.Index(problem.family.categories, name=design.response.name)
        chances, simulator = (
            np.empty((len(x), len(columns))),
            choice_simulator(problem, draws, sizes, True),
        )
        for rows, sums in choice_sums(simulator, cells):
            chances[position[rows]] = sums[: len(columns), :, : simulator.count].mean(axis=2).T
        return pd.DataFrame(chances, frame.index, columns)
    simulator = Simulator.of(problem, problem.family.curve, draws, sizes, integrate=True)
    simulator = replace(simulator, scales=None)  # No residual sd moves a mean on this scale.
    categories = problem.family.categories
    each = bands(problem, simulator)[: len(categories)] if categories else [simulator]
    means, order = np.empty((len(each), len(frame))), np.argsort(places.top, kind="stable")
    for start in range(0, len(order), _ROWS_AT_ONCE):
        rows = order[start : start + _ROWS_AT_ONCE]
        own = np.arange(len(rows))
        cells = make_cells(x[rows], offset[rows], np.ones((3, len(rows))), places.take(rows), own)
        for mean, one in zip(means, each, strict=True):
            one.add(cells, own, *(tables := np.zeros((2, len(rows), WIDTH))))
            mean[position[rows]] = tables[0].sum(axis=1) / simulator.count
    if not categories:
        return pd.Series(means[0], frame.index, name=design.response.name)
    means[0] = 1 - means[0]
    return pd.DataFrame(means.T, frame.index, pd.Index(categories, name=design.response.name))
