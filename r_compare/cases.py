"""The cases, and the table of what is compared on each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import workloads
from saeglm import datasets


@dataclass(frozen=True)
class Case:
    """A data set and a model, in our spelling and in R's.

    `data` is a function that gives the table, or else an R package's ``package::name``. Those are
    under the GPL and are not shipped, so their cases need R.
    """

    data: Callable[[], pd.DataFrame] | str
    about: str
    formula: str
    r_formula: str = ""
    family: str = "binomial"
    options: dict[str, Any] = field(default_factory=dict)
    census: Callable[[], pd.DataFrame] | None = None

    @property
    def needs_r(self) -> bool:
        """Whether the data come from R."""
        return isinstance(self.data, str)


def _synthetic(make: Callable[[], tuple[pd.DataFrame, pd.DataFrame]], about: str) -> Case:
    return Case(
        lambda: make()[0],
        f"Synthetic: {about}",
        workloads.HOUSEHOLD_FORMULA,
        "y ~ age + sex + native + hindu + (1 | ward/household)",
        census=lambda: make()[1],
    )


def _sids() -> pd.DataFrame:
    counties = datasets.load_sids()
    return counties.assign(nonwhite=counties["nonwhite_births"] / counties["births"])


def _milk() -> pd.DataFrame:
    return datasets.load_milk().assign(vardir=lambda milk: np.square(milk["std_error"]))


def _interviews() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    ward, interviewer, x = np.arange(600) // 20, rng.integers(15, size=600), rng.normal(1, 1, 600)
    level, slope = rng.multivariate_normal([0, 0.4], [[0.5, -0.15], [-0.15, 0.2]], 30)[ward].T
    eta = level + slope * x + rng.normal(0, 0.5, 15)[interviewer] - 0.5
    outcomes = {
        "gaussian": rng.normal(eta),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "poisson": rng.poisson(np.exp(eta)),
        "count": rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "n": 8,
        "k": rng.binomial(8, rng.beta(*5 / (1 + np.exp([-eta, eta])))),
    }
    return pd.DataFrame({"ward": ward, "interviewer": interviewer, "x": x} | outcomes)


_BARS = {"crossed": "(1 | ward)", "slopes": "(1 + x | ward)", "uncorrelated": "(1 + x || ward)"}
_CROSSED = {
    f"{kind}_{family}": Case(
        _interviews,
        "Synthetic: 600 people in 30 wards, seen by 15 interviewers",
        f"{family} ~ x + {bar} + (1 | interviewer)",
        f"{family} ~ x + {bar} + (1 | interviewer)",
        family,
    )
    for family in ("gaussian", "binomial", "poisson")
    for kind, bar in _BARS.items()
} | {
    "sleepstudy": Case(
        "lme4::sleepstudy",
        "Reaction times of 18 people over 10 days",
        *["Reaction ~ Days + (Days | Subject)"] * 2,
        "gaussian",
    ),
}

_DISPERSED = {
    "ticks": Case(
        "lme4::grouseticks",
        "The same ticks, as overdispersed counts",
        "TICKS ~ YEAR + cHEIGHT | LOCATION/BROOD",
        "TICKS ~ YEAR + cHEIGHT + (1 | LOCATION/BROOD)",
        "negative-binomial",
    ),
    "herds": Case(
        "lme4::cbpp",
        "The same herds, with cases that cluster in time",
        "cbind(incidence, size - incidence) ~ period | herd",
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        "beta-binomial",
    ),
    "incomes": Case(
        lambda: datasets.load_census2000()[::10].assign(income=lambda d: np.exp(d["lweekinc"])),
        "Weekly incomes of every tenth of those workers",
        "income ~ educ + exper | state",
        "income ~ educ + exper + (1 | state)",
        "gamma",
    ),
} | {
    f"slopes_{family}": Case(
        _interviews,
        "Synthetic: 600 people in 30 wards, seen by 15 interviewers",
        *[f"{outcome} ~ x + (1 + x | ward) + (1 | interviewer)"] * 2,
        family,
    )
    for family, outcome in [("negative-binomial", "count"), ("beta-binomial", "cbind(k, n - k)")]
}

_GUIMMUN = "immun ~ kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"

CASES = {
    "contraception": Case(
        "mlmRev::Contraception",
        "1,934 women in 60 districts of Bangladesh",
        "use ~ age + urban + livch | district",
        "use ~ age + urban + livch + (1 | district)",
    ),
    "cbpp": Case(
        "lme4::cbpp",
        "Pleuropneumonia in 15 herds of cattle",
        "cbind(incidence, size - incidence) ~ period | herd",
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
    ),
    "grouseticks": Case(
        "lme4::grouseticks",
        "Ticks on 403 grouse chicks, in broods in locations",
        "TICKS ~ YEAR + cHEIGHT | LOCATION/BROOD",
        "TICKS ~ YEAR + cHEIGHT + (1 | LOCATION/BROOD)",
        "poisson",
    ),
    "guimmun": Case(
        "mlmRev::guImmun",
        "2,159 children of 1,595 mothers in 161 communities of Guatemala",
        f"{_GUIMMUN} | comm/mom",
        f"{_GUIMMUN} + (1 | comm/mom)",
    ),
    "sids": Case(
        _sids,
        "Sudden infant deaths in the 100 counties of North Carolina",
        "deaths ~ nonwhite + offset(np.log(births)) | county",
        "deaths ~ nonwhite + offset(log(births)) + (1 | county)",
        "poisson",
    ),
    "wages": Case(
        datasets.load_census2000,
        "29,501 workers in 2,024 areas in 51 states, from the 2000 United States census",
        "lweekinc ~ educ + exper | state/puma",
        "lweekinc ~ educ + exper + (1 | state/puma)",
        "gaussian",
    ),
    "state_wages": Case(
        datasets.load_census2000,
        "The same workers, by state alone",
        "lweekinc ~ educ + exper | state",
        "lweekinc ~ educ + exper + (1 | state)",
        "gaussian",
    ),
    "zinc": Case(
        lambda: datasets.load_nhanes2().dropna(subset="zinc"),
        "Serum zinc of 9,189 people in NHANES II, unweighted, in clusters in strata in regions",
        "zinc ~ highbp + C(race) | region/stratid/psuid",
        "zinc ~ highbp + factor(race) + (1 | region/stratid/psuid)",
        "gaussian",
    ),
    "corn": Case(
        datasets.load_county_crop,
        "Corn in 37 segments of 12 Iowa counties",
        "corn_area ~ corn_pixel + soybeans_pixel | county_id",
        family="gaussian",
    ),
    "milk": Case(
        _milk,
        "Spending on milk in 43 areas",
        "direct_est ~ C(major_area)",
        "direct_est ~ factor(major_area) + (1 | small_area)",
        "fay-herriot",
        {"vardir": "vardir", "area": "small_area"},
    ),
    "nhanes": Case(
        datasets.load_nhanes2,
        "10,337 people in NHANES II, weighted, in two clusters in each of 31 strata",
        "highbp",
        "highbp",
        "direct",
        {"weights": "finalwgt", "strata": "stratid", "cluster": "psuid", "by": "region"},
    ),
    "hospitals": Case(
        lambda: workloads.make("hospitals")[0],
        "Synthetic: 50 patients in each of 20 hospitals",
        workloads.HOSPITAL_FORMULA,
        "y ~ female + age + (1 | hospital)",
    ),
    "stratum": _synthetic(lambda: workloads.make("stratum"), "12 households in each of 102 wards"),
    "few_wards": _synthetic(lambda: workloads.households(15, 186, 12), "the same, in 15 wards"),
} | _CROSSED
CASES |= _DISPERSED

# The R runs behind stored/<reference>/<case>.json: a function of calls.R, and its arguments.
# stored/inla/ and stored/sae/ are made by the cases.R in each, where those packages are installed.
REFERENCES: dict[str, tuple[str, dict[str, Any]]] = {
    "lme4": ("case_lme4", {}),
    "lme4-25": ("case_lme4", {"nagq": 25}),
    "lme4-reml": ("case_lme4", {"reml": True}),
    "glmmTMB": ("case_glmmTMB", {}),
    "glmmTMB-reml": ("case_glmmTMB", {"reml": True}),
    "metafor-reml": ("case_metafor", {"method": "REML"}),
    "metafor-he": ("case_metafor", {"method": "HE"}),
    "survey": ("case_survey", {}),
    "jags": ("case_jags", {}),
}
# For each of JAGS's two chains: the draws kept, and the thinning.
JAGS_LENGTHS = {
    "stratum": (2500, 3),
    "guimmun": (2500, 5),
    "few_wards": (3000, 4),
    "hospitals": (3000, 8),
    "contraception": (2500, 2),
    "cbpp": (3000, 10),
    "milk": (4000, 5),
    "grouseticks": (2500, 10),
}

# Our fits, by the label that they have on the page.
FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "inna, as published": {"method": "inna", "correct": False},
    "ml, nagq=1": {"method": "ml", "nagq": 1},
    "ml, nagq=25": {"method": "ml", "nagq": 25},
    "direct": {},
} | {
    method: {"method": method}
    for method in (
        *("gibbs", "griddy", "metropolis", "eb", "eb-stochastic", "ml", "reml"),
        *("moments", "prasad-rao", "hb", "sparse"),
    )
}


@dataclass(frozen=True)
class Check:
    """One of our fits against a stored R output. With a `gap`, they must differ, for that cause."""

    case: str
    fit: str
    reference: str
    gap: str = ""

    @property
    def is_slow(self) -> bool:
        """Whether it is a Gibbs sampler on a larger case, which only `make test-slow` runs."""
        return self.fit in ("gibbs", "griddy") and self.case not in ("cbpp", "hospitals", "milk")

    def __str__(self) -> str:
        return f"{self.case}: {self.fit} against {self.reference}"


_TEXTBOOK = ("contraception", "cbpp", "grouseticks")
_CROSSED_GAUSSIAN = [name for name, case in _CROSSED.items() if case.family == "gaussian"]
SAMPLERS = ("default", "gibbs", "griddy", "metropolis")
_LAPLACE_IS_LOW = "Laplace's method underestimates the variances"
_PUBLISHED_IS_BIASED = "the published approximation is biased"

CHECKS = [
    Check(case, fit, reference, *gap)
    for cases, fits, references, *gap in [
        # Likelihood methods
        ([*_TEXTBOOK, "guimmun", "sids", "stratum", "wages"], ["ml, nagq=1"], ["lme4", "glmmTMB"]),
        (["contraception", "cbpp", "sids"], ["ml, nagq=25", "ml"], ["lme4-25"]),
        (["zinc"], ["ml, nagq=1"], ["lme4"]),
        (["wages", "zinc"], ["reml", "eb"], ["lme4-reml"]),
        (["state_wages"], ["reml", "eb-stochastic"], ["lme4-reml"]),
        (_DISPERSED, ["ml"], ["glmmTMB"]),
        (_CROSSED, ["ml"], ["lme4", "glmmTMB"]),
        (_CROSSED_GAUSSIAN, ["reml"], ["lme4-reml", "glmmTMB-reml"]),
        (["corn"], ["reml"], ["sae"]),
        (["guimmun", "stratum"], ["ml"], ["lme4"], _LAPLACE_IS_LOW),
        # Posteriors
        ([*_TEXTBOOK, "hospitals", "few_wards", "stratum"], SAMPLERS, ["jags"]),
        (["guimmun"], ["default", "metropolis"], ["jags"]),
        (["cbpp"], ["sparse"], ["jags"]),
        ([*_TEXTBOOK, "hospitals"], ["default"], ["inla"]),
        (["guimmun", "stratum"], ["default"], ["inla"], _LAPLACE_IS_LOW),
        (["guimmun", "stratum"], ["inna, as published"], ["jags"], _PUBLISHED_IS_BIASED),
        # The survey side
        (["milk"], ["reml", "ml", "moments"], ["sae"]),
        (["milk"], ["reml"], ["metafor-reml"]),
        (["milk"], ["prasad-rao"], ["metafor-he"]),
        (["milk"], ["hb", "gibbs"], ["jags", "inla"]),
        (["nhanes"], ["direct"], ["survey"]),
    ]
    for case in cases
    for fit in fits
    for reference in references
]
