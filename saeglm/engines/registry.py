"""The table of fitting methods, and the choice of one for a call and a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from saeglm.core.families.categorical import Categorical
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.families.shaped import Shaped
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Nested
from saeglm.engines import auto as default
from saeglm.engines.area import eblup, variance_grid
from saeglm.engines.area import gibbs as area_gibbs
from saeglm.engines.nested import eb, eb_stochastic, fit_draws, gibbs, inna, metropolis, ml, reml
from saeglm.engines.nested.uncertainty import NestedUncertainty
from saeglm.engines.records import Draws, PointRecord, Record
from saeglm.engines.sparse import laplace, sampler
from saeglm.engines.sparse.uncertainty import SparseUncertainty
from saeglm.engines.uncertainty import Uncertainty
from saeglm.errors import InputError, InputTypeError, check_choice, listing, suggestion


@dataclass(frozen=True)
class Method:
    """A way to fit.

    Attributes
    ----------
    fit : (problem, priors, seed, progress, **options) -> Record
        The engine. The method's options are its keyword-only arguments.
    is_area_level : bool
        Whether it is for `fay_herriot`, which knows each row's variance, or for `sae_glmm`.
    objection : problem -> str or None
        Why it cannot fit a model, and what can, as the rest of a sentence that names the method.
    draws : (problem, record, seed) -> Draws
        For prediction. A fit that is not Bayesian has one draw, at its estimates.
    uncertainty : (problem, record) -> Uncertainty
        For the intervals of a fit that is not Bayesian.
    remedy : str
        What to do if it does not converge.
    fits_scales : bool
        Whether it can give each group a residual variance of its own.
    """

    name: str
    title: str
    fit: Callable[..., Record]
    is_bayesian: bool = False
    is_area_level: bool = False
    objection: Callable[[Problem], str | None] = lambda problem: None
    draws: Callable[[Problem, Record, int], Draws] = fit_draws.record_draws
    uncertainty: Callable[[Problem, PointRecord], Uncertainty] = NestedUncertainty
    remedy: str = "Simplify the model, or fit with the default method."
    fits_scales: bool = False

    @property
    def options(self) -> list[str]:
        """The names of its options."""
        arguments = inspect.signature(self.fit).parameters.values()
        return [each.name for each in arguments if each.kind is each.KEYWORD_ONLY]


def _beyond_one_chain(problem: Problem) -> str:
    """The terms that make a model more than one chain of independent effects."""
    structured = [term for term in problem.terms if not isinstance(term, Nested)]
    return " + ".join(term.label for term in structured or problem.terms)


def _nested(
    name: str,
    title: str,
    fit: Callable[..., Record],
    objection: Callable[[Problem], str | None] = lambda problem: None,
    **fields: Any,
) -> Method:
    """A method for one nested term."""
    nearest = "sparse" if fields.get("is_bayesian") else "ml"

    def objects(problem: Problem) -> str | None:
        if isinstance(problem.family, Shaped | Categorical):
            return (
                f"does not fit the {problem.family.name} family. Use method={nearest!r}, or the "
                "default."
            )
        if problem.is_nested:
            return objection(problem)
        if nearest == "ml" and problem.has_tails:
            return laplace.objection(problem)
        return (
            f"fits one nested chain of independent effects, not {_beyond_one_chain(problem)}. "
            f"Use method={nearest!r}, or the default."
        )

    return Method(name, title, fit, objection=objects, **fields)


def _area(name: str, title: str, fit: Callable[..., Record], is_bayesian: bool = False) -> Method:
    """A closed form, for an independent effect in each row."""

    def objects(problem: Problem) -> str | None:
        if (
            problem.is_nested
            and problem.tree.depth == 1
            and np.bincount(problem.tree.leaf).max() == 1
        ):
            return None
        return (
            f"fits one independent effect for each row, not {_beyond_one_chain(problem)}. "
            f"Use method={'hb' if is_bayesian or problem.has_tails else 'reml'!r}."
        )

    return Method(name, title, fit, is_bayesian, is_area_level=True, objection=objects)


_bayesian = partial(_nested, is_bayesian=True)
_sparse = partial(
    Method,
    title="Markov chains on a sparse factor",
    is_bayesian=True,
    objection=sampler.sampling_objection,
    draws=sampler.stored_draws,
    remedy=(
        "The data probably cannot bound a standard deviation or a coefficient. Drop a grouping or "
        "a covariate, or give firmer priors, such as prior=HalfStudentT(10, scale) with the scale "
        "of a plausible effect, and coef_prior=Normal(mean, sd)."
    ),
)
_on_factor = partial(Method, draws=laplace.draws, uncertainty=SparseUncertainty)
_laplace = partial(_on_factor, "ml", "maximum likelihood", laplace.fit, objection=laplace.objection)
_restricted = partial(
    _on_factor,
    *("reml", "restricted maximum likelihood", laplace.fit_restricted),
    objection=laplace.restricted_objection,
)
_AREA_REMEDY = "Simplify the model, or fit with method='hb'."

# "auto" takes the first Bayesian method that has no objection. If that is "inna", it may
# yet give way to "sparse": see `engines.auto`.
METHODS = [
    _bayesian(
        "inna",
        "posterior draws without a Markov chain",
        inna.fit,
        remedy="Fit again with more draws, or with method='gibbs'.",
    ),
    _sparse("sparse", fit=sampler.fit, fits_scales=True),
    _bayesian(
        "gibbs",
        "Gibbs sampler with adaptive rejection Metropolis steps",
        gibbs.fit,
        objection=gibbs.objection,
    ),
    _bayesian("griddy", "griddy-Gibbs sampler", gibbs.fit_griddy, objection=gibbs.objection),
    _bayesian("metropolis", "Metropolis-Hastings on the integrated posterior", metropolis.fit),
    _nested(
        "eb",
        "empirical Bayes, by EM on a normal approximation",
        eb.fit,
        remedy="Fit again with a larger maxiter, or with the default method.",
    ),
    _nested(
        "eb-stochastic",
        "empirical Bayes, by EM with a simulated E step",
        eb_stochastic.fit,
        remedy="Fit again with a larger maxiter or more draws, or with the default method.",
    ),
    _nested("ml", "maximum likelihood", ml.fit),
    _laplace(),
    _nested("reml", "restricted maximum likelihood", reml.fit, objection=reml.objection),
    _restricted(),
    _area("reml", "restricted maximum likelihood", partial(eblup.fit, "reml")),
    _restricted(is_area_level=True, remedy=_AREA_REMEDY),
    _area("ml", "maximum likelihood", partial(eblup.fit, "ml")),
    _laplace(is_area_level=True, remedy=_AREA_REMEDY),
    _area("moments", "Fay and Herriot's moment equation", partial(eblup.fit, "moments")),
    _area("prasad-rao", "Prasad and Rao's moment estimator", partial(eblup.fit, "prasad-rao")),
    _area("hb", "the exact posterior, by integration", variance_grid.fit, is_bayesian=True),
    _sparse("hb", fit=sampler.fit_areas, is_area_level=True),
    _area("gibbs", "Gibbs sampler", area_gibbs.fit, is_bayesian=True),
]
# "auto" promises the exact posterior by whatever means, so it takes no engine's own switches.
_AUTO_OPTIONS = ["draws"]


def methods(is_area_level: bool = False, name: str | None = None) -> list[Method]:
    """The methods of one entry point; with `name`, those that answer to it."""
    found = [method for method in METHODS if method.is_area_level == is_area_level]
    return [m for m in found if name in (None, m.name) or (name == "auto" and m.is_bayesian)]


def choose_method(name: str, problem: Problem) -> Method:
    """The first method that answers to `name` and can fit `problem`."""
    candidates = methods(isinstance(problem.family, KnownVariance), name)
    if problem.scale_groups:
        candidates = [method for method in candidates if method.fits_scales]
        if not candidates:
            raise InputError(
                f"method={name!r} fits one residual variance, and scale_by= asks for one in each "
                "group. Use the default method, or leave out scale_by=."
            )
    for method in candidates:
        if method.objection(problem) is None:
            is_default = name == "auto" and method.name == "inna"
            return replace(method, fit=default.fit) if is_default else method
    # The first of a name is for one nested term, and the second for any model.
    is_plain = problem.is_nested and not isinstance(problem.family, Shaped | Categorical)
    nearest = candidates[0 if is_plain else min(1, len(candidates) - 1)]
    raise InputError(f"method={name!r} {nearest.objection(problem)}")


def check_call(
    name: str,
    options: Mapping[str, Any],
    priors: Mapping[str, Any],
    arguments: Sequence[str],
    is_area_level: bool = False,
) -> bool:
    """Refuse a method that cannot take the `options` and `priors`. Say whether it is Bayesian.

    A misspelling of one of the caller's own `arguments` arrives as an option too.
    """
    # Where engines share a name, the first speaks for them all.
    every = list(
        {m.name: methods(is_area_level, m.name)[0] for m in methods(is_area_level)}.values()
    )
    auto = [] if is_area_level else ["auto"]
    check_choice("method", name, [*auto, *(method.name for method in every)])
    method = methods(is_area_level, name)[0]
    allowed = _AUTO_OPTIONS if name == "auto" else method.options
    for option in options:
        if option not in allowed:
            remedy = suggestion(option, [*allowed, *arguments])
            if takers := [other.name for other in every if option in other.options]:
                own = f"takes {listing(allowed, 12)}" if allowed else "takes no options"
                remedy = f"That option belongs to method={listing(takers, 8)}; this one {own}."
            raise InputTypeError(f"method={name!r} has no option {option!r}. {remedy}")
    for argument, value in priors.items():
        if value is not None and not method.is_bayesian:
            bayesian = [*auto, *(other.name for other in every if other.is_bayesian)]
            raise InputTypeError(
                f"method={name!r} uses no priors. Leave out {argument}=, or choose a Bayesian "
                f"method: it belongs to method={listing(bayesian)}."
            )
    return method.is_bayesian


def record_draws(problem: Problem, record: Record, seed: int) -> Draws:
    """A fit's draws with their effects: those that `estimate` uses with this seed."""
    return choose_method(record.method, problem).draws(problem, record, derived_seed(seed, 0))


def derived_seed(seed: int, purpose: int) -> int:
    """A seed whose stream is unrelated to that of the fit, and to those of other purposes."""
    return int(np.random.default_rng([seed, 1 + purpose]).integers(2**63))
