"""Moran's (1950) I of the areas' effects, and its distribution if they are independent.

Estimated effects are not exchangeable: small samples are shrunk more, and all are residuals from
one regression. So a replicate keeps the size of each area's residual, draws its sign afresh, and
is put through that regression again (a wild bootstrap).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeglm.errors import InputError
from saeglm.formula.maps import place_areas
from saeglm.io.maps import read_neighbours
from saeglm.kernels.blas import single_threaded_blas
from saeglm.results.checks.area_evidence import regression
from saeglm.results.checks.effect_modes import find_modes
from saeglm.results.checks.fitted_rows import FittedRows

_REPLICATES, _VALUES_IN_A_BLOCK = 1999, 2_000_000
_STREAM = 0x6D6F72  # Sets these random numbers apart from others that come from the fit's seed.
_FEWEST_LINKED = 4


@single_threaded_blas
def moran_test(
    rows: FittedRows, codes: pd.Series, effects: np.ndarray | None, neighbours: Any, seed: int
) -> pd.Series:
    """The Series behind ``fit.spatial_autocorrelation(neighbours)``.

    `codes` and `effects` are those of the top groups of `rows`. Without `effects`, they are
    estimated here as independent ones.
    """
    weights = _weights(neighbours, codes)
    between = float(rows.variances[0])
    modes = find_modes(rows, 1.0, 1 / between if between > 0 else np.inf)
    x, within, pull = regression(rows, modes)
    information, score = modes.messages[-1]
    # An effect is the variance between areas times its residual, over that residual's variance.
    retained = 1 / (1 + between * information)
    precision, score = information * retained, score * retained
    cov = np.linalg.pinv((x.T * precision) @ x + within, hermitian=True)
    moved = (x @ cov) * precision[:, None]
    if effects is None or not between > 0:
        effects = score - moved @ (score @ x + pull)
    else:
        effects = effects / between
    kept = 1 - np.einsum("ij,ij->i", moved, x)
    if kept.sum() < 1.5 or not np.ptp(effects) > 0:
        raise InputError(
            f"The covariates leave no differences between the areas of {codes.name!r}, so their "
            "effects have no pattern to test. Drop covariates that identify the areas."
        )
    sizes = (effects - effects.mean()) / np.sqrt(np.where(kept > 1e-8, kept, np.inf))
    values, axes = np.linalg.eigh(within)
    root = axes * np.sqrt(values.clip(min=0))

    rng, replicated = np.random.default_rng([seed, _STREAM]), []
    for block in np.array_split(range(_REPLICATES), _REPLICATES * len(x) // _VALUES_IN_A_BLOCK + 1):
        signed = sizes * (2 * rng.integers(2, size=(len(block), len(x))) - 1)
        error = signed @ x + rng.standard_normal((len(block), len(root))) @ root.T
        replicated.append(_moran(weights, signed - error @ moved.T))
    null, observed = np.concatenate(replicated), _moran(weights, effects[None])[0]
    p_value = (1 + (null >= observed - 1e-12).sum()) / (1 + len(null))
    figures = {"I": observed, "expected": null.mean(), "sd": null.std(), "p_value": p_value}
    return pd.Series(figures | {"areas": len(x)}, name=f"Moran's I of {codes.name}", dtype=float)


def _weights(neighbours: Any, codes: pd.Series) -> sparse.csr_array:
    """Between the sampled areas, with each row summing to one unless it has no neighbour there."""
    areas = place_areas(read_neighbours(neighbours, codes.name), codes)
    weights = areas.symmetric()[areas.rows][:, areas.rows]
    totals = weights.sum(axis=1)
    if (linked := int((totals > 0).sum())) < _FEWEST_LINKED:
        raise InputError(
            f"Moran's I needs {_FEWEST_LINKED} or more sampled areas that have a sampled "
            f"neighbour, and {codes.name!r} has {linked}. Give a map with wider neighbourhoods."
        )
    return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights


def _moran(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Of each row of `values`."""
    centred = (values - values.mean(axis=1, keepdims=True)).T
    cross, squares = (centred * (weights @ centred)).sum(axis=0), (centred**2).sum(axis=0)
    return len(centred) / weights.sum() * cross / np.maximum(squares, np.finfo(float).tiny)
