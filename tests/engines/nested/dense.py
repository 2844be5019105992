"""Small random problems, and plain dense algebra on them with a column for every group."""

from dataclasses import replace

import numpy as np
from scipy import linalg, stats

from saeglm.core.families import find_family
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Nested, Tree

FAMILIES = {
    "logit": find_family("binomial", "logit"),
    "probit": find_family("binomial", "probit"),
    "cloglog": find_family("binomial", "cloglog"),
    "poisson": find_family("poisson", "log"),
    "gaussian": find_family("gaussian", "identity"),
}


def simulate(family="logit", sd=(0.8, 0.6), top=12, rows=6, seed=0, weighted=False):
    """Unbalanced nested data. Weights, if any, are whole numbers."""
    rng, family = np.random.default_rng(seed), FAMILIES[family]
    start, parent = [0, top], [np.full(top, -1)]
    for _ in sd[1:]:
        above = np.arange(start[-2], start[-1])
        parent.append(above.repeat(rng.integers(1, 5, len(above))))
        start.append(start[-1] + len(parent[-1]))
    leaves = np.arange(start[-2], start[-1])
    leaf = leaves.repeat(rng.integers(1, 2 * rows, len(leaves)))
    n, most = len(leaf), 3 if weighted else 2
    names = tuple("abcd"[: len(sd)])
    weight = rng.integers(1, most, start[-1]).astype(float)
    tree = Tree(names, np.array(start), np.concatenate(parent), leaf, weight)
    raw = np.column_stack([np.ones(n), rng.normal(size=n), rng.normal(size=start[-1])[leaf]])
    basis = linalg.inv(linalg.cholesky(raw.T @ raw / n))
    effect = rng.normal(size=start[-1]) * np.repeat(sd, tree.sizes)
    offset = rng.normal(0, 0.2, n)
    trials = rng.integers(1, 4, n) if family.name == "binomial" else np.ones(n)
    eta = raw @ [-0.2, 0.5, -0.3] + offset + effect[tree.row_groups].sum(axis=0)
    y = family.simulate(rng, eta, trials, np.array([1.3]))
    weight = rng.integers(1, most, n).astype(float)
    return Problem(
        family, y, trials.astype(float), offset, weight, raw @ basis, basis, (Nested(tree),)
    )


def replicate(problem):
    """Whole-number weights as repeated groups and rows; and the original of each new group."""
    tree, source, parent, start = problem.tree, [], [], [0]
    above = [(-1, -1)]
    for _ in range(tree.depth):
        for new, old in above:
            for child in np.flatnonzero(tree.parent == old):
                source += [child] * int(tree.weight[child])
                parent += [new] * int(tree.weight[child])
        above = [(new, source[new]) for new in range(start[-1], len(source))]
        start.append(len(source))
    leaf, rows = np.array(
        [
            (new, row)
            for new, old in above
            for row in np.flatnonzero(tree.leaf == old)
            for _ in range(int(problem.weight[row]))
        ]
    ).T.copy()
    tree = Tree(tree.names, np.array(start), np.array(parent), leaf, np.ones(len(source)))
    columns = {name: getattr(problem, name)[rows] for name in ("y", "trials", "offset", "x")}
    return replace(problem, terms=(Nested(tree),), weight=np.ones(len(rows)), **columns), np.array(
        source
    )


def indicators(tree):
    z = np.zeros((len(tree.leaf), len(tree.parent)))
    z[np.arange(len(tree.leaf)), tree.row_groups] = 1
    return z


def row_derivatives(problem, eta, residual_sd):
    """Scores and observed information, by the chain rule through the mean."""
    y, trials, link = problem.y, problem.trials, problem.family.link
    if link == "identity":
        return (y - eta) / residual_sd**2, np.full(len(y), residual_sd**-2.0)
    if link == "log":
        return y - np.exp(eta), np.exp(eta)
    law = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[link]
    yes, no, slope = law.cdf(eta), law.sf(eta), law.pdf(eta)
    bend = slope * {"logit": no - yes, "probit": -eta, "cloglog": 1 - np.exp(eta)}[link]
    first, second = y / yes - (trials - y) / no, y / yes**2 + (trials - y) / no**2
    return first * slope, second * slope**2 - first * bend


def mode(problem, sd, start=None, priors=None):
    """The joint mode of (coefficients, effects), and the inverse information there."""
    tree, p = problem.tree, problem.x.shape[1]
    design = np.hstack([problem.x, indicators(tree)])
    prior = np.diag(np.r_[np.zeros(p), np.repeat(np.asarray(sd[: tree.depth]) ** -2.0, tree.sizes)])
    shift = np.zeros(len(prior))
    if priors is not None:
        prior[:p, :p], shift[:p] = priors.coef_precision, priors.coef_shift
    point = np.zeros(len(prior)) if start is None else start
    for _ in range(200):
        score, information = row_derivatives(problem, design @ point + problem.offset, sd[-1])
        cov = linalg.inv(design.T @ (information[:, None] * design) + prior)
        step = cov @ (design.T @ score + shift - prior @ point)
        point = point + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-11:
            return point, cov
    raise AssertionError("The dense Newton iteration did not converge.")
