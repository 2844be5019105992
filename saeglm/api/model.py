"""The entry points for unit-level models: `sae_glmm`, and `SAEGLMM` in statsmodels' manner."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from saeglm.core.families.ordinal import Ordinal
from saeglm.engines.registry import check_call, methods
from saeglm.errors import DataWarning, InputError, InputTypeError, listing, suggestion, warn
from saeglm.formula.build import build_design
from saeglm.formula.design import Design
from saeglm.formula.expressions import caller_context
from saeglm.formula.group_weights import settle_weights
from saeglm.formula.nesting import count_groups, lie_within
from saeglm.io import as_frame
from saeglm.results.base import announced
from saeglm.results.glmm import SAEGLMMResults
from saeglm.results.request import Request, run
from saeglm.survey.design import SurveyDesign, sampling_of
from saeglm.survey.linearisation import Sampling
from saeglm.survey.r_design import unwrap_r

_MODEL_ARGUMENTS = (
    "family",
    "transform",
    "trials",
    "offset",
    "exposure",
    "survey_weights",
    "neighbours",
    "scale_by",
    "missing",
)
_FIT_ARGUMENTS = ("method", "prior", "coef_prior", "seed", "progress")


def sae_glmm(
    formula: str,
    data: Any,
    *,
    family: Any = "binomial",
    method: str = "auto",
    transform: str | tuple[str, float] | None = None,
    trials: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    survey_weights: str | Mapping[str, str] | None = None,
    neighbours: Any = None,
    scale_by: str | None = None,
    prior: Any = None,
    coef_prior: Any = None,
    missing: str = "drop",
    seed: int | None = None,
    progress: bool | None = None,
    **method_options: Any,
) -> SAEGLMMResults:
    """Fit a generalized linear mixed model to a survey.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ age + sex | ward/household"``, or lme4's spelling of it. Right of the bar
        stands a sum of terms: groupings, ``bym2(area)``, ``rw1(year)``, ``student(area)``,
        ``(1 + age | ward)`` and their like. A formula is Python code, and sees the caller's
        variables and functions.
    data : data frame, path or SurveyDesign
        A design supplies `survey_weights`, and the variances of the direct estimates.
    family : str or statsmodels family
        "binomial", "poisson", "gaussian", "negative-binomial", "beta-binomial", "gamma",
        "ordinal" or "multinomial". The last two take categories, or counts in ``cbind(a, b, c)``.
        A statsmodels family brings its link: logit, probit or cloglog for the binomial.
        ``NegativeBinomial(alpha=)`` fixes ``1 / theta``.
    method : str
        "auto" gives the exact posterior by the best means there is, which is "inna" for one nested
        chain unless that would be slow, and otherwise "sparse". The others are "gibbs", "griddy",
        "metropolis", "eb", "eb-stochastic", "ml" and "reml".
    transform : "ordered", "box-cox", "log-shift", "dual" or "log", optional
        The scale on which a Gaussian outcome is modelled. For incomes use "ordered", their normal
        scores. A parameter is estimated, unless a pair such as ``("box-cox", 0.5)`` fixes it.
    trials, offset, exposure : str, optional
        Columns of binomial trials, of an offset on the link's scale, and of a count's exposure.
    survey_weights : str or dict, optional
        The column of final weights, or a column of conditional weights for each grouping.
    neighbours : data frame, GeoDataFrame, dict, libpysal W or Graph, or path, optional
        The map of a spatial term: pairs of codes (a third column is a weight), shapes, each area's
        list of neighbours, or a square frame labelled with the codes.
    scale_by : str, optional
        In a Gaussian model, a grouping whose groups each have a residual variance of their own.
        They are drawn about a common one, the more closely the larger ``scale_df`` is.
    prior : variance prior or dict of them by grouping, optional
        From `saeglm.priors`. The default is `Shrinkage`, or `FlatSD` in a Gaussian model.
    coef_prior : Normal or dict of them by coefficient, optional
        The default is flat.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in a column of the model.
    seed : int, optional
        Without one, a seed is drawn and kept in ``fit.seed``.
    progress : bool, optional
        By default a bar shows only on long work, on a terminal or in a notebook.
    **method_options
        The method's own options, such as ``draws=4000``.

    Returns
    -------
    SAEGLMMResults

    Examples
    --------
    >>> from saeglm import datasets, sae_glmm
    >>> census = datasets.load_census2000()
    >>> survey = census.groupby("state").sample(frac=0.03, random_state=1)
    >>> fit = sae_glmm("low_pay ~ educ + exper | state", survey, seed=1)
    >>> fit.method, list(fit.params.index), len(fit.estimate(census).to_frame())
    ('inna', ['Intercept', 'educ', 'exper'], 51)
    """
    # A slip in the call should not have to wait for a large file to be read.
    request = _check_request(method, prior, coef_prior, seed, progress, method_options)
    model = SAEGLMM.from_formula(
        formula,
        data,
        family=family,
        transform=transform,
        trials=trials,
        offset=offset,
        exposure=exposure,
        survey_weights=survey_weights,
        neighbours=neighbours,
        scale_by=scale_by,
        missing=missing,
    )
    return model._fit(request, progress)


@dataclass(frozen=True, eq=False, repr=False)
class SAEGLMM:
    """A checked model, which can be fitted many times. Make one with `from_formula`.

    Examples
    --------
    >>> from saeglm import SAEGLMM, datasets
    >>> survey = datasets.load_census2000().sample(2000, random_state=1)
    >>> model = SAEGLMM.from_formula("low_pay ~ educ | state", survey)
    >>> model.fit(seed=1).method, model.fit("ml").method
    ('inna', 'ml')
    """

    _design: Design
    _sampling: Sampling | None = None

    def __post_init__(self) -> None:
        if not isinstance(self._design, Design):
            raise InputTypeError("Make a model with SAEGLMM.from_formula(formula, data).")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "binomial",
        transform: str | tuple[str, float] | None = None,
        trials: str | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        survey_weights: str | Mapping[str, str] | None = None,
        neighbours: Any = None,
        scale_by: str | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> SAEGLMM:
        """Read a formula and check the data. The arguments are those of `sae_glmm`."""
        _refuse_unknown(unknown)
        source = unwrap_r(data)
        is_survey = isinstance(source, SurveyDesign)
        if is_survey and survey_weights is None:
            survey_weights = source.weights
        drawn = sampling_of(source) if is_survey else None
        design = build_design(
            formula,
            source.data if is_survey else as_frame(source, formula=formula),
            family=family,
            transform=transform,
            trials=trials,
            offset=offset,
            exposure=exposure,
            survey_weights=survey_weights,
            neighbours=neighbours,
            scale_by=scale_by,
            missing=missing,
            context=caller_context(),
            clusters=() if drawn is None else list(drawn.cluster),
        )
        if drawn is None:
            return cls(settle_weights(design))
        sampling = drawn.take(design.kept[design.order])
        _check_clusters(design, source.cluster, sampling)
        return cls(settle_weights(design, *_first_draw(sampling)), sampling)

    def fit(
        self,
        method: str = "auto",
        *,
        prior: Any = None,
        coef_prior: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
        **method_options: Any,
    ) -> SAEGLMMResults:
        """Fit the model, which stays as it is. The arguments are those of `sae_glmm`."""
        request = _check_request(method, prior, coef_prior, seed, progress, method_options)
        return self._fit(request, progress)

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._design.formula

    @property
    def endog_names(self) -> str:
        """The response as the formula writes it."""
        return self._design.response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self._design.coef_labels[isinstance(self._design.problem.family, Ordinal) :])

    def __repr__(self) -> str:
        family = self._design.problem.family
        return f"SAEGLMM({self.formula!r}, {family.name} with {family.link} link)"

    def _fit(self, request: Request, progress: bool | None) -> SAEGLMMResults:
        fit = run(self._design, request, progress)._replace(sampling=self._sampling)
        return announced(SAEGLMMResults(self, fit))


def _check_request(
    name: str, prior: Any, coef_prior: Any, seed: Any, progress: Any, options: dict[str, Any]
) -> Request:
    _refuse_weights(options)
    if misplaced := [key for key in options if key in _MODEL_ARGUMENTS]:
        raise InputTypeError(f"{misplaced[0]}= is part of the model: give it to from_formula().")
    priors = {"prior": prior, "coef_prior": coef_prior}
    check_call(name, options, priors, [*_MODEL_ARGUMENTS, *_FIT_ARGUMENTS])
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputTypeError(f"progress must be True, False or None, not {progress!r}.")
    if seed is None:
        seed = secrets.randbits(32)
    elif not isinstance(seed, Integral) or isinstance(seed, bool):
        raise InputTypeError(
            f"seed must be a whole number, not {seed!r}. From a NumPy generator, draw one with "
            "rng.integers(2**32)."
        )
    elif not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be at least 0 and below 2**63, not {seed}.")
    return Request(name, options, prior, coef_prior, int(seed))


def _refuse_weights(arguments: Mapping[str, Any]) -> None:
    for name in ("weights", "weight", "freq_weights", "var_weights"):
        if name in arguments:
            raise InputTypeError(
                f"There is no {name}=, since it means different things in lme4 and statsmodels. "
                "Use survey_weights= for sampling weights, or trials= for the number of binomial "
                "trials in a row."
            )


def _refuse_unknown(arguments: Mapping[str, Any]) -> None:
    _refuse_weights(arguments)
    for name in arguments:
        if name in _FIT_ARGUMENTS or any(name in method.options for method in methods()):
            raise InputTypeError(f"{name}= is part of the fitting: give it to fit().")
        raise InputTypeError(
            f"from_formula() has no argument {name!r}. {suggestion(name, _MODEL_ARGUMENTS)}"
        )


def _first_draw(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Each row's smallest unit that was certain to be taken, and the unit drawn from that one."""
    certain = int((sampling.fraction == 1).all(axis=1).cumprod().sum())
    units = [sampling.stratum[0], *sampling.cluster, np.arange(len(sampling.weight))]
    return units[certain], units[certain + 1]


def _check_clusters(design: Design, names: tuple[str, ...], sampling: Sampling) -> None:
    """Warn of sampling clusters that the model does not know, under this name or another."""

    problem = design.problem

    def is_modelled(cluster: np.ndarray) -> bool:
        return count_groups(cluster) == cluster.size or any(
            lie_within(cluster, grouping.rows) and lie_within(grouping.rows, cluster)
            for grouping in problem.groupings
        )

    left_out = {
        name: cluster
        for name, cluster in zip(names, sampling.cluster, strict=False)
        if all(name != each.name for each in problem.groupings) and not is_modelled(cluster)
    }
    if not left_out:
        return
    labels, first = [term.label for term in problem.terms], next(iter(left_out.values()))
    advised = [*labels, "/".join(left_out)]
    for at, term in enumerate(problem.terms):
        if problem.is_nested or lie_within(first, term.groupings[0].rows):
            advised[at] += f"/{advised.pop()}"
            break
    warn(
        f"The survey was drawn in clusters of {listing(left_out)}, which the model's groupings "
        f"({' + '.join(labels)}) leave out, so its intervals may be too short. Add them to the "
        f"formula, as in '... | {' + '.join(advised)}', in the order in which they nest.",
        DataWarning,
    )
