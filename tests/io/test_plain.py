"""The quick way through a text file gives what the careful way does, warnings and errors too."""

import io
import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from saeglm import read_table
from saeglm.errors import InputError
from saeglm.io import headers, iter_chunks, plain
from saeglm.io.cells import CellReader
from saeglm.io.delimited import DelimitedFile
from saeglm.io.files import read_in_chunks
from saeglm.io.missing import MissingValues
from saeglm.io.options import Options

CLEAN = [
    st.integers(-99, 99).map(str),
    st.floats(-1e14, 1e14).map(repr),
    st.sampled_from(["1.1", "1.2", "1.9", "9.1", "9.9"]),
    st.sampled_from(["0.05", "2.25", "NA", "", "-9"]),
    st.integers(0, 30).map("{:03}".format),
    st.sampled_from(["north", "Ward 01", "São Tomé", '"a, b"', "NA", "US"]),
    st.sampled_from(["True", "False"]),
]
ODD = [
    "007", "-07", "+07", "00.5", "0", "+5", ".5", "5.", "1e5", "1E-05", "1e", "1e400", "1e-400",
    "1_000", "0x1F", "1d5", "+-5", "inf", "-Infinity", "9.10", "1.10", "-1.5", "1.000", "1,000",
    "1,5", "1'000", "NA", "na", "nan", "-nan", "NaN", "NULL", "#N/A", "n/a", ".", "..", "None",
    "TRUE", "999999999999999", "1000000000000000", "9007199254740993", "-9223372036854775808",
    "18446744073709551615", "99999999999999999999999", "1234567890123456.5", "0.30000000000000004",
    "8.5e-23", "", " ", " 7", "7 ", "\t7", "\t07", '" 07"', '"7"', '"0"7', '"1,5"', "1 000",
    '"a\nb"', '"', "\0", "7\0", "\x01", "1\x025", "\x1a", "\u0667", "\u22125", "\udce9", "\ufeff7",
    "-9", "refused", "Total", "Source: a survey", "1\n", "1\r2",
]  # fmt: skip
ODD_ROWS = [
    [],
    [""] * 4,
    ["NA"] * 4,
    ["1"],
    ["1"] * 5,
    ["Total", *"123"],
    ["Note: see", "", "", ""],
]
MISSING = [(), [-9], ["refused", "-9.0"], ["007"], ["Inf"], {"b": [2.25, "north"]}]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "table.csv"


def outcome(path, options, rows):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return list(read_in_chunks(path, options, rows)), [str(w.message) for w in said]
        except InputError as error:
            return [], str(error)


