"""Designs, built here and in R, and R's answers for them.

python -m tests.survey.references   # rewrites references.json
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from saeglm import SurveyDesign, datasets, indicators
from saeglm.rbridge import to_r

STORE = Path(__file__).with_suffix(".json")
REGIONS = pd.Series({1: 3.1e6, 2: 3.6e6, 3: 4.0e6, 4: 3.8e6})
RACES = pd.Series({1: 12.6e6, 2: 1.5e6, 3: 0.4e6})
CELLS = pd.Series(1e6 + 2e5 * np.arange(8), pd.MultiIndex.from_product([REGIONS.index, [0, 1]]))
MARGINS = {"region": REGIONS, "race": RACES}
RSCALES = np.linspace(0, 1, 12)


@cache
def people():
    """Every eighth person of NHANES II, with made-up replicate weights, sizes and incomes."""
    frame = datasets.load_nhanes2().iloc[::8].reset_index(drop=True)
    row, w = frame.index.to_numpy(), frame.pop("finalwgt")
    pay = datasets.load_census2000()["weekly_income"].to_numpy()[row * 20]
    frame = frame.assign(w=w, members=1 + row % 4, ward=row % 5, psus=4 + frame["stratid"], pay=pay)
    factors = {f"w{k}": 1 + 0.6 * np.cos(k * row**2 % 1009) for k in range(1, 13)}
    return frame.assign(**{name: (w * factor).round() for name, factor in factors.items()})


def stratified(**options):
    return SurveyDesign(people(), weights="w", strata="stratid", cluster="psuid", **options)


def given(kind="sdr", **options):
    return SurveyDesign(people(), weights="w", replicates="w[0-9]+", replicate_type=kind, **options)


def lonely(policy):
    frame = people().query("stratid > 3 or psuid == 1")
    return SurveyDesign(
        frame, weights="w", strata="stratid", cluster="psuid", single_cluster=policy
    )


_SETUP = """
suppressMessages(library(survey))
d$one <- 1
stratified <- function(data = d, ...) {
  svydesign(~psuid, strata = ~stratid, weights = ~w, data = data, nest = TRUE, ...)
}
given <- function(...) svrepdesign(data = d, weights = ~w, repweights = "w[0-9]+", ...)
sdr <- given(type = "successive-difference")
regions <- data.frame(region = 1:4, Freq = c(3.1e6, 3.6e6, 4e6, 3.8e6))
races <- data.frame(race = 1:3, Freq = c(12.6e6, 1.5e6, 0.4e6))
cells <- data.frame(region = rep(1:4, each = 2), highbp = 0:1, Freq = 1e6 + 2e5 * 0:7)
met <- function(design, calfun, members = NULL) {
  terms <- if (is.null(members)) ~factor(region) + factor(race) else
    ~factor(region) + factor(race) + members
  totals <- c(14.5e6, regions$Freq[-1], races$Freq[-1], members)
  calibrate(design, terms, totals, calfun = calfun, epsilon = 1e-13, compress = FALSE)
}
figures <- function(design) {
  found <- list(svyby(~pay, ~ward, design, svymean), svyby(~highbp, ~race, design, svytotal),
                svyby(~pay, ~ward, design, svyratio, denominator = ~members))
  unlist(lapply(found, function(each) c(coef(each), unlist(SE(each)))))
}
"""
_TYPES = {
    "jk1": ({}, "type = 'JK1', scale = 11 / 12"),
    "jkn": ({"rscales": RSCALES}, "type = 'JKn', scale = 1, rscales = 0:11 / 11"),
    "brr": ({}, "type = 'BRR'"),
    "fay": ({"rho": 0.3}, "type = 'Fay', rho = 0.3"),
    "bootstrap": ({}, "type = 'bootstrap'"),
    "sdr": ({}, "type = 'successive-difference'"),
    "other": ({"scale": 0.2, "rscales": 0.5}, "type = 'other', scale = 0.2, rscales = rep(.5, 12)"),
}
# By name: what makes our design, and R's.
DESIGNS = {
    f"{kind}{', mse' * mse}": (
        lambda kind=kind, options=options, mse=mse: given(kind, mse=mse, **options),
        f"given({code}, mse = {str(mse).upper()})",
    )
    for kind, (options, code) in _TYPES.items()
    for mse in (False, True)
} | {
    "made jk1": (
        lambda: SurveyDesign(people(), weights="w", cluster="stratid").as_replicates("jk1"),
        "as.svrepdesign(svydesign(~stratid, weights = ~w, data = d), 'JK1')",
    ),
    "made jkn": (
        lambda: stratified(fpc="psus").as_replicates("jkn", mse=True),
        "as.svrepdesign(stratified(fpc = ~psus), 'JKn', mse = TRUE)",
    ),
    "linear": (
        lambda: stratified(fpc="psus").calibrate(MARGINS | {"members": 3.7e7}),
        "met(stratified(fpc = ~psus), 'linear', 3.7e7)",
    ),
    "raking": (lambda: stratified().calibrate(MARGINS, "raking"), "met(stratified(), 'raking')"),
    "post-strata": (
        lambda: stratified().calibrate({("region", "highbp"): CELLS}),
        "postStratify(stratified(), ~region + highbp, cells)",
    ),
    "linear replicates": (lambda: given().calibrate(MARGINS), "met(sdr, 'linear')"),
    "raked replicates": (lambda: given().calibrate(MARGINS, "raking"), "met(sdr, 'raking')"),
    "replicates of post-strata": (
        lambda: stratified().calibrate({("region", "highbp"): CELLS}).as_replicates("jkn"),
        "postStratify(as.svrepdesign(stratified(), 'JKn'), ~region + highbp, cells)",
    ),
    "subset of replicates": (lambda: given().subset("members > 1"), "subset(sdr, members > 1)"),
    "subset of calibrated": (
        lambda: stratified().calibrate(MARGINS).subset("stratid > 9 and members > 1"),
        "subset(met(stratified(), 'linear'), stratid > 9 & members > 1)",
    ),
}

INDICATORS = [
    indicators.HeadCount(indicators.Relative(0.6)),
    *map(indicators.Quantile, (0.2, 0.5, 0.9)),
    indicators.Gini(),
    indicators.QuintileShare(),
]
_LAEKEN = """
by_ward <- function(f, w) sapply(split(seq_len(nrow(d)), d$ward), function(i) f(d$pay[i], w[i]))
laeken_figures <- function(w) {
  quantile <- function(p) by_ward(function(y, w) laeken::weightedQuantile(y, w, p), w)
  c(laeken::arpr(d$pay, w, breakdown = d$ward)$valueByStratum$value / 100,
    quantile(0.2), quantile(0.5), quantile(0.9),
    by_ward(function(y, w) laeken::gini(y, w)$value / 100, w),
    by_ward(function(y, w) laeken::qsr(y, w)$value, w))
}
"""
# Equal weights put some quantiles exactly between two people.
LAEKEN = {
    "laeken": "laeken_figures(as.numeric(d$w))",
    "laeken, equal weights": "laeken_figures(d$one)",
    "laeken, replicates": "SE(withReplicates(sdr, function(w, data) laeken_figures(w)))",
}


def session(r):
    """A function that evaluates R code, where the data and the helpers above are known."""
    r.assign("references", r("new.env()"))
    r("function(frame) assign('d', frame, references)")(to_r(people()))

    def evaluate(code):
        return r(f"suppressWarnings(evalq({{{code}}}, references))")

    evaluate(_SETUP + _LAEKEN)
    return evaluate


def answer(evaluate, name):
    """R's figures for one of `DESIGNS` or `LAEKEN`."""
    return list(evaluate(f"as.numeric({LAEKEN.get(name) or f'figures({DESIGNS[name][1]})'})"))


if __name__ == "__main__":
    from rpy2.robjects import r

    run = session(r)
    found = {name: [run(f"format(packageVersion('{name}'))")[0]] for name in ("survey", "laeken")}
    found = {"versions": found} | {name: answer(run, name) for name in [*DESIGNS, *LAEKEN]}
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
