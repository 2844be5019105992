"""`compare_with_r`: fit the same model in R, and set the two side by side."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level.results import FayHerriotResults
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError, InputTypeError, check_choice, listing
from saeglm.estimates.table import AreaEstimates
from saeglm.io import as_frame
from saeglm.io.r_session import fields, interface, need
from saeglm.rbridge import _comparison, _inputs, _plans, _terms
from saeglm.rbridge._code import BRIDGE
from saeglm.rbridge._comparison import RComparison, side_by_side
from saeglm.rbridge._figures import area_figures, fit_figures, named_as, r_figures
from saeglm.results.base import fit_of, refit
from saeglm.results.glmm import SAEGLMMResults
from saeglm.survey.design import sampling_of
from saeglm.survey.direct_estimates import DirectEstimates, sample_of

# The default is the first that can fit the model.
_PACKAGES = {
    "a fit by sae_glmm": ("lme4", "glmmTMB", "jags", "ordinal", "INLA"),
    "a Fay-Herriot fit": ("metafor", "jags", "INLA"),
    "direct estimates": ("survey",),
}
_NO_PACKAGE = (
    "No other package here fits the whole model either. INLA can check bym2, icar and time terms "
    "on a map without weights, and lme4 can check slopes."
)
_JAGS_DRAWS, _FEW_JAGS_DRAWS = 5000, 100


def compare_with_r(
    fit: Any, package: str | None = None, *, draws: int | None = None
) -> RComparison:
    """Refit the same model on the same rows in R, and compare every figure.

    Priors and factor codings carry over. Where the package cannot do what the fit did, as lme4
    cannot give a posterior, the table adds our own fit by the package's method, and says so.

    Parameters
    ----------
    fit
        What `sae_glmm`, `fay_herriot` or `direct` returned.
    package : str, optional
        For `sae_glmm`: "lme4" (the default), "glmmTMB", "jags" or "INLA". For `fay_herriot`:
        "metafor" (the default), "jags" or "INLA". For `direct`: "survey". With a map or times,
        the default is "INLA". For the ordinal family it is "ordinal", whose function is clmm.
    draws : int, optional
        The draws in each of JAGS's two chains; 5,000 by default. More tighten the tolerances.

    Returns
    -------
    RComparison
        With `agrees`, `to_frame()`, `call`, `versions` and `notes`. It prints as its summary.

    Raises
    ------
    MissingDependencyError
        If R, rpy2 or the package is not installed.

    Examples
    --------
    >>> from saeglm import compare_with_r, datasets, fay_herriot
    >>> milk = datasets.load_milk()
    >>> fit = fay_herriot("direct_est ~ C(major_area)", milk, se="std_error", area="small_area")
    >>> compare_with_r(fit, package="metafor").agrees
    True
    """
    package = _choose_package(fit, package)
    if draws is not None:
        if package != "jags":
            raise InputTypeError(f"draws= is for package='jags', not {package!r}.")
        check_count("draws", draws, 100)
    need("rjags" if package == "jags" else package)
    if package == "survey":
        return _compare_direct(fit)

    if isinstance(fit, SAEGLMMResults):
        fit, held = _plans.on_model_scale(fit)
        plan = _plans.unit_level_plan(fit, package)
        plan = replace(plan, notes=(*held, *plan.notes))
        model = _inputs.unit_level_model(plan.fit)
    else:
        plan = _plans.area_level_plan(fit, package)
        model = _inputs.area_level_model(plan.fit)
    arguments = plan.arguments
    if package == "jags":
        draws = draws or _JAGS_DRAWS
        seed = (fit.seed or 0) % 2**30
        arguments = {
            "draws": draws,
            "warmup": max(draws // 5, 200),
            "chains": 2,
            "thin": 1,
            "seed": seed,
        }
    answer, said = BRIDGE.call("fit_model", package=package, model=model, **arguments)
    found, r_call, versions = read_report(answer)

    ours = fit_figures(plan.fit)
    groupings = enumerate(fit_of(fit).design.problem.joint.groupings, 1)
    effects = {f"g{level} effect": f"{each.name} effect" for level, each in groupings}
    found = found.replace({"quantity": effects})
    for quantity in set(effects.values()) & set(found["quantity"]):  # R numbers the groups.
        own, terms = found["quantity"] == quantity, ours.xs(quantity).index
        found.loc[own, "term"] = terms[found["term"][own].astype(int) - 1]
    theirs = _under_our_names(found, ours)
    table = side_by_side(ours, theirs, plan.precision)
    agrees, notes = bool(table["agrees"].all()), list(plan.notes)
    if plan.fit is not fit:
        own = fit_figures(fit)
        table = table.rename(columns={"saeglm": "like_for_like"})
        table.insert(0, "saeglm", own["value"].reindex(table.index))
        # R has then checked the model and the data, but has not seen the fit's own numbers.
        again = fit_figures(refit(fit, fit_of(fit).request))
        if not side_by_side(own, again, _comparison.OPTIMISER)["agrees"].all():
            agrees = False
            notes.append("The fit's figures are not those that its own model and method give now.")
    notes += _doubts(fit, package, found, table) + [f"R said: {text}" for text in said]
    return RComparison(package, agrees, r_call, versions, tuple(notes), table)


def read_report(report: Any) -> tuple[pd.DataFrame, str, dict[str, str]]:
    """The figures, call and versions in the answer of an R function of fits.R."""
    parts = fields(report)
    names = interface().baseenv["names"](parts["versions"])
    versions = dict(zip(names, parts["versions"], strict=True))
    return as_frame(parts["figures"]), parts["call"][0], versions


def _choose_package(fit: Any, package: str | None) -> str:
    is_direct = isinstance(fit, DirectEstimates)
    kinds = (isinstance(fit, SAEGLMMResults), isinstance(fit, FayHerriotResults), is_direct)
    if not any(kinds):
        hint = " For model-based estimates, pass their fit." * isinstance(fit, AreaEstimates)
        raise InputTypeError(
            "compare_with_r takes what sae_glmm, fay_herriot or direct returned, not this "
            f"{type(fit).__name__}.{hint}"
        )
    kind, choices = list(_PACKAGES.items())[kinds.index(True)]
    reasons = {
        name: None if is_direct else _terms.objection(fit_of(fit).design.problem, name)
        for name in choices
    }
    able = [name for name, reason in reasons.items() if reason is None]
    if package is None:
        package = able[0] if able else choices[-1]
    known = {name.lower(): name for names in _PACKAGES.values() for name in names}
    package = (known | {"rjags": "jags", "clmm": "ordinal"}).get(str(package).lower(), package)
    check_choice("package", package, known.values())
    if package not in choices:
        raise InputError(f"{package} cannot check {kind}. Use {listing(able or choices)}.")
    if reasons[package] is not None:
        remedy = f"Use {listing(able)}." if able else _NO_PACKAGE
        raise InputError(f"{package} {reasons[package]}. {remedy}")
    return package


def _under_our_names(found: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    theirs = r_figures(found)
    return named_as(theirs, ours, theirs.index.unique("quantity"))


def _compare_direct(estimates: DirectEstimates) -> RComparison:
    answer, said = BRIDGE.call("fit_survey", **_inputs.survey_arguments(estimates))
    found, r_call, versions = read_report(answer)
    ours = area_figures(estimates)
    # Rounding is in proportion to the estimate, also where its se is zero.
    size = np.hypot(*np.nan_to_num(ours["value"].to_numpy().reshape(2, -1)))
    ours["unit"] = np.tile(size, 2)
    table = side_by_side(ours, _under_our_names(found, ours), _comparison.CLOSED_FORM)
    notes = [f"R said: {text}" for text in said]
    if (withheld := table["saeglm"].isna()).any():
        # R's zero there is rounding error, so it is judged against the estimates' size.
        is_void = ~(table["R"] > _comparison.CLOSED_FORM.se * ours["unit"].to_numpy())
        # Calibration leaves a remnant to a domain in one cluster.
        is_void |= sampling_of(sample_of(estimates).design).calibration is not None
        table["agrees"] |= withheld & is_void
        notes.insert(
            0, "Where a domain shows no variance, R gives an se of about zero, and we give none."
        )
    agrees, policy = bool(table["agrees"].all()), sample_of(estimates).design.single_cluster
    if not agrees and policy == "adjust" and not survey_centres_single_clusters():
        notes.append(
            f"Under 'adjust', survey {versions['survey']} measures a single cluster's total from "
            "zero. We follow survey 4.5, which measures it from the mean of all clusters. Update "
            "survey, and compare again."
        )
    return RComparison("survey", agrees, r_call, versions, tuple(notes), table)


def survey_centres_single_clusters() -> bool:
    """Whether the installed survey package has the current meaning of "adjust"."""
    return bool(BRIDGE.call("survey_centres_single_clusters")[0][0])


def _doubts(fit: Any, package: str, found: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    if package == "INLA" and not table["agrees"].all():
        referee = " To see which side is right, compare with package='jags'."
        return [
            "INLA rests on a Laplace approximation, which underestimates variances when groups "
            "are small." + referee * (not _terms.objection(fit_of(fit).design.problem, "jags"))
        ]
    if (
        package == "jags"
        and not (least := ((found["se"] / found["mcse"]) ** 2).min()) >= _FEW_JAGS_DRAWS
    ):
        return [
            f"JAGS reached only {least:.0f} effective draws for some figure, so the tolerances are "
            "wide and themselves uncertain. Compare again with more draws=."
        ]
    return []
