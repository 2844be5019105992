"""Today's fits against the stored R outputs. R is needed only where it holds the data.

The tolerances are those of `compare_with_r`, whose `_comparison` module gives the reason for each:
the optimiser's precision for a point fit, and both sides' Monte Carlo error for a posterior.
"""

from itertools import combinations

import numpy as np
import pytest

import saeglm
from r_compare import checks, references
from r_compare.cases import CASES, CHECKS, FITS, SAMPLERS, Check
from saeglm.engines.registry import methods
from saeglm.rbridge._comparison import SIMULATION, side_by_side
from saeglm.rbridge._figures import fit_figures, named_as, r_figures

WARDS = {"stratum": 102, "few_wards": 15}


def on(case, *values, slow=False):
    marks = [pytest.mark.r] * CASES[case].needs_r + [pytest.mark.slow] * slow
    return pytest.param(*(values or [case]), marks=marks, id=str(values[0]) if values else case)


def each(chosen):
    return [on(check.case, check, slow=check.is_slow) for check in chosen]


def stored(reference, case):
    return r_figures(references.read(reference, case).figures)


def gaps(table, quantity):
    """The gaps between means in R's posterior sds, and between sds as a share of R's."""
    sd = table["R"][f"{quantity} se"]
    return (
        (table["difference"][quantity] / sd).abs(),
        (table["difference"][f"{quantity} se"] / sd).abs(),
    )


@pytest.mark.parametrize("check", each(check for check in CHECKS if not check.gap))
def test_every_figure_agrees(check):
    table = checks.compare(check)
    assert table["agrees"].all(), table[~table["agrees"]].to_string()


@pytest.mark.parametrize("check", each(check for check in CHECKS if check.gap))
def test_an_approximation_is_flagged_where_its_variance_is_too_low(check):
    table = checks.compare(check)
    innermost = table.loc["sd" if "sd" in table.index else "variance"].iloc[-1]
    assert not innermost["agrees"]
    assert (innermost["difference"] < 0) == (check.fit == "inna, as published")


@pytest.mark.slow
@pytest.mark.parametrize("pair", list(combinations(SAMPLERS, 2)), ids="-".join)
def test_the_samplers_agree_with_each_other_on_stratum(pair):
    first, second = (checks.our_figures(Check("stratum", label, "jags")) for label in pair)
    table = side_by_side(first, second, SIMULATION)
    assert table["agrees"].all(), table[~table["agrees"]].to_string()


@pytest.mark.parametrize(
    "check",
    each(Check(case, label, "jags") for case in ("hospitals", "stratum") for label in SAMPLERS),
)
def test_default_options_converge_on_the_workloads(check):
    fit = checks.fit(check.case, check.fit)  # A warning would fail the test.
    print(check, fit.diagnostics.agg(["min", "max"]), sep="\n")
    assert fit.converged


@pytest.mark.parametrize(
    "case",
    [on(case) for case in ("contraception", "cbpp", "grouseticks", "guimmun", "wages", "zinc")],
)
def test_lme4_is_compared_in_every_kind_of_figure(case):
    fit = checks.fit(case, "ml, nagq=1")
    counts = checks.compare(Check(case, "ml, nagq=1", "lme4")).groupby("quantity").size()
    assert counts.to_dict() == {
        "coefficient": len(fit.params),
        "coefficient se": len(fit.params),
        "variance": len(fit.ngroups) + (CASES[case].family == "gaussian"),
        "log-likelihood": 1,
    } | {f"{name} effect": count for name, count in fit.ngroups.items()}


def test_every_engine_meets_r_on_real_data():
    found = {
        FITS[check.fit].get("method", "inna")
        for check in CHECKS
        if CASES[check.case].family in ("binomial", "poisson", "gaussian")
        and not (check.gap or CASES[check.case].about.startswith("Synthetic"))
    }
    assert found == {method.name for method in methods()}