def assert_same(path, options, rows):
    quick, words = outcome(path, options, rows)
    with mock.patch.object(DelimitedFile, "_plain_chunks", side_effect=plain.NotPlain):
        careful, careful_words = outcome(path, options, rows)
    assert words == careful_words
    for ours, theirs in zip(quick, careful, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@st.composite
def tables(draw):
    """Four columns that begin well, and may have odd cells and rows further down."""
    kinds = [draw(st.sampled_from(CLEAN)) for _ in range(4)]
    rows = draw(st.lists(st.tuples(*kinds).map(list), min_size=4, max_size=12))
    below = st.integers(2, len(rows) - 1)
    for row, column, cell in draw(
        st.lists(st.tuples(below, st.integers(0, 3), st.sampled_from(ODD)), max_size=2)
    ):
        rows[row][column] = cell
    for row, cells in draw(st.lists(st.tuples(below, st.sampled_from(ODD_ROWS)), max_size=1)):
        rows.insert(row + 1, cells)
    separator, mark = draw(st.sampled_from([",.", ",.", ";,", "\t.", "|."]))
    end = draw(st.sampled_from(["\n", "\r\n"]))
    lines = (separator.join(cell.replace(".", mark) for cell in row) for row in ["abcd", *rows])
    text = end.join(lines) + draw(st.sampled_from(["", end, 2 * end]))
    return text.encode("utf-8", "surrogateescape")


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(
    content=tables(),
    rows=st.sampled_from([None, 3, 5]),
    block=st.sampled_from([40, 1000]),
    columns=st.sampled_from([None, ["c", "b"]]),
    text=st.sampled_from([(), ["c"]]),
    missing=st.sampled_from(MISSING),
)
def test_any_table_is_read_as_the_careful_way_reads_it(
    path, content, rows, block, columns, text, missing
):
    path.write_bytes(content)
    with mock.patch.object(plain, "_BLOCK", block), mock.patch.object(headers, "FIRST_ROWS", 3):
        assert_same(path, Options(columns, text, MissingValues.given(missing)), rows)


@pytest.mark.parametrize("first", ["1", "0.05"])
def test_every_odd_cell_below_the_first_rows(path, first):
    with mock.patch.object(headers, "FIRST_ROWS", 3):
        for cell in ODD:
            text = f"a,b\n1,{first}\n2,{first}\n3,{cell}\n4,5\n"
            path.write_bytes(text.encode("utf-8", "surrogateescape"))
            assert_same(path, Options(), None)


@pytest.mark.parametrize("mark", ".,")
def test_what_pandas_takes_for_a_number_is_that_number(mark):
    """Every spelling of up to four characters, each in a column of its own."""
    cells = sorted(set(map("".join, itertools.product([*"01.,e+- ", ""], repeat=4))))
    reader = plain.PlainReader(";", mark, {}, {})
    line = reader._without_leading_zeros(f"x;{';'.join(cells)}\n".encode())
    options = {"sep": ";", "decimal": mark, "header": None, "na_filter": False} | reader._exactly(
        line
    )
    found = pd.read_csv(io.BytesIO(line), **options).iloc[:, 1:].set_axis(cells, axis=1)
    numbers = found.select_dtypes("number").iloc[0]
    assert len(numbers) > 200
    careful = CellReader("", Options(), mark).convert(pd.Series(numbers.index))
    assert careful.tolist() == numbers.tolist()


def test_numbers_of_up_to_fifteen_digits_are_exact(path):
    rng = np.random.default_rng(1)
    cells = [f"{x:.{rng.integers(1, 12)}f}" for x in rng.uniform(0, 1000, 5000)]
    path.write_text("\n".join(["a", *cells]))
    assert read_table(path)["a"].tolist() == list(map(float, cells))


def test_a_clean_file_never_needs_the_careful_way(path, monkeypatch):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "ward": [f"{code:04}" for code in rng.integers(0, 50, 3000)],
            "person": [f"P-{number:05}" for number in range(3000)],
            "region": rng.choice(["São Tomé", "North, upper"], 3000),
            "age": rng.integers(0, 99, 3000),
            "pay": np.where(rng.random(3000) < 0.1, np.nan, rng.normal(size=3000)),
            "share": rng.lognormal(-8, 3, 3000),
            "works": rng.random(3000) < 0.5,
        }
    )
    table.to_csv(path, index=False, na_rep="NA")
    monkeypatch.delattr(DelimitedFile, "_raw_chunks")
    monkeypatch.setattr(plain, "_BLOCK", 50_000)
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)
    chunks = list(iter_chunks(path, rows=1100))
    assert list(map(len, chunks)) == [1100, 1100, 800]
    pd.testing.assert_frame_equal(pd.concat(chunks), table, check_exact=True)


@pytest.mark.xfail(plain._IS_OLD, reason="Older pandas lets a chunk's first row be too long.")
@pytest.mark.parametrize("row", range(1, 6))
def test_a_long_row_is_refused_wherever_it_falls_in_a_chunk(path, row):
    lines = ["1,2"] * 6
    lines[row] = "1,2,3"
    path.write_text("\n".join(["a,b", *lines]))
    with pytest.raises(InputError, match="more cells"):
        list(iter_chunks(path, rows=2))
