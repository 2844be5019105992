"""docs/r-comparison.md, from today's fits and the stored R outputs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from r_compare import checks, references
from r_compare.cases import CASES, CHECKS, Check
from saeglm.rbridge._comparison import excess
from saeglm.rbridge._figures import fit_figures, r_figures

_INTRODUCTION = """\
# Comparison with R

Every method of saeglm beside at least one R package. `python -m r_compare` makes the R calls \
again and rewrites this page; with `--page-only` it uses the outputs in `r_compare/stored/`. Our \
fits use default options and the seed 1. The tolerances are those of \
[`compare_with_r`](from-r.md#tolerances).

`make test-evidence` holds the rows below to the stored output, without R wherever the data are \
shipped. Where R is installed, as in CI, it also repeats lme4, glmmTMB, metafor and survey calls, \
and a short JAGS run. `make test-current-r` repeats those calls with the current R and packages \
from conda-forge. The longest calls, and the Gibbs samplers on the larger cases, are left to \
`make test-slow`. **INLA and sae are not installed in CI: it checks their stored output, and not a \
live call.**"""

_SMALL_GROUPS = """\
## Where groups are small, Laplace falls short

Most mothers in `guimmun` have one or two children. lme4 and INLA both rest on Laplace's method, \
which there gives half the standard deviation between mothers. JAGS makes no approximation, and \
agrees with our default. Brackets hold standard errors, or posterior standard deviations."""

_DISTANCES = """\
## Every check

A check has up to {most:,} figures, and each cell is the largest difference among its own. \
Coefficients are in standard errors, and so are the posterior means of standard deviations and of \
areas. Standard errors and variances are in percent. Conditional modes are in units of their \
grouping's standard deviation. "Worst" is the largest share of a tolerance that any figure takes."""

_GUIMMUN = [
    ("lme4", "lme4", ""),
    ("glmmTMB", "glmmTMB", ""),
    ("saeglm, `nagq=1`", "", "ml, nagq=1"),
    ("INLA", "inla", ""),
    ("saeglm, INNA as published", "", "inna, as published"),
    ("saeglm, `ml`", "", "ml"),
    ("**saeglm, default**", "", "default"),
    ("**JAGS**", "jags", ""),
]


def render() -> str:
    """The page's Markdown."""
    tables = {check: checks.compare(check) for check in CHECKS}
    header = [
        "Case",
        "Our fit",
        "R",
        "Coefficients",
        "Standard errors",
        "Variances",
        "Log-likelihood",
        "Effects",
        "Area estimates",
    ]
    agreeing = [_distances(check, table) for check, table in tables.items() if not check.gap]
    differing = [_distances(check, table) for check, table in tables.items() if check.gap]
    parts = [
        _INTRODUCTION,
        _SMALL_GROUPS,
        _guimmun(),
        _DISTANCES.format(most=max(map(len, tables.values()))),
        _markdown([*header, "Worst"], agreeing),
        "## Where we differ, and should",
        _markdown([*header, "Cause"], differing),
        "## The cases",
        _markdown(["Case", "Data", "Family", "Formula"], list(map(_describe, CASES))),
        "## The R runs",
        "The calls are in `r_compare/calls.R`, and beside each output in `r_compare/stored/`.",
        _markdown(["R", "Versions", "Run"], _runs()),
    ]
    return "\n\n".join(parts) + "\n"


def _guimmun() -> str:
    rows = []
    for label, reference, ours in _GUIMMUN:
        if ours:
            values = fit_figures(checks.fit("guimmun", ours))["value"]
        else:
            values = r_figures(references.read(reference, "guimmun").figures)["value"]
        sds = values["sd"] if "sd" in values else np.sqrt(values["variance"])
        errors = [f" ({se:.2f})" for se in values["sd se"]] if "sd se" in values else ["", ""]
        rows.append(
            [
                label,
                *(f"{sd:.3f}{error}" for sd, error in zip(sds, errors, strict=True)),
                f"{values['coefficient'].iloc[1]:.3f} ({values['coefficient se'].iloc[1]:.2f})",
                f"{values['log-likelihood'].iloc[0]:.3f}" if "log-likelihood" in values else "",
            ]
        )
    return _markdown(["", "sd(comm)", "sd(mom)", "kid2p", "Log-likelihood"], rows)


def _distances(check: Check, table: pd.DataFrame) -> list[str]:
    quantity = table.index.get_level_values("quantity")
    gap, ours = table["difference"].abs(), table["saeglm"]
    unit = checks.our_figures(check)["unit"].reindex(table.index)

    def largest(chosen: np.ndarray, scale: pd.Series | float, sign: str = "") -> str:
        return f"{_number((gap / scale)[chosen].max())}{sign}" if chosen.any() else ""

    cells = [
        largest(quantity == "coefficient", unit),
        largest(quantity.str.endswith(" se"), ours / 100, "%"),
        largest(quantity == "sd", unit)
        or largest((quantity == "variance") & (ours > 0), ours / 100, "%"),
        largest(quantity == "log-likelihood", 1.0),
        largest(quantity.str.endswith(" effect"), unit),
        largest(quantity == "area estimate", unit),
    ]
    verdict = f"{excess(table).max():.2f}"
    if table["agrees"].all() == bool(check.gap):
        verdict = "**FAILED**"
    elif check.gap:
        verdict = check.gap
    return [check.case, check.fit, check.reference, *cells, verdict]


def _number(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-") if 0 < value < 1e-3 else f"{float(f'{value:.2g}'):g}"


def _describe(name: str) -> list[str]:
    case = CASES[name]
    source = f" (`{case.data}`, read from R)" if case.needs_r else ""
    return [name, case.about + source, case.family, f"`{case.formula}`"]


def _runs() -> list[list[str]]:
    how = {
        "lme4": "`glmer` (Laplace) or `lmer(REML = FALSE)`, with tightened tolerances",
        "lme4-25": "`glmer(nAGQ = 25)`; we add the constant that its log-likelihood leaves out",
        "lme4-reml": "`lmer`",
        "glmmTMB": "`glmmTMB` (Laplace)",
        "glmmTMB-reml": "`glmmTMB(REML = TRUE)`",
        "jags": "Two chains with our default priors, and the glm module except for counts",
        "inla": "`inla` with the grid strategy and our default priors",
        "sae": "`mseFH` and `eblupBHF`",
        "metafor-reml": '`rma(method = "REML")`',
        "metafor-he": '`rma(method = "HE")`',
        "survey": "`svyby` with `svymean`",
    }
    versions: dict[str, dict[str, None]] = {name: {} for name in how}
    least = np.inf
    for check in CHECKS:
        output = references.read(check.reference, check.case, check.fit)
        versions[check.reference] |= dict.fromkeys(map(" ".join, output.versions.items()))
        if check.reference == "jags":
            least = min(least, ((output.figures["se"] / output.figures["mcse"]) ** 2).min())
    how["jags"] += f"; {least:.0f} effective draws or more for every figure"
    return [[name, ", ".join(versions[name]), run] for name, run in how.items()]


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )
