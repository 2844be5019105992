"""CSV and its relatives as people save them."""

import bz2
import gzip
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saeglm import read_table
from saeglm.errors import DataWarning, InputError, InputTypeError
from saeglm.io import iter_chunks, table_columns

TEXT = """ward,district,age,income,school,country
007,São Tomé,34,1250.5,None,NA
007,São Tomé,51,23400.75,Primary,ZA
012,Côte Nord,8,,Secondary,BW
103,Hill Top,29,-310.25,None,NA
"""
CLEAN = pd.DataFrame(
    {
        "ward": ["007", "007", "012", "103"],
        "district": ["São Tomé", "São Tomé", "Côte Nord", "Hill Top"],
        "age": [34, 51, 8, 29],
        "income": [1250.5, 23400.75, np.nan, -310.25],
        "school": ["None", "Primary", "Secondary", "None"],
        "country": ["NA", "ZA", "BW", "NA"],
    }
)
HEADER, *LINES = TEXT.splitlines()
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content, name="survey.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


SAVED = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "Excel's Unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    "separate accents, once": TEXT.replace("São", unicodedata.normalize("NFD", "São"), 1),
    "no-break space": TEXT.replace("São ", "São\u00a0", 1),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "full-width digits": TEXT.replace("1250.5", "\uff11\uff12\uff15\uff10\uff0e\uff15"),
    "Devanagari digits": TEXT.replace("1250", "\u0967\u0968\u096b\u0966"),
    "bars": TEXT.replace(",", "|"),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "points between thousands": EUROPEAN.replace("1250", "1.250").replace("23400", "23.400"),
    "commas between thousands": TEXT.replace("23400.75", '"23,400.75"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Living standards, 2021\n\n" + TEXT,
    "padded title": "Living standards,,,,,\n,,,,,\n" + TEXT,
    "comments": "# Exported: 2021-01-02\n# Source: a, b, c, d, e\n" + TEXT,
    "blank rows": TEXT.replace("\n012", "\n\n,,,,,\n   \n012") + ",,,,,\n\n",
    "spaces": TEXT.replace(",", " , "),
    "all quoted": '"' + TEXT.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "separator ends each line": TEXT.replace("\n", ",\n"),
    "separator ends each data line": "\n".join([HEADER, *(f"{line}," for line in LINES)]),
    "R's missing number": TEXT.replace(",,", ",NA,"),
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.mark.parametrize("how", SAVED)
def test_every_way_of_saving_gives_the_clean_frame(write, how):
    path = write(SAVED[how])
    assert_frame_equal(read_table(path), CLEAN)
    assert table_columns(path)[:6] == list(CLEAN)
    chunks = list(iter_chunks(path, ["income", "ward"], rows=3, text=["ward"]))
    assert max(map(len, chunks)) <= 3
    joined = pd.concat(chunks, ignore_index=True)
    assert_frame_equal(joined, CLEAN[["income", "ward"]], check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "Windows-1252.*'São Tomé'.*encoding="),
        (TEXT.replace(",,", ",n/a,"), "'n/a' among the numbers of 'income'"),
        (TEXT.replace(",,", ",.,"), r"'\.' among the numbers of 'income'"),
        (TEXT.replace(",,", ",#DIV/0!,"), "'#DIV/0!' among the numbers"),
        (TEXT + "\nSource: Bureau of Statistics\n", "left out: 'Source: Bureau"),
        (TEXT + "Total,,122,24341,,\n", "left out: 'Total'"),
        ("\n".join([HEADER, ",,years,dollars,,", *LINES]), "'years', 'dollars' above"),
        ("\n".join([HEADER, ",,-,-,,", *LINES]), "'-', '-' above"),
    ],
)
@pytest.mark.parametrize("columns", [None, ["district", "income"]])
def test_what_takes_a_judgement_gives_the_clean_frame_and_says_so(write, content, message, columns):
    with pytest.warns(DataWarning, match=message) as caught:
        table = read_table(write(content), columns=columns)
    assert len(caught) == 1
    assert_frame_equal(table, CLEAN[columns or list(CLEAN)])


def test_a_note_below_a_table_of_two_columns(write):
    with pytest.warns(DataWarning, match="left out: 'Source: census'"):
        table = read_table(write("ward,n\nHill,3\nUpper West Bay,\nSource: census\n"))
    assert table["ward"].tolist() == ["Hill", "Upper West Bay"]


def test_total_as_a_category_is_kept(write):
    assert len(read_table(write("sex,ward,n\nf,1,3\nTotal,1,3\nf,2,4\nTotal,2,4\n"))) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n , \n", "is empty"),
        ("1,2.5\n3,4.5\n", "no header.*'1', '2.5'"),
        ("a,b,a\n1,2,3\n", "several columns named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "more cells than its 2 column names, near line 3"),
        ("a,b\nv,1\nw,x,y,z\nu,2\n", "more cells than its 2 column names, near line 3"),
        ("a,b\n3,4,5,6\n1,2\n6,7\n", "more cells than its 2 column names"),
        ('a,b\n1,2\n3,"4\n5,6\n', "never closed"),
        ("ward;n\na;1.234\nb;12\n", "'1.234' could have a decimal mark.*decimal="),
        ("ward\tn\na\t1,234\nb\t12\n", "'1,234' could have a decimal mark"),
        ('answers,w\n"1,2",1.234\n3,2.500\n', "'1.234' could have a decimal mark"),
        ("ward;n\n" + "a;1\n" * 2000 + "b;1.234\n", "'1.234' could have a decimal mark"),
        (TEXT.encode() + b"104,Vall\xe9e,1,1,None,NA\n", "mixes UTF-8.*'Vall.e' in line 6"),
        (b"a,b\n\x81\x8d,1\n\xe9,2\n", "encoding='cp1250'"),
        (bytes(range(256)), "NUL bytes"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-20], "file is complete"),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_an_ambiguous_or_broken_file_is_refused_with_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


