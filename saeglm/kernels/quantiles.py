"""A group's effect as a polynomial Q in a standard normal number v. See `modes` for the symbols.

Q(v) has the log density f if ``r(v) = f(Q(v)) + log Q'(v) + v**2 / 2`` is constant. Newton's method
for that moves Q by Q' d, where d solves Stein's equation ``d' - v d = constant - r``. For a
polynomial r the solution is a polynomial too, since ``He_n' - v He_n = -He_(n+1)``.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from saeglm.kernels.effects import conditional_log_density
from saeglm.kernels.elementary import log
from saeglm.kernels.jit import bare_kernel, inline
from saeglm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    polynomial,
    spread,
    store,
    where,
)
from saeglm.kernels.modes import SPREAD, Model, open_area
from saeglm.kernels.quadrature import Rule, centre, prepare_households
from saeglm.kernels.random import mix, normals

# Q's coefficients, the nodes in v, and where v is cut off: once in a hundred million draws.
ORDER, NODES, _FARTHEST = 6, 9, 5.7
_MOST_STEPS, _SHORT_STEP, _LEAST_SLOPE = 12, 0.15, 0.25

_V = np.array([-4.5, -3.6, -2.5, -1.25, 0.0, 1.25, 2.5, 3.6, 4.5])
# An error among the common values of v is in most draws, so it counts for more.
_STRESS = np.diag(1.3 + 13 * np.exp(-(_V**2) / 4))
_VALUES = np.vander(_V, ORDER, increasing=True)
_SLOPES = _VALUES @ np.diag(np.arange(1.0, ORDER), 1)
_STEIN = hermevander(_V, NODES - 2) @ np.linalg.inv(hermevander(_V, NODES - 1))[1:]
_FIT = np.linalg.pinv(_STRESS @ _VALUES) @ _STRESS
_LEFT_OVER = _STRESS - _STRESS @ _VALUES @ _FIT


@bare_kernel
def find_quantiles(
    model: Model,
    tops: np.ndarray,
    theta: np.ndarray,
    rule: Rule,
    eta: np.ndarray,
    state: np.ndarray,
    tolerance: float,
    groups: np.ndarray,
    starts: np.ndarray,
    above: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find Q for the own effects of ``groups[starts[k]:starts[k + 1]]``, which lie in ``tops[k]``.

    `above` (groups, vectors) is each parent's summed effect. `out` (groups, ORDER + 1, vectors)
    receives Q's coefficients, and then its largest error. `room` is (4, NODES, WIDTH).
    """
    q, slopes, excess, steps = room[0], room[1], room[2], room[3]
    for k in range(len(tops)):
        for block in range(len(theta)):
            area = open_area(model, tops[k], theta[block], eta, state, tolerance)
            if len(rule.nodes) > 1:
                prepare_households(area, rule)
            first, unit = block * WIDTH, load(theta, (block, model.x.shape[1]))
            for i in range(starts[k], starts[k + 1]):
                g, a = groups[i] - model.bounds[tops[k], 0], load(above, (i, first)) * unit
                for n in range(ORDER):
                    store(q, n, 1.0 if n == 1 else 0.0)
                for _ in range(_MOST_STEPS):
                    for j in range(NODES):
                        store(slopes, j, maximum(_dot(_SLOPES, j, q), 0.05))
                        value = conditional_log_density(area, rule, g, a, _dot(_VALUES, j, q))
                        store(excess, j, value + log(load(slopes, j)) + 0.5 * _V[j] * _V[j])
                    length = error = spread(0.0)
                    for j in range(NODES):
                        store(steps, j, load(slopes, j) * _dot(_STEIN, j, excess))
                        length = maximum(abs(load(steps, j)), length)
                    for n in range(ORDER):
                        store(q, n, load(q, n) + _dot(_FIT, n, steps) / maximum(length, 1.0))
                    if not any_lane(length > _SHORT_STEP):
                        break
                for j in range(NODES):
                    error = maximum(abs(_dot(_LEFT_OVER, j, steps)), error)
                    # Where Q is nearly flat, a short step does not show that it is right.
                    error = where(load(slopes, j) < _LEAST_SLOPE * load(q, 1), 1e3, error)
                store(q, ORDER, error + 0.25 * length * length)
                s = load(area.sd, area.groups[g].level) / unit
                for n in range(ORDER + 1):
                    store(out, (i, n, first), s * load(state, (g, SPREAD)) * load(q, n))
                store(out, (i, 0, first), load(out, (i, 0, first)) + s * centre(area, g, a))


@bare_kernel
def draw_quantiles(
    coefficients: np.ndarray,
    terms: np.ndarray,
    powers: np.ndarray,
    ranges: np.ndarray,
    groups: np.ndarray,
    rows: np.ndarray,
    parents: np.ndarray,
    seed: int,
    out: np.ndarray,
) -> None:
    """Write to ``out[rows]`` each group's Q(v), plus ``out[parents]`` if it has a parent.

    Q's coefficients are `coefficients` (groups, ORDER, F) times `terms` (blocks, F, WIDTH) times
    falling `powers` (F,) of t, the parent's draw mapped to [-1, 1] by `ranges` (middle, half).
    """
    for i in range(len(groups)):
        key, c = mix(seed, groups[i]), coefficients[i]
        for block in range(len(terms)):
            above = load(out, (parents[i], block * WIDTH)) if parents[i] >= 0 else spread(0.0)
            t, normal = (above - ranges[i, 0]) * (1.0 / ranges[i, 1]), normals(key, block * WIDTH)
            v, own = minimum(maximum(normal, -_FARTHEST), _FARTHEST), spread(0.0)
            for f in range(len(powers)):
                if f and powers[f] < powers[f - 1]:
                    own *= t
                value = polynomial(v, (c[0, f], c[1, f], c[2, f], c[3, f], c[4, f], c[5, f]))
                own += value * load(terms, (block, f))
            store(out, (rows[i], block * WIDTH), above + own)


@inline
def _dot(matrix: np.ndarray, row: int, vector: np.ndarray) -> Lanes:
    result = spread(0.0)
    for column in range(matrix.shape[1]):
        result += matrix[row, column] * load(vector, column)
    return result
