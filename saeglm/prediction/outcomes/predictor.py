"""From draws to indicators of a continuous outcome, in one pass over the population. Private."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse, special

from saeglm.core.indicators import DomainDraws, Sum
from saeglm.core.targets import Measure, Poverty, Relative
from saeglm.core.transforms import TRANSFORMS
from saeglm.core.way_back import WayBack
from saeglm.engines.records import Draws, PointRecord, Record
from saeglm.kernels import outcomes
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import row_blocks, run_tasks
from saeglm.population.bins import Binning
from saeglm.population.cells import PREDICTED
from saeglm.population.linking import combine
from saeglm.prediction.aggregation import Population, Rows, sorted_rows
from saeglm.prediction.effect_cache import RememberedDraws
from saeglm.prediction.outcomes.blocks import BLOCK_CELLS, Drawn
from saeglm.prediction.outcomes.demands import bounds_of, check_lines, is_smooth, line_columns
from saeglm.prediction.outcomes.simulated import runs_by_domain, simulate
from saeglm.prediction.outcomes.smooth import Score, expectations, medians
from saeglm.prediction.retransform import Retransformer
from saeglm.prediction.simulator import Simulator, check_table_size
from saeglm.prediction.total_noise import draw_totals


class OutcomePredictor:
    """A `domain_draws.Predict` whose rows are those of each target in turn.

    Attributes
    ----------
    rows : Rows
        Those of one target. The first call sets them.
    undefined : (Q, K) bool
        Where a target had no value in some draw. Its draws there are zero.
    """

    rows: Rows

    def __init__(
        self, population: Population, targets: Sequence[Sum | Measure], record: Record, seed: int
    ) -> None:
        self._population, self._targets, self._seed = population, targets, seed
        self._design, self._record = population.layout.design, record
        self._undo, self._columns = Retransformer(self._design, record), line_columns(targets)

    def __call__(self, draws: Draws, stream: int = 0, integrate: bool = False) -> DomainDraws:
        parts = [vars(part).values() for part in self.each(draws, stream, integrate)]
        return DomainDraws(*map(np.concatenate, zip(*parts, strict=True)))

    def each(self, draws: Draws, stream: int = 0, fixed: bool = False) -> list[DomainDraws]:
        """Each target's draws. With `fixed`, a point fit's transform stays at its estimate."""
        keys = np.random.default_rng([self._seed, stream]).integers(2**63, size=3)
        if self._design.problem.is_nested:  # Only these effects are worked out on demand.
            layout = self._population.layout
            draws = RememberedDraws(draws, layout.term.groupings[layout.link - 1].groups.stop)
        draws, way = self._undo(draws, int(keys[2]), fixed)
        if not hasattr(self, "rows"):
            self._gather(draws)
        check_table_size(len(self.rows.size), len(draws.coef), len(self._targets))
        simulator, y = self._simulator(draws, int(keys[0])), self._design.problem.y
        shape = np.zeros(simulator.count)
        if simulator.dispersion is not None:  # A gamma outcome is worked on the log scale.
            y, shape = np.log(y), 1 / simulator.dispersion
            way = WayBack(TRANSFORMS["log"], way.count)
        values = way.back(outcomes.knots(y.mean(), y.std())[:, None]).T.clip(-1e150, 1e150)
        back = outcomes.Back(np.ascontiguousarray(values), shape, y.mean(), y.std())
        drawn = Drawn(simulator, self._binning, way, back)
        noise = combine(self.rows.identity, int(keys[1]))
        smooth, others = iter(self._smooth(drawn, noise)), iter(self._simulated(drawn, noise))
        return [next(smooth if is_smooth(target) else others) for target in self._targets]

    def _simulator(self, draws: Draws, key: int) -> Simulator:
        design, sizes = self._design, self._population.group_sizes
        simulator = replace(
            Simulator.of(design.problem, design.curve, draws, sizes, False), key=key
        )
        if (own := simulator.dispersion) is not None:  # The sd of a gamma number's logarithm
            return replace(simulator, residual=np.sqrt(special.zeta(2, 1 / own)))
        return simulator

    def _gather(self, draws: Draws) -> None:
        problem, record = self._design.problem, self._record
        simulator = self._simulator(draws, 0)
        # A point fit's predictor takes the coefficients as known.
        coef = record.coef[None] if isinstance(record, PointRecord) else draws.coef
        self._binning = Binning(
            coef.mean(axis=0),
            np.asarray(np.linalg.qr((coef - coef.mean(axis=0)) / np.sqrt(len(coef)), "r")),
            np.append(problem.offset.mean(), problem.x.mean(axis=0)),
            float(np.median(simulator.residual)),
            len(self._columns),
        )
        sums = self._population.sums(replace(simulator, binning=self._binning))
        assert sums.domains is not None
        self.rows, self._parts = sorted_rows(sums.domains), sums.gathered.merged()
        # Sums over people need no households of one size.
        self._pooled = [replace(part, size=0 * part.size).merged() for part in self._parts]
        self._predicted = sums.domains.figures[sums.domains.find(self.rows.identity), PREDICTED]
        seen = self._population.observed
        seen = type(seen)(*(values[seen.members > 0] for values in seen))
        self._seen = seen.at(self.rows.identity)
        self.undefined = np.zeros((len(self._targets), len(self.rows.size)), dtype=bool)
        traits = [part.places.traits for part in self._parts]
        check_lines(self._targets, self._design.outcomes, traits, self._seen.traits)

    def _smooth(self, drawn: Drawn, keys: np.ndarray) -> list[DomainDraws]:
        targets = [target for target in self._targets if isinstance(target, Sum | Poverty)]
        if not targets:
            return []
        ones = np.ones(drawn.simulator.count)
        median = cache(lambda: medians(drawn, self._pooled, self._seen))

        def score(target: Sum | Poverty) -> Score:
            if isinstance(target, Sum):
                return Score(outcomes.MEAN, ones)
            if isinstance(line := target.line, str):
                return Score(target.power, self._columns.index(line))
            return Score(
                target.power, line.share * median() if isinstance(line, Relative) else line * ones
            )

        scores = list(map(score, targets))
        sums = expectations(drawn, self._pooled, scores, self.rows.identity)
        return [
            self._finished(target, scores[at].line, sums[:, at], keys)
            for at, target in enumerate(targets)
        ]

    def _finished(
        self, target: Sum | Poverty, line: int | np.ndarray, sums: np.ndarray, keys: np.ndarray
    ) -> DomainDraws:
        """Add the observed outcomes, and the noise of the others. The `sums` give their room."""
        design, (mean, variance), outcome = self._design, sums, np.empty_like(sums[0])
        low, high = bounds_of(target, design)
        floor = low if np.isfinite(low) else 0.0
        if isinstance(target, Poverty):
            noise = "successes" if not target.power else "shares" if high == 1 else "gamma"
        else:
            noise = "lognormal" if np.isfinite(low) else "normal"
            noise = design.curve.noise if design.has_curve else noise

        def finish(rows: slice) -> None:
            size, predicted = self.rows.size[rows, None], self._predicted[rows, None]
            domain, y, members, traits = self._seen.within(rows)
            adder = sparse.csc_array((members, (domain, np.arange(len(y)))), (len(size), len(y)))
            known = floor * predicted
            for some in row_blocks((len(y), mean.shape[1])):
                values = y[some, None]
                if isinstance(target, Poverty):
                    own = traits[some, line, None] if isinstance(line, int) else line
                    values = target.score(values, own if np.ptp(line) else own[..., :1])
                known = known + adder[:, some] @ values
            each = (mean[rows] / np.maximum(predicted, 1e-300)).clip(low, high)
            excess, spread = (each - floor) * predicted, variance[rows].clip(0)
            scale = target.scale(size) if isinstance(target, Sum) else size
            totals = draw_totals(noise, excess, spread, predicted, keys[rows])
            outcome[rows], mean[rows] = (totals + known) / scale, (excess + known) / scale
            variance[rows] = spread / scale**2

        run_tasks(finish, row_blocks(mean.shape))
        return DomainDraws(mean, variance, outcome, mean.mean(axis=1))

    def _simulated(self, drawn: Drawn, keys: np.ndarray) -> list[DomainDraws]:
        own = {at: t for at, t in enumerate(self._targets) if not isinstance(t, Sum | Poverty)}
        if not own:
            return []
        identity, simulator = self.rows.identity, drawn.simulator
        found = np.empty((len(own), len(identity), simulator.count))
        # A domain's runs are all held at once, so one with very many takes fewer draws at a time.
        most = np.diff(runs_by_domain(self._parts, np.sort(identity)).sum(axis=0)).max()
        step = WIDTH * max(1, 8 * BLOCK_CELLS // max(most, 1) // WIDTH)
        for first in range(0, simulator.count, step):
            some, part = slice(first, first + step), drawn
            if step < simulator.count:
                fewer = self._simulator(_Some(simulator.draws, some), simulator.key + first)
                part = drawn.with_draws(fewer, some)
            inputs = list(own.values()), identity, self._seen, combine(keys, first)
            simulate(part, self._parts, *inputs, found[..., some])
        undefined = ~np.isfinite(found).all(axis=2)
        self.undefined[list(own)] |= undefined
        found[undefined] = 0
        none = np.broadcast_to(0.0, found.shape[1:])
        return [DomainDraws(each, none, each, each.mean(axis=1)) for each in found]


@dataclass(frozen=True, eq=False)
class _Some:
    """Some of the `draws`."""

    draws: Draws
    chosen: slice

    @property
    def coef(self) -> np.ndarray:
        return self.draws.coef[self.chosen]

    @property
    def theta(self) -> np.ndarray:
        return self.draws.theta[self.chosen]

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        return self.draws.effects(term, groups)[:, self.chosen]
