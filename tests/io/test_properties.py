"""Any table comes back from any dialect, and any bytes give a table or our own error."""

import csv
import io
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from saeglm import read_table
from saeglm.errors import InputError, SaeglmWarning
from saeglm.io import iter_chunks

QUICK = settings(max_examples=40, derandomize=True, database=None, deadline=None)
ROW = st.tuples(
    st.integers(0, 10**18).map("0{}".format),
    st.text('ab é漢,;|\t"\n=<', max_size=6).map("x{}x".format),
    st.integers(-(10**14), 10**14),
    st.floats(-1e12, 1e12).filter(lambda x: len(repr(x).partition(".")[2]) != 3),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "table.csv"


@QUICK
@given(
    rows=st.lists(ROW, min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "A survey\n\n"]),
)
def test_a_table_comes_back_exactly(path, rows, marks, encoding, line_end, quoting, title):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=line_end, quoting=quoting)
    writer.writerow(["code", "label", "count", "amount"])
    writer.writerows([*row[:3], repr(row[3]).replace(".", marks[1])] for row in rows)
    path.write_bytes((title + text.getvalue()).encode(encoding))
    for table in (read_table(path), pd.concat(iter_chunks(path, rows=2))):
        assert list(table.itertuples(index=False, name=None)) == rows


@QUICK
@given(st.binary(max_size=40) | st.text('ab1.,;"\n\r \t#:', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_message_of_our_own(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SaeglmWarning)
        try:
            table, cause = read_table(path), None
        except InputError as error:
            table, cause = None, error.__cause__
    assert table is None or table.columns.is_unique
    # Any other cause is a slip in the reader, passed off as a damaged file.
    assert cause is None or isinstance(cause, UnicodeError | EOFError | OSError)
