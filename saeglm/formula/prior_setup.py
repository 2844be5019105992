"""Turns ``prior=`` and ``coef_prior=`` into priors on a problem's internal parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from saeglm.core.families.ordinal import Ordinal
from saeglm.core.priors import Normal, Priors, VariancePrior
from saeglm.core.problem import Problem
from saeglm.errors import InputError, InputTypeError, suggestion
from saeglm.formula.encoding import Encoder


class Specification(Protocol):
    """A model and its data before they are fitted: a `Design`, or Fay-Herriot's `Areas`."""

    @property
    def problem(self) -> Problem: ...

    @property
    def encoder(self) -> Encoder: ...

    def check_priors(self, variances: Sequence[VariancePrior], is_flat: np.ndarray) -> None:
        """Refuse these priors, with the coefficients marked flat, if the data cannot bear them."""


def resolve_priors(design: Specification, prior: Any = None, coef_prior: object = None) -> Priors:
    """The priors of a Bayesian fit, once it is clear that they give a proper posterior.

    Parameters
    ----------
    prior : variance prior, or a dict of them by grouping, optional
        One prior serves every grouping. The residual variance keeps `FlatSD` unless a dict has
        the key ``"residual"``.
    coef_prior : Normal, or a dict of them by coefficient or term, optional
    """
    problem = design.problem
    if not isinstance(prior, Mapping):
        prior = (
            {}
            if prior is None
            else {each.name: prior for each in problem.groupings if each.has_effect}
        )
    sds = [each for each in problem.parameters if each.kind == "sd"]
    _check_keys("prior", prior, [each.key for each in sds], "grouping")
    for value in prior.values():
        if not isinstance(value, VariancePrior):
            raise InputTypeError(
                "prior= takes a variance prior from saeglm.priors, such as Shrinkage() or "
                f"HalfStudentT(3, 1), or a dict of them by grouping, not {value!r}. Priors on "
                "coefficients go in coef_prior=."
            )
    default = problem.family.effect_prior
    variances = tuple(prior.get(each.key, each.prior or default) for each in sds)
    mean, precision = coef_priors(coef_prior, design.encoder)
    if isinstance(problem.family, Ordinal):
        if isinstance(coef_prior, Mapping) and "Intercept" in coef_prior:
            raise InputError("An ordinal model has no 'Intercept', and its cuts have a flat prior.")
        precision[0] = 0
    design.check_priors(variances, precision == 0)
    basis, count = problem.joint.basis, problem.predictors
    weighted = basis.T * np.tile(precision, count)
    shift = weighted @ np.tile(mean, count)
    return Priors(variances * count, np.ascontiguousarray(weighted @ basis), shift)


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