def test_every_stored_output_is_used():
    files = {(path.parent.name, path.stem) for path in references.STORED.glob("*/*.json")}
    files = {file for file in files if file[0] != "nuts"}  # tests/engines/sparse/ reads those.
    assert files == {(check.reference, check.case) for check in CHECKS}


@pytest.mark.parametrize("case", WARDS)
@pytest.mark.parametrize("quantity", ["coefficient", "sd", "area estimate"])
def test_the_default_is_close_to_a_long_jags_run(case, quantity):
    table = checks.compare(Check(case, "default", "jags"))
    means, sds = gaps(table, quantity)
    print(f"{case}, {quantity}: means {means.max():.3f} sd, sds {sds.max():.1%}")
    assert len(table.loc["area estimate"]) == WARDS[case]
    assert (means < 0.15).all()
    assert (sds < 0.1).all()


@pytest.mark.parametrize("case", WARDS)
def test_the_jags_run_is_long_enough_to_show_that(case):
    figures = references.read("jags", case).figures
    assert (figures["mcse"] / figures["se"] < 0.15 / 4).all()
    assert (figures["se_mcse"] / figures["se"] < 0.1 / 4).all()


@pytest.mark.parametrize("case", ["hospitals", "contraception", "cbpp", "grouseticks", "milk"])
def test_jags_finds_inla_a_fair_reference_where_groups_are_not_small(case):
    jags = stored("jags", case)
    inla = named_as(stored("inla", case), jags, ["coefficient", "coefficient se"])["value"]
    effect = next(name for name in jags.index.unique("quantity") if name.endswith(" effect"))
    for quantity, limit in ("coefficient", 0.2), (effect, 0.3):
        gap = (inla[quantity] - jags["value"][quantity]) / jags["value"][f"{quantity} se"]
        assert (gap.abs() < limit).all()


@pytest.mark.parametrize("case", ["guimmun", "stratum"])
def test_jags_finds_laplace_low_where_groups_are_small(case):
    jags = stored("jags", case).loc["sd"].iloc[-1]
    lme4, inla = stored("lme4", case)["value"], stored("inla", case)["value"]
    for sd in np.sqrt(lme4["variance"].iloc[-1]), inla["sd"].iloc[-1]:
        assert sd < jags["value"] - 10 * jags["error"]


@pytest.mark.r
def test_the_exact_likelihood_of_guimmun():
    # From a separate implementation of nested quadrature; good to the three decimals given.
    fit = checks.fit("guimmun", "ml")
    np.testing.assert_allclose([fit.llf, *np.sqrt(fit.vcomp)], [-1323.952, 1.025, 2.317], atol=1e-3)


@pytest.mark.r
def test_the_exact_posterior_of_guimmun():
    sds = fit_figures(checks.fit("guimmun", "default")).loc["sd"]
    rounding = 0.005
    assert ((sds["value"] - [1.14, 2.61]).abs() < rounding + 3 * sds["error"]).all(), sds


@pytest.mark.parametrize(
    ("check", "shift"),
    [
        (Check("stratum", "ml, nagq=1", "lme4"), 0.01),
        (Check("stratum", "default", "jags"), 0.25),
        (Check("hospitals", "default", "inla"), 0.5),
    ],
    ids=str,
)
def test_a_perturbed_coefficient_is_flagged(check, shift):
    figures = checks.our_figures(check).copy()
    age = ("coefficient", "age")
    figures.loc[figures.index.isin([age]), "value"] += shift * figures["unit"][age]
    table = checks.compare(check, figures)
    assert list(table.index[~table["agrees"]]) == [age]


@pytest.mark.parametrize(("label", "reference"), [("ml, nagq=1", "lme4"), ("default", "jags")])
def test_a_dropped_grouping_is_flagged(label, reference):
    formula, data = CASES["stratum"].formula, references.load_data("stratum")
    fit = saeglm.sae_glmm(formula.removesuffix("/household"), data, seed=1, **FITS[label])
    table = checks.compare(Check("stratum", label, reference), fit_figures(fit))
    assert not table["agrees"]["coefficient", "age"]
