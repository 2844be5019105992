"""Small surveys on a square map, for the fits that are not one nested chain."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from saeglm import sae_glmm

EVERYTHING = "y ~ x | bym2(area) + rw1(year) + (1 + x | crew)"


def lattice(side):
    """The pairs of cells that share an edge."""
    cells = np.arange(side**2).reshape(side, side)
    ends = (cells[:, :-1], cells[:-1]), (cells[:, 1:], cells[1:])
    return pd.DataFrame({n: np.append(*e) for n, e in zip("ab", ends, strict=True)})


def adjacency(side):
    matrix = np.zeros((side**2, side**2))
    matrix[*lattice(side).to_numpy().T] = 1
    return matrix + matrix.T


def field(rng, side, share):
    """BYM2 effects with an sd of one."""
    links = adjacency(side)
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    root /= np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    smooth, rough = root @ rng.normal(size=side**2 - 1), rng.normal(size=side**2)
    return np.sqrt(share) * smooth + np.sqrt(1 - share) * rough


def survey(seed, family="gaussian", side=6, share=0.8, sd=0.6, size=12, others=1.0, level=0.0):
    """Samples of very unequal sizes, in all but the first two areas. Nobody was asked in 2003."""
    rng = np.random.default_rng(seed)
    sizes = 1 + rng.poisson(size * rng.exponential(size=side**2 - 2))
    area = np.arange(2, side**2).repeat(sizes)
    count = len(area)
    year, crew = rng.choice([0, 1, 2, 4, 5], count), rng.integers(8, size=count)
    x = rng.normal(size=count) + area // side / side
    walk, (own, slope) = rng.normal(0, 0.3, 6).cumsum(), rng.normal(0, 0.4, (2, 8))
    eta = level + 0.3 * x + sd * field(rng, side, share)[area]
    eta += others * (walk[year] + own[crew] + slope[crew] * x)
    outcomes = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
    }
    columns = {"area": area, "year": 2000 + year, "crew": crew, "x": x}
    return pd.DataFrame(columns | {"y": outcomes[family]()})


def fit_to(data, formula=EVERYTHING, family="gaussian", method="ml", side=6, **options):
    neighbours = lattice(side) if any(n in formula for n in ("bym2", "icar", "sar")) else None
    return sae_glmm(
        formula, data, family=family, method=method, neighbours=neighbours, seed=1, **options
    )


@cache
def fitted(method):
    return fit_to(survey(0), method=method)
