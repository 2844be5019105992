"""The Gibbs sampler for the Fay-Herriot model. Private."""

from __future__ import annotations

import numpy as np

from saeglm.area_level.regression import AreaProblem, regress
from saeglm.engines.chains import Schedule, room_for_draws
from saeglm.engines.records import PosteriorRecord
from saeglm.errors import check_choice
from saeglm.kernels import fay_herriot as kernels
from saeglm.problem import Priors
from saeglm.progress import progress_bar

FORMS = {
    "centred": kernels.CENTRED,
    "non-centred": kernels.NON_CENTRED,
    "expanded": kernels.EXPANDED,
}

_WORK_PER_CALL = 20_000_000  # multiplications between chances for Ctrl-C


def fit(
    problem: AreaProblem,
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
    y, variance = problem.y, problem.sampling_variance
    basis, precision = _independent_basis(problem, priors, weighted=form != "centred")
    x, shift = np.ascontiguousarray(problem.x @ basis), priors.coef_shift @ basis
    prior = np.array(priors.variances[0]._form)
    stride = max(_WORK_PER_CALL // (y.size * (x.shape[1] + 10)), 1)
    residual, _ = problem.least_squares()
    spread = np.sqrt(np.mean(residual**2) + np.median(variance)) / 2

    with progress_bar(chains * schedule.sweeps, "Sampling", progress) as bar:
        for chain, rng in enumerate(np.random.default_rng(seed).spawn(chains)):
            sd = spread * np.exp(rng.uniform(-1, 1))
            line = regress(problem, sd**2, priors)
            noise = np.linalg.cholesky(line.coef_cov) @ rng.standard_normal(x.shape[1])
            state = np.append(np.linalg.solve(basis, line.coef + 2 * noise), sd)
            for done in range(0, schedule.sweeps, stride):
                path = np.tile(state, (1 + min(stride, schedule.sweeps - done), 1))
                kernels.sweep(FORMS[form], y, variance, x, precision, shift, prior, rng, path)
                state = path[-1]
                number, rest = np.divmod(done - warmup + np.arange(len(path)), thin)
                wanted = (number > 0) & (rest == 0)
                kept[chain, number[wanted] - 1] = path[wanted]
                bar.update(len(path) - 1)
    details = {"Form": form, "Warm-up": warmup, "Thinning": thin}
    return PosteriorRecord(
        "gibbs", kept[..., :-1] @ basis.T, kept[..., -1:].copy(), details=details
    )


def _independent_basis(
    problem: AreaProblem, priors: Priors, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A basis that whitens the design and makes the prior diagonal, and that diagonal."""
    x = problem.x / np.sqrt(problem.sampling_variance)[:, None] if weighted else problem.x
    white = np.linalg.inv(np.linalg.cholesky(x.T @ x)).T
    if not priors.coef_precision.any():
        return white, np.zeros(len(white))
    precision, rotation = np.linalg.eigh(white.T @ priors.coef_precision @ white)
    return white @ rotation, np.maximum(precision, 0)
