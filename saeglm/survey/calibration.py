"""Calibrates weights to known totals (Deville and Särndal, 1992), and the variances that follow.

Shapes use n for rows, K for totals and D for domains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from saeglm.errors import InputError
from saeglm.survey.linearisation import Sampling
from saeglm.survey.replicates import Replicated, make_replicates, stages_of
from saeglm.survey.statistics import Scores, Statistic

_ITERATIONS, _HALVINGS = 100, 60
_SETTLED, _MET = 1e-13, 1e-9
_DENSE = 100_000


class Margins(NamedTuple):
    """Weights must make ``x[cell].T @ weight`` equal to the (K,) `totals`.

    Rows that are alike in every margin share a `cell`. `names` word each total for a message.
    """

    x: sparse.csr_array
    cell: np.ndarray
    totals: np.ndarray
    names: list[str]


class Regression(NamedTuple):
    """The scores lose their regression on the columns ``x[cell]``.

    The coefficients are fitted with the scores times `ratio`, the old weight over the new, and the
    fitted values are multiplied by the new `weight`.
    """

    x: sparse.csr_array
    cell: np.ndarray
    weight: np.ndarray
    ratio: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibrated(Sampling):
    """Some `rows` of a `whole` sample that was calibrated. The others have residuals too.

    `whole` has the weights from before. One regression serves a calibration that was made here.
    R's designs may have several, and `order` is the sequence in which they are applied.
    """

    whole: Sampling
    rows: np.ndarray
    regressions: tuple[Regression, ...]
    order: tuple[int, ...] = (0,)
    names: list[str]

    def take(self, rows: np.ndarray) -> Self:
        return replace(super().take(rows), rows=self.rows[rows])

    def variance(self, statistic: Statistic, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        n, shape = len(self.rows), (len(self.whole.weight), len(self.rows))
        place = sparse.csr_array((np.ones(n), (self.rows, np.arange(n))), shape=shape)
        own, shared, slope = scores.matrices(self.weight, statistic)
        own, shared = place @ own, place @ shared
        columns = [(each, each.x[each.cell]) for each in self.regressions]
        left = [sparse.diags_array(each.weight) @ x for each, x in columns]
        right = [(sparse.diags_array(each.ratio) @ x).T for each, x in columns]
        cross = [[one @ other for other in left] for one in right]
        inverses = [_inverse(products[at]) for at, products in enumerate(cross)]
        sums = [(one @ own).toarray() + (one @ shared) @ slope for one in right]
        coef = [np.zeros_like(each) for each in sums]
        for at in self.order:
            explained = sum(product @ each for product, each in zip(cross[at], coef, strict=True))
            coef[at] += inverses[at] @ (sums[at] - explained)
        shared = sparse.hstack([*left, shared], format="csr")
        variance = self.whole.joint_variance(own, shared, np.vstack([-np.vstack(coef), slope]))
        return variance, np.zeros(statistic.count, int)


def calibrate(sampling: Sampling, margins: Margins, method: str) -> Sampling:
    """The sampling with weights that meet the margins. So does each replicate, if it has any."""
    if isinstance(sampling, Calibrated):
        raise InputError(
            "The design is already calibrated. Give all the margins in one call, or to calibrate "
            "in steps, begin with as_replicates()."
        )
    weight = _solve(sampling.weight, margins, method, "")
    new: dict[str, Any] = {"weight": weight, "calibration": method}
    if isinstance(sampling, Replicated):
        table = [
            _solve(each, margins, method, f" in replicate {number}")
            for number, each in enumerate(sampling.weights(), 1)
        ]
        return replace(sampling, table=table, entry=None, are_factors=False, **new)
    ratio = sampling.weight / np.where(weight == 0, np.inf, weight)
    return Calibrated(
        **stages_of(sampling) | new,
        whole=sampling,
        rows=np.arange(len(weight)),
        regressions=(Regression(margins.x, margins.cell, weight, ratio),),
        names=margins.names,
    )


def replicate(sampling: Sampling, kind: str, count: int, seed: int | None, mse: bool) -> Sampling:
    """Replicates of a design. If it was calibrated, each of them is calibrated afresh."""
    if not isinstance(sampling, Calibrated):
        return make_replicates(sampling, kind, count, seed, mse)
    if sampling.calibration == "R":
        raise InputError(
            "Replicates cannot be made of a design that was calibrated in R, which does not keep "
            "its margins. Call as.svrepdesign() there before calibrating, or calibrate here."
        )
    made = make_replicates(sampling.whole, kind, count, seed, mse)
    return calibrate(made, margins_of(sampling), str(sampling.calibration)).take(sampling.rows)


def margins_of(sampling: Calibrated) -> Margins:
    """The margins of a calibration that was made here."""
    x, cell, weight, _ = sampling.regressions[0]
    return Margins(x, cell, x.T @ np.bincount(cell, weight), sampling.names)


def _solve(weight: np.ndarray, margins: Margins, method: str, where: str) -> np.ndarray:
    """Newton's method for the cells' factors, ``1 + x @ b`` or, in raking, ``exp(x @ b)``."""
    x, cell, totals, names = margins
    x = x.toarray() if x.shape[0] * x.shape[1] <= _DENSE else x
    start = np.bincount(cell, weight, x.shape[0])
    present = abs(x).T @ np.abs(start)
    if (is_absent := (present == 0) & (totals != 0)).any():
        raise InputError(
            f"The weights cannot be calibrated{where}: no row with any weight counts in "
            f"{names[is_absent.argmax()]}. Merge small levels with their neighbours."
        )
    size = np.abs(totals) + present + np.finfo(float).tiny

    def state(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            factor = np.exp(sums) if method == "raking" else 1 + sums
            gap = totals - x.T @ (start * factor)
            return factor, gap, float(np.linalg.norm(gap / size))

    sums = np.zeros(len(start))
    factor, gap, distance = state(sums)
    for _ in range(_ITERATIONS):
        if distance < _SETTLED:
            break
        slope = start * factor if method == "raking" else start
        step = x @ (_inverse(x.T @ (x * slope[:, None])) @ gap)
        tries = (sums + step / 2**halving for halving in range(_HALVINGS))
        if (better := next((each for each in tries if state(each)[2] < distance), None)) is None:
            break
        sums, (factor, gap, distance) = better, state(better)
    if not distance < _MET:
        worst = np.abs(gap / size).argmax()
        failed = "Raking does not converge" if method == "raking" else "No weights fit the margins"
        raise InputError(
            f"{failed}{where}: {names[worst]} comes to {totals[worst] - gap[worst]:.7g}, and "
            f"should be {totals[worst]:.7g}. The margins contradict each other or the sample. "
            "Check them, and merge small levels."
            + " method='linear' allows negative weights."
            * (method == "raking")
        )
    return weight * factor[cell]


def _inverse(gram: Any) -> Any:
    """A generalised inverse, since the levels of every margin add up to the same column."""
    diagonal = np.where(gram.diagonal() == 0, np.inf, gram.diagonal())
    if sparse.issparse(gram):
        if gram.count_nonzero() == np.isfinite(diagonal).sum():  # Post-strata, which may be many
            return sparse.diags_array(1 / diagonal)
        gram = gram.toarray()
    scale = np.outer(*[np.abs(diagonal) ** -0.5] * 2)
    return scale * np.linalg.pinv(scale * gram, rtol=1e-12, hermitian=True)
