"""A request beyond the stated limits is refused before its memory is taken."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from saeglm.errors import InputError
from tests.api.cases import SURVEY, area_fit, fit


def people(count, levels):
    row = np.arange(count)
    columns = {"ward": row % 7, "income": np.cos(row), "v": 1.0, "code": row % levels}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fit(SURVEY.assign(id=SURVEY.index.map("P{}".format)), "income ~ id | ward"),
            "'id' makes 160 columns.*identifier",
        ),
        (
            lambda: fit(people(20_000, 20_000), "income ~ C(code) | ward"),
            r"20,000 columns.*3\.2 GB.*use it as a grouping",
        ),
        (lambda: fit(people(20_000, 2000), "income ~ C(code) | ward"), "2,000 coefficients"),
        (lambda: fit(people(20_000, 300), "income ~ C(code):C(ward) | ward"), "2,100 columns"),
        (lambda: fit(people(300_000, 1900), "income ~ C(code) | ward"), r"4\.6 GB.*4 GB"),
        (
            lambda: area_fit(people(3000, 3000), "income ~ C(code)", area="code"),
            "3,000 columns",
        ),
        (lambda: fit(formula="income ~ " + "age + " * 4000 + "1 | ward"), "limit is 20,000"),
        (lambda: fit(SURVEY.assign(income=9e307)), r"beyond 1e\+100.*160 rows.*'no value'"),
        (lambda: fit(method="gibbs", draws=10**10), "GB.*Lower draws="),
        (lambda: fit(method="inna", draws=10**10), "GB.*draws="),
        (lambda: fit(method="metropolis", draws=10**10), "GB.*draws="),
        (lambda: fit(method="eb-stochastic", draws=10**10), "GB.*draws="),
        (lambda: fit().estimate(replicates=10**10), "limit of 100,000 refits"),
    ],
)
def test_a_model_too_large_is_refused_with_its_size(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
