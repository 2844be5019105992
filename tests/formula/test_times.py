"""Times of every kind on a grid of equal steps."""

import pickle

import numpy as np
import pandas as pd
import pytest

from saeglm.errors import InputError
from saeglm.formula.times import read_timeline

MONTHS = pd.date_range("2019-10-01", periods=9, freq="MS")
NAMES = list("zyxwvutsr")


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1990, 2035, 5),
        np.arange(1, 10).astype(str),
        np.arange(9) * 0.1 + 0.2,
        pd.period_range("2019Q3", periods=9, freq="Q"),
        MONTHS,
        MONTHS.date,
        MONTHS.astype(str),
        pd.date_range("2019-10-31", periods=9, freq="ME"),
        pd.date_range("2015-07-01", periods=9, freq="12MS"),
        pd.date_range("2020-03-01", periods=9, freq="7D", tz="Europe/London"),
        pd.Categorical(NAMES, NAMES, ordered=True),
        pd.cut(np.arange(9) + 0.5, np.arange(10)),
    ],
)
def test_gaps_are_steps_and_so_are_the_times_beyond(times):
    times = pd.Series(times, name="t")
    survey = times[[6, 1, 3, 6, 4]]
    timeline = pickle.loads(pickle.dumps(read_timeline(survey)))
    assert timeline.count == 6
    assert timeline.steps(times).tolist() == list(range(-1, 8))
    expected = times[1:7].tolist()
    assert timeline.codes(survey).tolist() == (
        pytest.approx(expected) if times.dtype == float else expected
    )


def test_months_may_be_rounded_fractions_of_a_year():
    times = pd.Series((2020 + np.array([0, 1, 2, 7, 30]) / 12).round(3))
    assert read_timeline(times).steps(times).tolist() == [0, 1, 2, 7, 30]


def test_a_populations_categories_may_go_on_beyond_the_surveys():
    timeline = read_timeline(pd.Series(pd.Categorical(NAMES[2:5], NAMES[2:5], ordered=True)))
    later = pd.Series(pd.Categorical(["z", "w", "t"], NAMES, ordered=True))
    assert timeline.steps(later).tolist() == [-2, 1, 4]
    with pytest.raises(InputError, match="'z', 't', which are not among the survey's steps"):
        timeline.steps(later.astype(str))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2020, 2020], "a single time, 2020"),
        (["spring", "autumn"], "text that has no order"),
        (pd.Categorical(["spring", "autumn"]), "text that has no order"),
        ([2019, 2020, 2021, 9999], "unevenly spaced"),
        (np.random.default_rng(0).random(30), "unevenly spaced"),
        ([202011, 202012, 202101], "a year and a month"),
        ([2020.3, 2020.4, 2021.1], "a year and a quarter"),
        (["2020-02-30", "2020-03-01"], "impossible date"),
    ],
)
def test_bad_times_are_refused_by_their_cause(times, message):
    with pytest.raises(InputError, match=message):
        read_timeline(pd.Series(times, name="t"))


@pytest.mark.parametrize(
    ("survey", "population", "message"),
    [
        ([2000, 2005], [2007], "not among the survey's steps"),
        ([19, 20], [2021], "steps from the survey's"),
        (MONTHS, [pd.Timestamp("2020-01-15")], "not among"),
        (MONTHS.to_period("M"), [pd.Period("2020Q1")], "not among"),
    ],
)
def test_a_populations_times_must_be_on_the_grid(survey, population, message):
    with pytest.raises(InputError, match=message):
        read_timeline(pd.Series(survey)).steps(pd.Series(population))
