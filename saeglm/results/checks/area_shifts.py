"""Each area against what the rest predict for it, in a model of any terms.

Leaving an area out is the same as giving it a free shift, whose estimate is then its distance from
the prediction: that of its neighbours on a map or in time, and of all the other terms. The score
and the information of every such shift come from one sparse factor, as the posterior of an extra
effect that is too small to change anything else.

The first term's sd is integrated over, with a flat prior. The other parameters are the fit's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Tree
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.structured import Structured
from saeglm.engines.records import Record
from saeglm.engines.sparse.latent import Conditional, LatentModel
from saeglm.kernels.blas import single_threaded_blas
from saeglm.results.checks.area_evidence import evidence, readings
from saeglm.results.checks.fitted_rows import FittedRows, central
from saeglm.results.checks.outliers import (
    NEGLIGIBLE,
    Outliers,
    Verdict,
    mildest,
    mixed_score,
    unmasked,
)

# The extra effect's variance over that of the area's own data, and what is left of it as rounding.
_PROBE, _ROUNDING = 1e-5, 1e-7
# With more areas, no one of them bears on the sd, and the fit's own serves.
_MANY_AREAS, _FEWEST_AREAS = 200, 4
_MOST_STEPS, _SETTLED, _WIDEST_RISE = 20, 1e-3, 4.0
# A prior on the coefficients that only keeps separated data from having no mode.
_WEAK = 1e-4


@single_threaded_blas
def shifted_areas(problem: Problem, record: Record, rows: FittedRows) -> Outliers:
    """The verdicts on the top groups of `rows`."""
    probed = _Probed(problem, record, rows)
    read = [_Reading(probed, *reading) for reading in readings(rows)]
    return mildest([unmasked(each.predict, each.is_sampled.copy()) for each in read])


def drawn_predictor(problem: Problem, record: Record) -> np.ndarray:
    """(n,): one draw of a normal outcome's means, given which its residuals are independent."""
    if problem.has_tails:
        assert record.effect is not None
        return problem.predictor(record.coef[0, -1], record.effect[0, -1])
    model = LatentModel(problem.unweighted())
    found = model.given(model.working(central(record)[1]), model.expand())
    noise = np.random.default_rng(0).standard_normal(model.size)
    return found.predictor(found.mean + found.deviations(noise))


class _Probed:
    """The model with its extra effects, which are the last. `scale` is their sd in each area."""

    def __init__(self, problem: Problem, record: Record, rows: FittedRows) -> None:
        area = rows.groups[0]
        self.eta, count = rows.fixed + rows.effect, int(area.max()) + 1
        information = np.bincount(area, rows.working(self.eta)[0])
        self.unit = np.quantile(information[information > 0], 0.9) ** -0.5
        self.scale = np.sqrt(_PROBE / np.maximum(information, 1e-12 * information.max()))
        tree = Tree(("area",), np.array([0, count]), np.full(count, -1), area, np.ones(count))
        probe = Structured(tree, Slopes(self.scale[area, None], ("shift",), has_intercept=False))
        terms, width = (*problem.unweighted().terms, probe), problem.x.shape[1]
        weak = _WEAK * np.eye(width) * (not problem.family.is_normal)
        self.model = LatentModel(
            replace(problem.unweighted(), terms=terms), Priors((), weak, np.zeros(width))
        )
        own = np.concatenate(problem.split(central(record)[1])[0])
        self.point = self.model.working(np.concatenate([own, [1], rows.theta]))


