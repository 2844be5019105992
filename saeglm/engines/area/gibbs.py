"""The Gibbs sampler for the Fay-Herriot model. Private."""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.area.regression import (
    known_variance,
    least_squares,
    regress,
)
from saeglm.engines.records import Details, PosteriorRecord
from saeglm.engines.schedule import Schedule, room_for_draws
from saeglm.errors import check_choice
from saeglm.kernels import fay_herriot as kernels

FORMS = {
    "centred": kernels.CENTRED,
    "non-centred": kernels.NON_CENTRED,
    "expanded": kernels.EXPANDED,
}

_WORK_PER_CALL = 10_000_000  # multiplications between chances for Ctrl-C


def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    *,
    form: str = "expanded",
    draws: int = 2000,
    warmup: int = 1000,
    chains: int = 4,
    thin: int = 1,
) -> PosteriorRecord:
    """Run chains from dispersed starts, and keep the coefficients and the standard deviation."""
    check_choice("form", form, FORMS)
    schedule = Schedule(draws, warmup, chains, thin)
    kept = room_for_draws(schedule, problem.x.shape[1] + 1)
    y, variance, x = problem.y - problem.offset, known_variance(problem), problem.x
    moves = [_independent_basis(d, priors) for d in (x, x / np.sqrt(variance)[:, None])]
    bases, precisions = (np.ascontiguousarray(part) for part in zip(*moves, strict=True))
    model = (FORMS[form], y, variance, x, bases, precisions, priors.coef_shift, priors.forms[0])
    stride = max(_WORK_PER_CALL // (y.size * (x.shape[1] + 10)), 1)

    with progress_bar(chains * schedule.sweeps, "Sampling", progress) as bar:
        for chain, rng in enumerate(np.random.default_rng(seed).spawn(chains)):
            state = _start(problem, priors, rng)
            for done in range(0, schedule.sweeps, stride):
                path = np.tile(state, (1 + min(stride, schedule.sweeps - done), 1))
                kernels.sweep(*model, rng, path)
                state = path[-1]
                number, rest = np.divmod(done - warmup + np.arange(len(path)), thin)
                wanted = (number > 0) & (rest == 0)
                kept[chain, number[wanted] - 1] = path[wanted]
                bar.update(len(path) - 1)
    details: Details = {"Form": form, "Warm-up": warmup, "Thinning": thin}
    return PosteriorRecord("gibbs", kept[..., :-1].copy(), kept[..., -1:].copy(), details=details)


def _start(problem: Problem, priors: Priors, rng: np.random.Generator) -> np.ndarray:
    """Coefficients and a standard deviation, more dispersed than the posterior."""
    residual, _ = least_squares(problem)
    spread = np.sqrt(np.mean(residual**2) + np.median(known_variance(problem)))
    sd = spread * np.exp(rng.uniform(-1.5, 0.5))
    line = regress(problem, sd**2, priors)
    noise = np.linalg.cholesky(line.coef_cov) @ rng.standard_normal(line.coef.size)
    return np.append(line.coef + 2 * noise, sd)


def _independent_basis(x: np.ndarray, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """A basis that whitens `x` and makes the coefficients' prior diagonal, and that diagonal."""
    white = np.linalg.inv(np.linalg.cholesky(x.T @ x)).T
    precision, rotation = np.linalg.eigh(white.T @ priors.coef_precision @ white)
    return white @ rotation, np.maximum(precision, 0)
