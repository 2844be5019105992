"""Tables that let the nodes of a group's ancestors share its work. The symbols are `modes`'s.

Plain nested quadrature visits a row once for each combination of nodes above it. But what lies
below a group depends on its ancestors through one number, their summed effect a.

- The log-likelihood below a parent of leaves is a Chebyshev series in its a.
- A leaf with a wide effect is integrated on an even lattice in its own a. Another parent's a only
  tilts the normal density there, which makes the integral a polynomial in one exponential.
"""

from __future__ import annotations

from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import inline
from saeglm.kernels.lanes import Lanes, load, spread
from saeglm.kernels.modes import FIELDS, SPREAD, Area

# A table holds for an a within REACH of ORIGIN: a group's own a, or for a leaf its parent's.
ORIGIN, REACH, ENTRIES = range(FIELDS, FIELDS + 3)


@inline
def read_series(area: Area, g: int, size: int, shift: Lanes) -> Lanes:
    """The log-likelihood below a group whose a is `shift` from its origin, by Clenshaw's sum."""
    x, last, before = shift / load(area.state, (g, REACH)), spread(0.0), spread(0.0)
    for field in range(ENTRIES + size - 1, ENTRIES, -1):
        last, before = 2.0 * x * last + (load(area.state, (g, field)) - before), last
    return x * last + load(area.state, (g, ENTRIES)) - before


@inline
def read_lattice(
    area: Area, g: int, half: int, spacing: float, middle: Lanes, shift: Lanes
) -> Lanes:
    """A leaf's log integral. Its lattice has `half` points on each side of the e `middle`.

    The middle entry is the log of that point's mass, and the others are multiples of that mass.
    """
    pull, at = shift / load(area.sd, area.groups[g].level), ENTRIES + half
    up = exp(pull * spacing * load(area.state, (g, SPREAD)))
    down, upper, lower = 1.0 / up, spread(0.0), spread(0.0)
    for point in range(half, 0, -1):
        upper = upper * up + load(area.state, (g, at + point))
        lower = lower * down + load(area.state, (g, at - point))
    mass = 1.0 + upper * up + lower * down
    return load(area.state, (g, at)) + pull * (middle - 0.5 * pull) + log(mass)
