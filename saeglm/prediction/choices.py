"""A multinomial's expected counts in a population, with their variances. Private."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from saeglm.core.problem import Problem
from saeglm.engines.records import Draws
from saeglm.kernels.choices import add_choices
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks
from saeglm.population.cells import Cells
from saeglm.prediction.simulator import Simulator

_MOST_NODES = 512


def choice_simulator(
    problem: Problem, draws: Draws, group_sizes: np.ndarray, integrate: bool, key: int = 0
) -> Simulator:
    """The one whose tables are each category's expected count, and then each one's variance."""
    choices, parts = [], (np.hsplit(each, problem.predictors) for each in (draws.coef, draws.theta))
    for at, (coef, theta) in enumerate(zip(*parts, strict=True)):
        effects = partial(_effects, draws, at * len(problem.terms))
        own: Any = SimpleNamespace(coef=coef, theta=theta, effects=effects)
        one = Simulator.of(problem, problem.family.curve, own, group_sizes, integrate)
        choices.append(replace(one, key=int(np.random.default_rng([key, at]).integers(2**63))))
    counts: Any = _Counts(2 * (1 + len(choices)))
    return replace(choices[0], choices=tuple(choices), indicator=counts)


def _effects(draws: Draws, first: int, term: int, groups: np.ndarray) -> np.ndarray:
    return draws.effects(first + term, groups)


@dataclass(frozen=True)
class _Counts:
    """The part of an `Indicator` that the readers use."""

    tables: int

    def add(self, tables: Sequence[np.ndarray], predictor: Any) -> None:
        for domains, sums in choice_sums(predictor.simulator, predictor.cells):
            for table, part in zip(tables, sums, strict=True):
                table[predictor.rows[domains]] += part


def choice_sums(simulator: Simulator, cells: Cells) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For one block of runs after another: their domains, and the sums of `add_choices`."""
    # A row with no covariates has its groups' effects for its predictor.
    own, choices = np.arange(len(cells.domain)), simulator.choices
    blank = np.zeros((len(own), cells.x.shape[1])), np.zeros(len(own)), np.ones((len(own), 3))
    runs = Cells(*blank, own[:, None] + [0, 1], cells.places, own)
    coef, hidden = np.array([each.coef for each in choices]), cells.places.hidden
    variances = np.sum([each.sd[hidden] ** 2 for each in choices], axis=0)
    shared = simulator.group_sizes[hidden] @ variances / np.maximum(variances.sum(axis=0), 1e-300)
    for parts in zip(*(each.people(runs) for each in choices), strict=True):
        effect, sd = np.array([each.eta for each in parts]), np.array([each.sd for each in parts])
        domains, domain = np.unique(cells.domain[parts[0].domain], return_inverse=True)
        sums = np.zeros((simulator.indicator.tables, len(domains), simulator.width))
        rows = cells.x, cells.offset, cells.multiplier, cells.run_rows[parts[0].domain], domain
        work = partial(add_choices, *rows, coef, effect, sd, *_rule(sd.max(axis=(1, 2))), shared)
        run_tasks(partial(work, sums), range(0, simulator.width, WIDTH))
        yield domains, sums


def _rule(sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal scores, (nodes, J), and their weights, for independent effects."""
    counts = np.where(sd > 0, np.ceil(2 + 2 * sd + sd**2), 1)
    if counts.prod() <= _MOST_NODES:
        scores, weights = zip(*map(roots_hermitenorm, counts.astype(int)), strict=True)
        weight = reduce(np.multiply.outer, weights).ravel()
        return np.array(list(product(*scores))), weight / weight.sum()
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(len(sd), seed=0).random(_MOST_NODES // 2))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))  # Their first three moments are then exact.
    return np.vstack([half, -half]), np.full(_MOST_NODES, 1 / _MOST_NODES)
