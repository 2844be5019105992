"""How a term describes its effects to the sparse engine: as multiples of normal latent vectors.

Whatever depends on the parameters is a `Monomial` of their working values, which compiled code can
evaluate with no knowledge of the term. A working value is the reported one, but that an sd is in
its `Parameter.unit`, that correlations are partial ones, and that `Slopes` may centre a covariate.
So each has a range of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Power(NamedTuple):
    """``v**plain * (1 - v)**minus * (1 + v)**plus``, for the term's `parameter` v."""

    parameter: int
    plain: float = 1
    minus: float = 0
    plus: float = 0


Monomial = tuple[Power, ...]  # The product of its powers. The empty one is 1.


class Loading(NamedTuple):
    """Each group of a term's `grouping` gains its latent value times `scale` and `value`."""

    grouping: int
    scale: Monomial
    value: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False)
class Block:
    """A latent vector, independent of the others: one value for each group, or one for them all.

    Attributes
    ----------
    precision : sequence of (matrix, Monomial), or None
        The sum of these products. None is the identity, and no terms at all is a flat prior.
    constraints : (c, size) sparse array or None
        Their product with the vector is zero. A precision with constraints has no parameters.
    weight : (size,) float or None
        For independent values: the products of their groups' survey weights, from the top down.
    """

    size: int
    loadings: Sequence[Loading]
    precision: Sequence[tuple[sparse.sparray, Monomial]] | None = None
    constraints: sparse.sparray | None = None
    weight: np.ndarray | None = None