class _Reading:
    """The likelihood as a normal one about its mode, with each row's raised to `power`."""

    def __init__(self, probed: _Probed, rows: FittedRows, power: np.ndarray | float) -> None:
        self._probed, eta = probed, probed.eta
        model, area, is_normal = probed.model, rows.groups[0], rows.family.is_normal
        # The model divides its sites by a residual variance.
        noise = np.prod(rows.theta**2) if is_normal else 1.0
        for _ in range(_MOST_STEPS):
            information, score = (power * part for part in rows.working(eta))
            self._sites = model.sites(eta, noise * score, noise * information)
            if is_normal:
                break
            found = model.given(probed.point, self._sites)
            if not np.isfinite(found.log_integral):
                break
            change = found.predictor(found.mean) - eta
            if np.abs(change).max() < _SETTLED:
                break
            eta = eta + change.clip(-1, 1)

        self._information = np.bincount(area, information)
        self.is_sampled = self._information > 0
        # For few events, the area's own data are put as `evidence` puts them, not as these sites.
        self._skew, self._widening = np.zeros((2, len(self._information)))
        if not is_normal:
            own = evidence(replace(rows, fixed=eta, groups=[area], variances=np.zeros(1)), power)
            with np.errstate(divide="ignore", invalid="ignore"):
                self._skew = own.tested - np.bincount(area, score) / self._information
                self._widening = own.variance - 1 / self._information

    def predict(self, used: np.ndarray) -> Verdict:
        """Every area against the `used` ones besides itself."""
        unknown, aside = np.full(len(used), np.nan), np.flatnonzero(self.is_sampled & ~used)
        first = np.arcsinh(self._probed.point[0] / self._probed.unit)
        # The standard deviation is unit * sinh(t), as in `outliers`.
        step = max(used.sum(), 1) ** -0.5
        grid = [self._at(start := max(first, step / 2), aside)]
        checked = np.isfinite(grid[0]).all(axis=0) & self.is_sampled
        if used.sum() < _FEWEST_AREAS or not checked.any():
            return Verdict(unknown, unknown, unknown)
        if used.sum() <= _MANY_AREAS:
            down = np.arange(start - step, 0, -step)
            for side in down, start + np.arange(step, _WIDEST_RISE, step):
                for t in side:
                    if not np.isfinite((latest := self._at(t, aside))[:, checked]).all():
                        break
                    grid.append(latest)
                    best = np.max([each[0] for each in grid], axis=0)
                    if (latest[0] < best - NEGLIGIBLE)[checked].all():
                        break
        log_mass, distance, variance = np.stack(grid, axis=1)[..., checked]
        mass = special.softmax(log_mass, axis=0)
        sd = np.sqrt(variance + self._widening[checked])
        z = mixed_score(mass, (distance + self._skew[checked]) / sd)
        pull = np.abs(distance[0] / variance[0]) / np.sqrt(self._information[checked])
        figures = np.tile(unknown, (3, 1))
        figures[:, checked] = (mass * distance).sum(axis=0), z, pull
        return Verdict(*figures)

    def _at(self, t: float, aside: np.ndarray) -> np.ndarray:
        """(3, m): the log posterior of `t` without each area, and its shift's mean and variance."""
        probed, count = self._probed, len(self._information)
        point = np.append(probed.unit * np.sinh(t), probed.point[1:])
        found = probed.model.given(point, self._sites)
        if not np.isfinite(found.log_integral):
            return np.full((3, count), np.nan)
        score = found.effects(found.mean)[-count:] / probed.scale
        information = (1 - found.effect_variances()[-count:]) / probed.scale**2
        log_mass = found.log_integral + np.log(np.cosh(t))
        if aside.size:  # Their shifts are free, and are integrated out.
            shared = self._shared(found, aside)
            cov = np.linalg.pinv(shared[:, aside], hermitian=True)
            shift = cov @ score[aside]
            log_mass += (shift @ score[aside] + np.linalg.slogdet(cov)[1]) / 2
            score = score - shift @ shared
            information = information - (cov @ shared * shared).sum(axis=0)
        information[information * probed.scale**2 < _PROBE * _ROUNDING] = np.nan
        freed = (score**2 / information - np.log(information)) / 2
        figures = np.array([log_mass + freed, score / information, 1 / information])
        if aside.size:
            figures[:, aside] = np.full(aside.size, log_mass), shift, cov.diagonal()
        return figures

    def _shared(self, found: Conditional, areas: np.ndarray) -> np.ndarray:
        """(len(areas), m): those rows of the information matrix of all the shifts."""
        scale, count = self._probed.scale, len(self._information)
        probes = found.effect_matrix[-count:]
        shared = -(probes @ found.solve(probes[areas].toarray()).T).T
        shared[np.arange(len(areas)), areas] += 1
        return shared / np.outer(scale[areas], scale)
