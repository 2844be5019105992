"""Replaces a design matrix by orthonormal columns, so that no engine meets its scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeglm.errors import ModelError, listing

# A column is redundant if its part outside the span of the earlier ones is this small a share of
# its spread (as in R), or of its size. Judging by size alone would refuse a calendar year cubed.
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-11
_BLOCK = 8192


def orthonormalise(x: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """``(x @ basis, basis)``, with `basis` upper triangular and columns of mean square one.

    Raises
    ------
    ModelError
        If some columns are combinations of earlier ones. The message names them.
    """
    count, width = x.shape
    if count < width:
        raise ModelError(
            f"The model has {width:,} coefficients but only {count:,} rows. Use fewer terms."
        )
    size = np.abs(x).max(axis=0)
    size[size == 0] = 1
    # Factorising block by block keeps the work in the cache.
    blocks = [np.linalg.qr(x[i : i + _BLOCK] / size, mode="r") for i in range(0, count, _BLOCK)]
    r = np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
    squares = (r**2).sum(axis=0)
    spread = np.sqrt(np.maximum(squares - count * (x.mean(axis=0) / size) ** 2, 0))
    least = np.maximum(_OF_SPREAD * spread, _OF_SIZE * np.sqrt(squares))
    if (np.abs(r.diagonal()) <= least).any():
        raise _collinear(x, r, least, names)
    r *= np.sign(r.diagonal())[:, None] / np.sqrt(count)
    basis = np.ascontiguousarray(np.triu(np.linalg.inv(r)) / size[:, None])
    return np.ascontiguousarray(x @ basis), basis


def _collinear(x: np.ndarray, r: np.ndarray, least: np.ndarray, names: Sequence[str]) -> ModelError:
    kept: list[int] = []
    span = np.empty((len(r), 0))
    faults = []
    for j, name in enumerate(names):
        rest = r[:, j] - span @ (span.T @ r[:, j])
        rest -= span @ (span.T @ rest)
        if np.linalg.norm(rest) > 1.01 * least[j]:
            kept.append(j)
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
        elif np.ptp(x[:, j]) == 0:
            faults.append(f"{name!r} is constant (always {x[0, j]:g})")
        elif len(faults) < 8:
            weights = np.abs(np.linalg.lstsq(r[:, kept], r[:, j])[0])
            partners = [
                names[k] for k, w in zip(kept, weights, strict=True) if w > 1e-5 * weights.max()
            ]
            faults.append(f"{name!r} is collinear with {listing(partners)}")
    redundant = len(names) - len(kept)
    return ModelError(
        f"The model has {redundant} redundant column{'s' * (redundant > 1)}: "
        f"{'; '.join(faults[:8])}. Remove the terms that repeat others, or merge sparse categories."
    )
