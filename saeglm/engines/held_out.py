"""What a fit to some rows predicts for units of the other rows, each unit on its own.

Given the variances, the coefficients and effects are normal: exactly so for a normal outcome and
for new groups, and by Laplace's approximation otherwise. New groups of the last grouping, the
leaves, are integrated out by adaptive quadrature. All else that a unit reads is a `root` times
standard normal z, which is integrated out by importance sampling. For a normal outcome one node
and one draw are exact.

Shapes use J for predictors, M for draws or nodes, U for units and n for a unit's rows.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse, special

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.subsets import take
from saeglm.engines.records import Record
from saeglm.engines.sparse.latent import Conditional
from saeglm.engines.sparse.layout import smallest_groups
from saeglm.engines.sparse.likelihood import Likelihood
from saeglm.errors import ModelError

# A posterior is halved this many times. Its parts share the draws, and each simulates surveys.
_HALVINGS, _DRAWS, _SURVEYS = 4, 256, 50
_MOST_SHARE = 0.5  # A density that owes more than this to one draw is rough.
_NODES, _MOST_STEPS, _ROWS_AT_ONCE, _VALUES_AT_ONCE = 11, 40, 2000, 4_000_000


def predict(
    known: Problem,
    priors: Priors | None,
    record: Record,
    unknown: Problem,
    unit: np.ndarray,
    back: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By `unit`: the log density, simulated totals on the scale `back`, and if the first is rough.

    The `record` is the fit to `known`. The weights of `unknown` are powers for its rows' densities.
    """
    likelihood, parts = Likelihood(known.joint, priors), _parts(record)
    size, order = np.bincount(unit), np.argsort(unit, kind="stable")
    start, by_size = size.cumsum() - size, np.argsort(size)
    # Units of much the same size go together, and are padded with rows of no weight.
    batch = size[by_size].cumsum() // _ROWS_AT_ONCE + np.log2(size[by_size]).astype(int)
    batches = []
    for units in np.split(by_size, np.flatnonzero(np.diff(batch)) + 1):
        place, last = np.arange(size[units].max()), size[units, None] - 1
        rows = order[start[units, None] + np.minimum(place, last)]
        batches.append(_Units(known, take(unknown, rows), place <= last))
    ratios, totals = [], []
    for coef, theta in parts:
        point, model = likelihood.model.working(theta), likelihood.model
        here = likelihood.expand(point, None if known.family.is_normal else coef)
        if here is None or not np.isfinite((found := model.given(point, here.sites)).log_integral):
            raise ModelError("The effects have no mode that can be computed. Simplify the model.")
        likelihood.eta = here.eta
        mean = found.mean if known.family.is_normal else model.given(point, here.tilted, coef).mean
        for each in batches:
            each.move(found, mean, theta)
        ratios.append(np.hstack([each.ratios(_DRAWS // len(parts), rng) for each in batches]))
        for _ in range(2**_HALVINGS // len(parts)):
            totals.append(np.vstack([each.totals(back, rng) for each in batches]))
    ratio, rank = np.vstack(ratios)[:, np.argsort(by_size)], np.argsort(by_size)
    is_rough = special.softmax(ratio, axis=0).max(axis=0) > _MOST_SHARE
    density = special.logsumexp(ratio, axis=0) - np.log(len(ratio))
    return density, np.hstack(totals)[rank], is_rough & (not known.family.is_normal)


def _parts(record: Record) -> list[tuple[np.ndarray, np.ndarray]]:
    """The estimates; or the means of equal parts of the posterior, halved by each theta in turn."""
    coef, theta = (each.reshape(-1, each.shape[-1]) for each in (record.coef, record.theta))
    parts = [np.arange(len(theta))]
    for turn in range(min(_HALVINGS, int(np.log2(len(theta))))):
        key = theta[:, turn % theta.shape[1]]
        parts = [half for own in parts for half in np.array_split(own[key[own].argsort()], 2)]
    return [(coef[own].mean(axis=0), theta[own].mean(axis=0)) for own in parts]


class _Units:
    """The (U, n) `rows` of some units. `move` gives them their distribution."""

    def __init__(self, known: Problem, rows: Problem, is_real: np.ndarray) -> None:
        self.rows, self.power = rows, rows.weight * is_real
        term, count = smallest_groups(known.unweighted()), len(is_real)
        self.leaves, self.is_new = None, np.zeros_like(is_real)
        leaf, first, columns = np.zeros(is_real.shape, int), 0, []
        for number, (own, old) in enumerate(zip(rows.terms, known.terms, strict=True)):
            for level, (each, seen) in enumerate(zip(own.groupings, old.groupings, strict=True)):
                value = np.broadcast_to(each.values, leaf.shape)
                if number == term and level == old.blocks[-1].loadings[0].grouping:
                    self.leaves, leaf = (number, level), each.rows
                    self.is_new = ~np.isin(leaf, seen.rows) & (rows.predictors == 1)
                    group = np.where(self.is_new, 0, first + each.first + each.rows)
                    columns.append((group, value * ~self.is_new))
                else:
                    columns.append((first + each.first + each.rows, value))
            first += own.size
        # Every predictor has its run of the effects, and after all those, of the coefficients.
        width, runs = rows.x.shape[-1], np.arange(rows.predictors)[:, None, None]
        ids = [group + runs * first for group, _ in columns]
        ids += [0 * leaf + runs * width + len(runs) * first + j for j in range(width)]
        values = [*(value for _, value in columns), *np.moveaxis(rows.x, -1, 0)]
        end, unit = len(runs) * (first + width), np.arange(count)[:, None]
        keys, key = np.unique(np.array(ids) + unit * end, return_inverse=True)
        slot = np.arange(len(keys)) - np.searchsorted(keys, keys // end * end)
        self.wanted, at = np.unique(keys % end, return_inverse=True)
        self.reads = np.zeros((count, slot.max() + 1), int)
        self.reads[keys // end, slot] = at
        self.design = np.zeros((len(runs), *leaf.shape, slot.max() + 1))
        for own_slot, value in zip(slot[key].reshape(np.shape(ids)), values, strict=True):
            self.design[runs, unit, np.arange(is_real.shape[1]), own_slot] += value
        self.leaf = np.unique(leaf + unit * (leaf.max() + 1), return_inverse=True)[1].ravel()
        self.members = sparse.csr_array((np.ones(leaf.size), (self.leaf, np.arange(leaf.size))))
        self.share = 1 / self._pooled(np.ones(leaf.shape))

    def move(self, found: Conditional, mean: np.ndarray, theta: np.ndarray) -> None:
        """To the parameters `theta`, at which the latent vector has this `mean`."""
        size, width = found.model.size, len(found.model.origin)
        loadings = [found.effect_matrix, sparse.eye_array(width, size, k=size - width)]
        wanted = sparse.csr_array(sparse.vstack(loadings))[self.wanted]
        step = max(_VALUES_AT_ONCE // size, 1)
        blocks = (wanted[at : at + step].toarray() for at in range(0, len(self.wanted), step))
        cov = np.hstack([wanted @ found.solve(block, as_drawn=True).T for block in blocks])
        variances, axes = np.linalg.eigh(cov[self.reads[:, None], self.reads[..., None]])
        self.root = self.design @ (axes * np.sqrt(variances.clip(min=0))[:, None])
        centre = np.append(found.effects(mean), found.coef(mean))[self.wanted[self.reads]]
        self.centre = (self.design @ centre[..., None])[:, None, ..., 0] + self.rows.offset
        problem = found.model.problem
        of_terms, self.theta = problem.split(theta)
        self.sd = 0.0 * self.is_new
        if self.leaves:
            term, level = self.leaves
            self.sd += self.is_new * problem.terms[term].unseen(of_terms[term][None])[0, level]

    def ratios(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(M, U): the logs of weights whose mean is the joint density of a unit's rows."""
        is_normal, sd, root = self.rows.family.is_normal, self.sd, self.root
        nodes, mass = special.roots_hermitenorm(_NODES if sd.any() and not is_normal else 1)
        mass, eta, spread = mass / mass.sum(), self.centre, 0 * sd
        # Normal sites, averaged over each leaf's effect, which puts z at its mean and not its mode.
        for _ in range(_MOST_STEPS):
            score, information = self._sites(eta + sd * spread * nodes[:, None, None], mass)
            own = information[0, 0]
            shift = score + np.einsum("jkun,kun->jun", information, (eta - self.centre)[:, 0])
            spread = (1 + sd**2 * self._pooled(own)) ** -0.5
            pulls = np.einsum("jkun,kunr->rjun", information, root)
            both = np.concatenate([shift[None], pulls])
            both -= own * (sd * spread) ** 2 * self._pooled(both)
            both = (both.transpose(1, 2, 0, 3) @ root).sum(axis=0)
            precision = both[:, 1:] + np.eye(len(pulls))
            z = np.linalg.solve(precision, both[:, 0, :, None])[None, ..., 0]
            moved = self._along(z)
            change = moved + (sd * spread) ** 2 * self._pooled(shift[0] - own * moved[0])
            change += self.centre - eta
            if is_normal or np.abs(change).max() < 0.01:
                break
            eta = eta + change.clip(-1, 1)

        noise = rng.standard_normal((draws // 2, *z.shape[1:]))
        noise, lower = (
            0 * z if is_normal else np.vstack([noise, -noise]),
            np.linalg.cholesky(precision),
        )
        z = z + np.linalg.solve(lower.swapaxes(1, 2), noise.transpose(1, 2, 0)).transpose(2, 0, 1)
        moved, total = self._along(z), -np.inf
        middle = sd * spread**2 * self._pooled(shift[0] - own * moved[0])
        for node, weight in zip(nodes, mass, strict=True):
            effect = middle + spread * node
            value = self._pooled(self._log(self.centre + moved + sd * effect))
            total = np.logaddexp(total, value + np.log(weight * spread) + (node**2 - effect**2) / 2)
        ratio = (total * self.share).sum(axis=-1) + (noise**2 - z**2).sum(axis=-1) / 2
        return ratio - np.linalg.slogdet(lower)[1]

    def totals(self, back: Callable, rng: np.random.Generator) -> np.ndarray:
        """(U, surveys, outcomes): weighted totals in simulated surveys."""
        eta = self.centre + self._along(rng.standard_normal((_SURVEYS, *self.reads.shape)))
        leaves = rng.standard_normal((_SURVEYS, self.members.shape[0]))[:, self.leaf]
        eta += self.sd * leaves.reshape(eta.shape[1:])
        y = back(self.rows.family.simulate(rng, self._own(eta), self.rows.trials, self.theta))
        return np.einsum("un,munk->umk", self.power, y.reshape(*eta.shape[1:], -1))

    def _along(self, z: np.ndarray) -> np.ndarray:
        """(J, M, U, n), from (M, U, r)."""
        return np.moveaxis(self.root @ z.transpose(1, 2, 0), -1, 1)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        """In each row, the sum over its leaf."""
        sums = self.members @ values.reshape(-1, len(self.leaf)).T
        return sums[self.leaf].T.reshape(values.shape)

    def _own(self, eta: np.ndarray) -> np.ndarray:
        return eta[0] if self.rows.family.prefixes == ("",) else eta

    def _log(self, eta: np.ndarray) -> np.ndarray:
        rows = self.rows
        y = rows.y if rows.counts is None else rows.counts
        return self.power * rows.family.log_density(y, rows.trials, self._own(eta), self.theta)

    def _sites(self, eta: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (J, U, n) score and (J, J, U, n) information by differences, averaged over M."""
        step = self.rows.family.unit(self.theta) * (1 if self.rows.family.is_normal else 1e-3)
        moves = [axis[:, None, None, None] * step for axis in np.eye(len(eta))]

        def at(move: Any) -> np.ndarray:
            return np.tensordot(mass, self._log(eta + move), 1)

        up, down, level = np.array([*map(at, moves)]), np.array([at(-m) for m in moves]), at(0)
        bend, information = up + down - 2 * level, np.empty((len(eta), *up.shape))
        for (j, a), (k, b) in product(enumerate(moves), repeat=2):
            both = 4 * bend[j] if j == k else at(a + b) + at(-a - b) - 2 * level
            information[j, k] = (bend[j] + bend[k] - both) / (2 * step**2)
        return (up - down) / (2 * step), np.abs(information) if len(eta) == 1 else information
