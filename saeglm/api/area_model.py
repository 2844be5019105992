"""`fay_herriot`: from a call to a fit."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from saeglm.area_level.inputs import read_areas
from saeglm.area_level.results import FayHerriotResults
from saeglm.area_level.tables import Columns, area_table
from saeglm.engines.registry import check_call
from saeglm.engines.schedule import check_count
from saeglm.errors import (
    DataWarning,
    InputError,
    InputTypeError,
    check_choice,
    warn,
)
from saeglm.estimates.table import AreaEstimates
from saeglm.formula.expressions import caller_context
from saeglm.formula.parser import parse_formula, plain_name
from saeglm.results.base import announced
from saeglm.results.request import Request, run
from saeglm.tables.keys import column_names


def fay_herriot(
    formula: str,
    data: Any,
    *,
    vardir: str | None = None,
    se: str | None = None,
    area: str | Sequence[str] | None = None,
    covariates: Any = None,
    neighbours: Any = None,
    method: str = "reml",
    transform: str | None = None,
    smooth: bool | None = None,
    sample_size: str | None = None,
    population_size: str | None = None,
    target: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **method_options: Any,
) -> FayHerriotResults:
    """Fit the area-level model of Fay and Herriot (1979) to direct estimates.

    Parameters
    ----------
    formula : str
        ``"y ~ x"``, where y is the column of direct estimates. An area in which it is missing
        is estimated from the rest. Each area has an independent effect, unless a bar brings other
        terms, as in `sae_glmm`: ``"y ~ x | sar(area) + area:ar1(year)"``.
    data : data frame, path, or the output of `direct`
        A row for each area. The output of `direct` brings its own keys, errors and sample sizes.
    vardir, se : str
        The column of sampling variances, or that of standard errors; on the scale of the direct
        estimates, whatever the `transform`. For proportions, `sample_size` alone is enough.
    area : str or sequence of str, optional
        The columns that identify an area. By default, those of the terms, or else the index.
    covariates : data frame or path, optional
        A second table, of all the areas to be estimated, joined to `data` on `area`.
    neighbours : data frame, GeoDataFrame, dict, libpysal W or Graph, or path, optional
        The map of a spatial term, as in `sae_glmm`.
    method : {"reml", "ml", "moments", "prasad-rao", "hb", "gibbs"}
        "reml", "ml" and "hb" take terms right of a bar.
    transform : "log", "logit" or "arcsine", optional
        The scale of the model. Estimates are brought back from it with a correction for bias.
    smooth : bool, optional
        Whether to replace every sampling variance by a curve in the sample size. By default they
        are replaced unless `vardir` or `se` names them. Those that are zero or missing are
        replaced in any case, with a warning.
    sample_size, population_size : str, optional
        The columns that become ``n`` and ``N`` in the estimates. Smoothing needs the first.
        Without `vardir` or `se`, it must be the effective sample size.
    target : "mean" or "total", optional
        What the direct estimates are, which `benchmark` and regions need to know. By default, what
        `direct` was asked for, or else means.
    seed : int, optional
    progress : bool, optional
    **method_options
        For "hb" and "gibbs": ``prior`` (by default `priors.FlatSD`), ``coef_prior`` and ``draws``.
        For "gibbs" also ``warmup``, ``chains``, ``thin`` and ``form``, which is ``"centred"``,
        ``"non-centred"`` or ``"expanded"`` (the default).

    Examples
    --------
    >>> import pandas as pd
    >>> from saeglm import fay_herriot
    >>> areas = pd.DataFrame({"y": [1.0, 2.0, 3.0, 6.0, None], "v": [1.0, 1.0, 1.0, 1.0, None]})
    >>> fit = fay_herriot("y ~ 1", areas, vardir="v")
    >>> fit.estimate().to_frame()["estimate"].round(2).tolist()
    [1.43, 2.21, 3.0, 5.36, 3.0]
    """
    priors = {name: method_options.pop(name, None) for name in ("prior", "coef_prior")}
    arguments = [*priors, *list(inspect.signature(fay_herriot).parameters)[2:-1]]
    is_bayesian = check_call(method, method_options, priors, arguments, is_area_level=True)
    if transform is not None:
        check_choice("transform", transform, ("log", "logit", "arcsine"))
    if smooth is None:
        # An area's own variance rises and falls with its estimate, which biases the fit.
        smooth = vardir is None and se is None
    if not isinstance(smooth, bool | np.bool_):
        raise InputTypeError(f"smooth must be True or False, not {smooth!r}.")
    if seed is not None:
        check_count("seed", seed, 0)
    if area is None and not isinstance(data, AreaEstimates):
        area = parse_formula(formula).group_columns
    named = Columns(
        _response(formula),
        column_names("area", area),
        vardir,
        se,
        sample_size,
        population_size,
        target,
        resists_outliers=True,
    )
    table, columns = area_table(formula, data, covariates, named, transform)
    areas = read_areas(
        formula, table, columns, transform, bool(smooth), caller_context(), neighbours
    )
    if areas.smoothing and not smooth:
        warn(f"{areas.smoothing} To smooth them all, pass smooth=True.", DataWarning)
    if is_bayesian:
        seed = int(np.random.default_rng().integers(2**31) if seed is None else seed)
    fit = run(areas, Request(method, method_options, **priors, seed=seed), progress)
    return announced(FayHerriotResults(areas.model, fit))


def _response(formula: str) -> str:
    parsed = parse_formula(formula)
    name = plain_name(parsed.response[0])
    if name is None or len(parsed.response) > 1:
        raise InputError(
            f"The left side of {formula!r} must be the column of direct estimates, since their "
            "variances are on its scale. For another scale, pass transform='log', 'logit' or "
            "'arcsine'."
        )
    return name
