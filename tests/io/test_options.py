"""No argument of `read_table` is silently ignored, in any format."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saeglm import read_table
from saeglm.errors import DataWarning, InputError, SaeglmError
from tests.io.test_formats import CLEAN, saved

KINDS = ["csv", "xlsx", "parquet", "dta", "rds"]
SCORES = pd.DataFrame(
    {"ward": [998, 2, 3], "score": [10, 20, 998], "mass": [99.9, 1.5, 2], "job": ["998", "a", "b"]}
)


@pytest.mark.parametrize("kind", KINDS)
def test_missing_values_by_column_and_in_either_spelling(tmp_path, kind):
    def missing(na_values):
        table = read_table(path, na_values=na_values)
        return [(name, row) for name in table for row in table.index[table[name].isna()]]

    path = saved(SCORES, tmp_path, kind)
    assert missing({"score": [998]}) == missing({"score": "998"}) == [("score", 2)]
    assert missing({"mass": 99.9, "job": {"a"}}) == [("mass", 0), ("job", 1)]
    assert missing(998.0) == missing(["998"]) == [("ward", 0), ("score", 2), ("job", 0)]
    assert missing(None) == missing({}) == []
    with pytest.raises(InputError, match="Did you mean 'score'"):
        missing({"scroe": [998]})


@pytest.mark.parametrize("kind", KINDS)
def test_text_columns(tmp_path, kind):
    path = saved(SCORES, tmp_path, kind)
    table = read_table(path, text=["ward"], na_values=[998])
    assert table["ward"].fillna("?").tolist() == ["?", "2", "3"]
    with pytest.raises(InputError, match="Did you mean 'ward'"):
        read_table(path, text=["wart"])


def test_missing_values_in_typed_columns(tmp_path):
    frame = pd.DataFrame(
        {
            "mass": pd.array([99.9, 1.5], "float32"),
            "home": [2**60 + 1, 0],
            "poor": [False, True],
            "job": pd.Categorical(["refused", "farm"], ["trade", "refused", "farm"]),
            "born": pd.to_datetime(["1900-01-01", "1980-05-06"]),
        }
    )
    table = read_table(
        saved(frame, tmp_path, "parquet"), na_values=[99.9, 0, "refused", "1900-01-01"]
    )
    assert table.isna().iloc[0].tolist() == [True, False, False, True, True]
    assert table["home"].tolist() == [2**60 + 1, pd.NA]
    assert "refused" not in table["job"].cat.categories


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("csv", {"sheet": 0, "labels": False}),
        ("xlsx", {"encoding": "cp1250", "sep": ";", "labels": False}),
        ("parquet", {"encoding": "cp1250", "sep": ";", "decimal": ",", "skip": 1, "sheet": "a"}),
        ("dta", {"sep": ";", "decimal": ",", "skip": 1, "sheet": "a"}),
        ("rds", {"sep": ";", "decimal": ",", "skip": 1, "sheet": "a"}),
    ],
)
def test_an_option_of_another_format_draws_a_warning(tmp_path, kind, options):
    with pytest.warns(DataWarning, match="no use for " + ".* or ".join(options)):
        assert_frame_equal(read_table(saved(CLEAN, tmp_path, kind), **options), CLEAN)


@pytest.mark.parametrize(
    "options",
    [
        {"columns": {"age": "years"}},
        {"columns": lambda name: True},
        {"text": {"age": int}},
        {"text": True},
        {"na_values": [[1, 2]]},
        {"na_values": {"age": {"a": 1}}},
        {"skip": [0, 2]},
        {"skip": True},
        {"sheet": [0, 1]},
        {"labels": ["school"]},
        {"encoding": 1252},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_shape_that_cannot_be_applied_is_refused(tmp_path, options):
    with pytest.raises(SaeglmError, match=f"{next(iter(options))} must be"):
        read_table(saved(CLEAN, tmp_path, "csv"), **options)
