"""R data frames in, and results out."""

import numpy as np
import pandas as pd
import pytest

from saeglm import sae_glmm
from saeglm.errors import InputTypeError
from saeglm.rbridge import from_r, to_r

pytestmark = pytest.mark.r


def test_an_r_frame_fits_with_rs_own_reference_level(r):
    herds = r("transform(lme4::cbpp, period = relevel(period, '3'), z = scale(size))")
    fit = sae_glmm("incidence ~ period + z | herd", herds, family="poisson", seed=1)
    assert list(fit.params.index) == ["Intercept", "period[T.1]", "period[T.2]", "period[T.4]", "z"]


def test_every_kind_of_column_survives_the_round_trip(r):
    table = pd.DataFrame(
        {
            "whole": pd.array([1, None, -3], "Int64"),
            "real é": [0.1, np.nan, np.inf],
            "flag": pd.array([True, None, False], "boolean"),
            "text": ["NA", None, 'q("no") ñ'],
            "level": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "when": pd.to_datetime(["2020-01-02 03:04:05", None, "1960-01-01 00:00:00"]),
        }
    )
    sent = to_r(table)
    classes = r("function(d) vapply(d, function(column) class(column)[1], '')")(sent)
    assert list(classes) == ["integer", "numeric", "logical", "character", "ordered", "POSIXct"]
    assert list(r("function(d) colSums(is.na(d))")(sent)) == [1] * 6
    back = from_r(sent)
    pd.testing.assert_frame_equal(back.astype({"when": table["when"].dtype}), table)


def test_long_codes_stay_exact():
    codes = pd.DataFrame({"long": [2**40, 1], "longer": [2**60 + 1, 1]})
    assert from_r(to_r(codes)).iloc[0].tolist() == [2**40, str(2**60 + 1)]


def test_results_go_out_with_their_labels(r, survey):
    fit = sae_glmm("y ~ age | ward/block", survey, seed=1)
    blocks = fit.estimate(by="block")
    assert r["is.data.frame"](to_r(blocks))[0]
    pd.testing.assert_frame_equal(
        from_r(to_r(blocks)), blocks.to_frame().reset_index(), check_dtype=False
    )
    coefficients = from_r(to_r(fit)).set_index("term")
    np.testing.assert_array_equal(coefficients["se"][["Intercept", "age"]], fit.bse)
    assert list(to_r(fit.vcomp).names) == ["term", "value"]
    assert list(to_r(fit.posterior).names)[:3] == ["chain", "draw", "Intercept"]
    assert to_r(survey[:0]).nrow == 0


def test_other_objects_are_refused(r):
    with pytest.raises(InputTypeError, match="not 'matrix'"):
        from_r(r("diag(2)"))
    with pytest.raises(InputTypeError, match="not dict"):
        to_r({})