@pytest.mark.parametrize("cell", ["0.25", "0,25"])
def test_a_decimal_mark_first_met_far_down_is_understood(write, cell):
    path = write("ward;w\n" + "a;1\n" * 2000 + f"b;{cell}\n")
    assert read_table(path)["w"].iloc[-1] == 0.25
    assert list(iter_chunks(path, rows=1500))[-1]["w"].iloc[-1] == 0.25


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7", "007", "10"], ["7", "007", "10"]),
        (["12345678901234567", "12345678901234568"], ["12345678901234567", "12345678901234568"]),
        (["123456789012345", ""], [123456789012345.0, None]),
        (["1.1", "1.9", "1.10"], ["1.1", "1.9", "1.10"]),
        (["1.10", "1e-3", ".5", "+2"], [1.1, 0.001, 0.5, 2.0]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["NA", "ZA"], ["NA", "ZA"]),
        (["NA", "urban", "None"], [None, "urban", "None"]),
        (["NA", "Y", "N"], [None, "Y", "N"]),
        (["Nan", "Phrae", "NaN"], ["Nan", "Phrae", None]),
        (["=1+1", "<b>x</b>"], ["=1+1", "<b>x</b>"]),
    ],
)
def test_codes_labels_and_numbers_are_told_apart(write, cells, expected):
    column = read_table(write("id,x\n" + "".join(f"1,{cell}\n" for cell in cells)))["x"]
    assert [None if pd.isna(value) else value for value in column] == expected


def test_options_settle_what_detection_cannot(write):
    path = write("a;b;c\nward;n;x\nŁódź;1.234;-9\nKraków;12;7\n".encode("cp1250"))
    table = read_table(path, encoding="cp1250", skip=1, sep=";", decimal=",", na_values=[-9])
    expected = {"ward": ["Łódź", "Kraków"], "n": [1234, 12], "x": [np.nan, 7]}
    assert_frame_equal(table, pd.DataFrame(expected))
    as_text = read_table(path, encoding="cp1250", skip=1, columns="n", text="n")
    assert as_text.to_dict("list") == {"n": ["1.234", "12"]}


def test_row_names_from_r_do_not_shift_the_columns(write):
    table = read_table(write('"ward"\t"y"\n"1"\t"a"\t5\n"2"\t"b"\t6\n'))
    assert table[["ward", "y"]].to_dict("list") == {"ward": ["a", "b"], "y": [5, 6]}


def test_a_zip_archive_must_hold_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("survey.csv", TEXT)
    assert_frame_equal(read_table(tmp_path / "a.zip"), CLEAN)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("census.txt", TEXT)
    with pytest.raises(InputError, match=r"2 files \('survey.csv', 'census.txt'\)"):
        read_table(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["incme"]}, "Did you mean 'income'"),
        ({"text": ["wart"]}, "Did you mean 'ward'"),
        ({"decimal": ";"}, "decimal=';'"),
        ({"sep": "::"}, "one character"),
        ({"skip": -1}, "number of lines"),
        ({"encoding": "klingon"}, "cannot be read as klingon"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(InputError, match=message):
        read_table(write(TEXT), **options)


def test_bad_paths(write):
    with pytest.raises(InputError, match=r"no file.*Did you mean 'survey\.csv'"):
        read_table(write(TEXT).with_name("survy.csv"))
    with pytest.raises(InputTypeError, match="text or a Path"):
        read_table(CLEAN)


def test_section_codes_stay_text_in_a_short_last_chunk(write):
    path = write("id,ward\n1,9.1\n2,9.9\n3,9.10\n4,9.10\n")
    wards = [ward for chunk in iter_chunks(path, rows=3) for ward in chunk["ward"]]
    assert wards == ["9.1", "9.9", "9.10", "9.10"]


@pytest.mark.parametrize("rows", [1, 2, 9])
@pytest.mark.parametrize(
    ("cells", "is_text"),
    [("9.20 9.10 9.2 9.9 9.1", True), ("9.10 9.1 9.9 9.05", False), ("9.10 9.20 9.9", False)],
)
def test_section_codes_are_judged_on_the_whole_column(write, rows, cells, is_text):
    path = write("id,ward\n" + "".join(f"1,{cell}\n" for cell in cells.split()))
    wards = [ward for chunk in iter_chunks(path, rows=rows) for ward in chunk["ward"]]
    assert wards == read_table(path)["ward"].tolist()
    assert wards == [cell if is_text else float(cell) for cell in cells.split()]
