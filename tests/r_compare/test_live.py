"""The R calls, made again now: they still give what is stored, and what we give."""

import pytest

from r_compare import checks, references
from r_compare.cases import CHECKS, REFERENCES
from saeglm.rbridge._comparison import SIMULATION, side_by_side
from saeglm.rbridge._figures import r_figures

pytestmark = pytest.mark.r

# The first check that uses each output. The others differ only in our own fit.
FIRST = {(check.reference, check.case): check for check in reversed(CHECKS) if not check.gap}
# R takes several seconds or more over each of these.
SLOW = {
    *(("lme4", case) for case in ("guimmun", "stratum", "contraception")),
    *(("glmmTMB", case) for case in ("guimmun", "stratum", "wages")),
    ("lme4-25", "contraception"),
    # These are many, and tests/rbridge makes calls like them.
    *(key for key in FIRST if key[1].startswith(("crossed_", "slopes_", "uncorrelated_"))),
}


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(check, marks=[pytest.mark.slow] * (key in SLOW))
        for key, check in sorted(FIRST.items())
        if check.reference in REFERENCES and check.reference != "jags"
    ],
    ids=str,
)
def test_r_agrees_today(check):
    output = references.run(check.reference, check.case)
    assert output.call == references.read(check.reference, check.case).call
    table = checks.compare(check, output=output)
    assert table["agrees"].all(), table[~table["agrees"]].to_string()


@pytest.mark.parametrize("case", [pytest.param("cbpp", marks=pytest.mark.slow), "milk"])
def test_jags_gives_the_stored_output_again(case):
    now = r_figures(references.run("jags", case).figures).assign(kind="parameter", unit=0.0)
    table = side_by_side(now, r_figures(references.read("jags", case).figures), SIMULATION)
    assert table["agrees"].all(), table[~table["agrees"]].to_string()
