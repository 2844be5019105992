"""Turns ``prior=`` and ``coef_prior=`` into priors on a problem's internal parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from saeglm.core.priors import FlatSD, Normal, Shrinkage, _VariancePrior
from saeglm.core.problem import Priors
from saeglm.errors import InputError, InputTypeError, suggestion
from saeglm.formula.checks import check_proper, check_unseparated
from saeglm.formula.design import Design
from saeglm.formula.encoding import Encoder

RESIDUAL = "residual"


def resolve_priors(design: Design, prior: object = None, coef_prior: object = None) -> Priors:
    """The priors of a Bayesian fit, once it is clear that they give a proper posterior.

    Parameters
    ----------
    prior : variance prior, or a dict of them by grouping, optional
        One prior serves every grouping. The residual variance keeps `FlatSD` unless a dict has
        the key ``"residual"``.
    coef_prior : Normal, or a dict of them by coefficient or term, optional
    """
    problem = design.problem
    has_scale = problem.family.has_scale
    default = FlatSD() if has_scale else Shrinkage()
    variances = variance_priors(prior, design.groupings, has_scale, default)
    mean, precision = coef_priors(coef_prior, design.encoder)
    check_unseparated(problem, design.coef_names, precision == 0)
    # A fit of format 1 must open with the weights that it had, whatever they were.
    check_proper(problem, variances, precision == 0, weighted=design.weight_powers is not None)
    weighted = problem.basis.T * precision
    return Priors(variances, np.ascontiguousarray(weighted @ problem.basis), weighted @ mean)


def check_separation(design: Design) -> None:
    """Refuse data in which some coefficient's estimate is infinite, for a fit with no priors."""
    check_unseparated(design.problem, design.coef_names, np.ones(len(design.coef_names), bool))


def variance_priors(
    prior: object, groupings: Sequence[str], has_scale: bool, default: _VariancePrior
) -> tuple[_VariancePrior, ...]:
    """A prior for each grouping, and then for the residual variance if there is one."""
    names = [*groupings, *[RESIDUAL] * has_scale]
    if not isinstance(prior, Mapping):
        prior = {} if prior is None else dict.fromkeys(groupings, prior)
    _check_keys("prior", prior, names, "grouping")
    chosen = dict.fromkeys(names, default)
    for name, value in prior.items():
        if not isinstance(value, _VariancePrior):
            raise InputTypeError(
                "prior= takes a variance prior from saeglm.priors, such as Shrinkage() or "
                f"HalfStudentT(3, 1), or a dict of them by grouping, not {value!r}. Priors on "
                "coefficients go in coef_prior=."
            )
        chosen[name] = value
    return tuple(chosen[name] for name in names)


def coef_priors(coef_prior: object, encoder: Encoder) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of each of the user's coefficients; zeros where it is flat."""
    names = encoder.names
    if not isinstance(coef_prior, Mapping):
        coef_prior = {} if coef_prior is None else dict.fromkeys(names, coef_prior)
    columns = {**encoder.term_columns, **{name: [j] for j, name in enumerate(names)}}
    _check_keys("coef_prior", coef_prior, list(columns), "coefficient")
    mean, precision = np.zeros(len(names)), np.zeros(len(names))
    # Whole terms go first, so that a prior on one of their coefficients overrides them.
    for key in sorted(coef_prior, key=lambda key: key in names):
        value = coef_prior[key]
        if not isinstance(value, Normal):
            raise InputTypeError(
                "coef_prior= takes priors.Normal(mean, sd), or a dict of them by coefficient, "
                f"not {value!r}."
            )
        mean[columns[key]], precision[columns[key]] = value.mean, float(value.sd) ** -2
    return mean, precision


def _check_keys(argument: str, given: Mapping, names: Sequence[str], kind: str) -> None:
    for key in given:
        if key not in names:
            raise InputError(
                f"{argument} has the key {key!r}, which is no {kind} of this model. "
                f"{suggestion(key, names)}"
            )
