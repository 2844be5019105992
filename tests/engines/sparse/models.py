"""Small problems built from arrays, and their effects' covariances by dense algebra."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from saeglm.core.families import find_family
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Nested, Tree
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.spatial import Bym2, Icar, Sar
from saeglm.core.terms.structured import Structured
from saeglm.core.terms.temporal import Autoregression, RandomWalk
from saeglm.formula.basis import orthonormalise


def term(structure=None, size=None, **codes):
    """A chain of these groupings. The top one is numbered from zero, and has `size` groups."""
    top, *lower = (np.asarray(each) for each in codes.values())
    start, parent, leaf = [0, size or top.max() + 1], [np.full(size or top.max() + 1, -1)], top
    for each in lower:
        pairs, inverse = np.unique(np.column_stack([leaf, each]), axis=0, return_inverse=True)
        parent.append(pairs[:, 0])
        leaf = start[-1] + inverse.ravel()
        start.append(start[-1] + len(pairs))
    tree = Tree(tuple(codes), np.array(start), np.concatenate(parent), leaf, np.ones(start[-1]))
    return Nested(tree) if structure is None else Structured(tree, structure)


def weighted(chain, weight):
    return replace(chain, tree=replace(chain.tree, weight=weight))


def problem(family, y, covariates, terms, link=None, trials=1.0, offset=0.0, weight=1.0):
    """With an intercept before the `covariates`."""
    design = np.column_stack([np.ones(len(y)), *covariates])
    x, basis = orthonormalise(design, [""] * design.shape[1])
    family = find_family(family, link) if isinstance(family, str) else family
    rows = (np.full(len(y), each, float) for each in (y, trials, offset, weight))
    return Problem(family, *rows, x, basis, tuple(terms))


def priors(model, prior=None, coef_sd=np.inf):
    sds = [each for each in model.parameters if each.kind == "sd"]
    variances = tuple(prior or each.prior or model.family.effect_prior for each in sds)
    return Priors(variances, model.basis.T @ model.basis / coef_sd**2, np.zeros(len(model.basis)))


def neighbours(pairs, size, weight=1.0):
    first, second = np.transpose(pairs)
    one_way = sparse.csr_array((np.full(len(first), weight), (first, second)), shape=(size, size))
    return one_way + one_way.T


# Twelve areas: a ring with chords, a pair, a path of three, and an island.
PAIRS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3), (1, 4), (6, 7), (8, 9), (9, 10)]
MAP = neighbours(PAIRS, 12, np.linspace(0.5, 2, len(PAIRS)))
KINDS = (
    *("independent", "bym2", "icar", "sar", "rw1", "rw2", "ar1", "series-rw1", "series-ar1"),
    *("slope", "slopes", "uncorrelated", "no-intercept"),
)


def structure(kind, covariates):
    """One with twelve groups. `covariates` is (n, 2)."""
    return {
        "independent": None,
        "bym2": Bym2(MAP),
        "icar": Icar(MAP),
        "sar": Sar(MAP),
        "rw1": RandomWalk(12),
        "rw2": RandomWalk(12, order=2),
        "ar1": Autoregression(12),
        "series-rw1": RandomWalk(4, 3),
        "series-ar1": Autoregression(4, 3),
        "slope": Slopes(covariates[:, :1], ("a",)),
        "slopes": Slopes(covariates, ("a", "b")),
        "uncorrelated": Slopes(covariates, ("a", "b"), is_correlated=False),
        "no-intercept": Slopes(covariates, ("a", "b"), has_intercept=False),
    }[kind]


def _scaled_inverse(precision):
    covariance = np.linalg.pinv(precision, 1e-10, hermitian=True)
    return covariance / np.exp(np.log(covariance.diagonal()).mean())


def top_covariance(own, size, theta):
    """That of the top groups' effects, and then of their slopes. A flat trend is left out."""
    if own is None:
        return theta[0] ** 2 * np.eye(size)
    if isinstance(own, Slopes):
        width = len(own.names) + own.has_intercept
        upper = np.zeros((width, width))
        if own.is_correlated:
            upper[np.triu_indices(width, 1)] = theta[width : width * (width + 1) // 2]
        each = (upper + upper.T + np.eye(width)) * np.outer(theta[:width], theta[:width])
        return np.kron(np.pad(each, (1 - own.has_intercept, 0)), np.eye(size))
    if isinstance(own, RandomWalk):
        differences = np.diff(np.eye(own.times), own.order, axis=0)
        unit = np.kron(np.eye(own.series), _scaled_inverse(differences.T @ differences))
    elif isinstance(own, Autoregression):
        unit = np.kron(np.eye(own.series), linalg.toeplitz(theta[1] ** np.arange(own.times)))
    elif isinstance(own, Sar):
        w = own.weights.toarray()
        root = np.linalg.inv(np.eye(size) - theta[1] * w / np.maximum(w.sum(axis=1), 1e-9)[:, None])
        unit = root @ root.T
    else:
        laplacian, unit = csgraph.laplacian(own.weights.toarray()), np.eye(size)
        label = csgraph.connected_components(own.weights)[1]
        for part in np.flatnonzero(np.bincount(label) > 1):
            at = np.ix_(label == part, label == part)
            unit[at] = _scaled_inverse(laplacian[at])
        if isinstance(own, Bym2):
            unit = theta[1] * unit + (1 - theta[1]) * np.eye(size)
    return theta[0] ** 2 * unit


def covariance(model, theta):
    """(G, G): that of all the effects."""
    parts = []
    for each, own in zip(model.terms, model.split(theta)[0], strict=True):
        tree, whole = each.tree, np.zeros((each.size, each.size))
        top = np.r_[tree.level(0), len(tree.parent) : each.size]
        whole[np.ix_(top, top)] = top_covariance(
            getattr(each, "structure", None), tree.sizes[0], own
        )
        lower = np.arange(tree.sizes[0], len(tree.parent))
        whole[lower, lower] = own[len(own) - tree.depth + 1 :].repeat(tree.sizes[1:]) ** 2
        parts.append(whole)
    return linalg.block_diag(*parts)


def indicators(model):
    """(n, G): from the effects to the rows."""
    return np.hstack([np.eye(g.size)[g.rows] * np.c_[g.values] for g in model.groupings])
