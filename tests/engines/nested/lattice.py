"""Brute force: integrate over the effects by the trapezoid rule on one long, fine lattice.

The integrands are smooth and vanish at both ends, so the rule is exact to rounding.
"""

import numpy as np
from scipy import special, stats

LATTICE = np.linspace(-60, 60, 2401)
_GAP = LATTICE[1] - LATTICE[0]
_ZERO = len(LATTICE) // 2


def row_log_density(problem, eta):
    """(n, K) for (n, K) predictors, with all constants."""
    y, trials, link = problem.y[:, None], problem.trials[:, None], problem.family.link
    if link == "log":
        return y * eta - np.exp(eta) - special.gammaln(y + 1)
    law = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[link]
    return np.log(special.comb(trials, y)) + y * law.logcdf(eta) + (trials - y) * law.logsf(eta)


def _spread(log_values, sd):
    """The logarithm of the convolution with a normal density."""
    peak, bell = log_values.max(), stats.norm.pdf(np.arange(-2400, 2401) * _GAP, 0, sd) * _GAP
    with np.errstate(divide="ignore"):
        return peak + np.log(np.convolve(np.exp(log_values - peak), bell, "valid"))


def _upward(problem, coef, sd):
    """Each group's log-likelihood given its own summed effect, and given its parent's."""
    tree, eta = problem.tree, problem.x @ coef + problem.offset
    own, passed = np.zeros((2, len(tree.parent), len(LATTICE)))
    np.add.at(own, tree.leaf, row_log_density(problem, eta[:, None] + LATTICE))
    sds = np.repeat(sd, tree.sizes)
    for group in reversed(range(len(own))):
        passed[group] = _spread(own[group], sds[group])
        if tree.parent[group] >= 0:
            own[tree.parent[group]] += passed[group]
    return own, passed


def log_likelihood(problem, coef, sd):
    return _upward(problem, coef, sd)[1][problem.tree.level(0), _ZERO].sum()


def effect_masses(problem, coef, sd):
    """(G, K): the posterior of each group's effect plus its ancestors', given the parameters."""
    (own, passed), tree = _upward(problem, coef, sd), problem.tree
    sds, log_mass = np.repeat(sd, tree.sizes), np.zeros_like(own)
    for group, parent in enumerate(tree.parent):
        if parent < 0:
            prior = stats.norm.logpdf(LATTICE, 0, sds[group])
        else:
            with np.errstate(invalid="ignore"):
                others = np.nan_to_num(log_mass[parent] - passed[group], nan=-np.inf)
            prior = _spread(others, sds[group])
        log_mass[group] = prior + own[group]
    return special.softmax(log_mass, axis=1)
