"""A flaw in a part of a text file, workbook or Parquet file that is not used stops nothing."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from saeglm import SAEGLMM, read_table
from saeglm.errors import DataWarning, InputError
from saeglm.io import as_frame, iter_chunks, table_columns

WANTED = {"ward": ["Côte", "Bay", "Bay"], "age": [30, 40, 50]}
TEXT = "ward;age;note;other\nCôte;30;é;1\nBay;40;FLAW;2\nBay;50;7;3\n".encode()


def assert_wanted(path, **options):
    assert read_table(path, columns=list(WANTED), **options).to_dict("list") == WANTED
    if not options:
        assert table_columns(path)[:2] == list(WANTED)
        assert pd.concat(iter_chunks(path, list(WANTED), rows=2)).to_dict("list") == WANTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(b"FLAW", b"5 \xb5g"), "mixes UTF-8.*'5 µg' in line 3"),
        (b"\xef\xbb\xbf" + TEXT.replace(b"FLAW", b"5 \xb5g"), "byte that is not text"),
        (TEXT.replace(b"FLAW", b"12\x003"), "byte that is not text"),
        (TEXT.replace("é".encode(), b"1").replace(b"FLAW", b"1.234"), "could have a decimal"),
        (TEXT.replace(b"other", b"note"), "several columns named 'note'"),
    ],
    ids=["stray byte", "stray byte in marked UTF-8", "NUL", "doubtful number", "repeated name"],
)
def test_a_flawed_column_of_text_matters_only_where_it_is_used(tmp_path, content, message):
    path = tmp_path / "a.csv"
    path.write_bytes(content)
    assert_wanted(path)
    assert_wanted(path, encoding="utf-8")
    with pytest.warns(DataWarning, match=f"'note' is left out.*{message}"):
        assert as_frame(path, formula="age ~ 1 | ward")[list(WANTED)].to_dict("list") == WANTED
    with pytest.raises(InputError, match=message):
        SAEGLMM.from_formula("age ~ note | ward", path, family="gaussian")
    with pytest.raises(InputError, match=message):
        read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        b"Zinc in \xb5g \x81\n\n" + TEXT,
        TEXT.replace(b"other", b"\xb5g"),
        TEXT + b"\x1a",
        TEXT.replace(b"50", b"50\0\0") + bytes(20),
    ],
    ids=["title", "another name", "end-of-file mark", "padding"],
)
def test_a_flaw_round_a_table_of_text(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert_wanted(tmp_path / "a.csv")


def test_a_name_in_a_code_page_is_a_guess_too(tmp_path):
    (tmp_path / "a.csv").write_bytes("âge,b\n1,2\n".encode("cp1252"))
    with pytest.warns(DataWarning, match="Windows-1252.*'âge'"):
        assert list(read_table(tmp_path / "a.csv")) == ["âge", "b"]


def workbook(path, part, old, new):
    book = openpyxl.Workbook(iso_dates=True)
    book.active.append([*WANTED, "note", "seen"])
    for row in zip(*WANTED.values(), strict=True):
        book.active.append([*row, "FLAW", datetime.date(2021, 2, 28)])
    book.active.print_area = "A1:D4"
    book.create_sheet("About").append(["Collected in 2021"])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    part = next(name for name in parts if part in name and old in parts[name])
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        ("sheet1", b"2021-02-28", b"2021-02-30"),
        ("sheet1", b't="d"><v>2021-02-28', b't="n"><v>20210228'),
        ("sheet1", b'left="0.75"', b'left="wide"'),
        ("xl/", b"FLAW", b"5 \xb5g\x02"),
        ("core", b"openpyxl", b"\xb5<"),
        ("styles", b'<family val="2"', b'<family val="99"'),
        ("workbook", b"$A$1:$D$4", b"#N/A"),
    ],
    ids=["date", "day number", "margins", "stray byte", "author", "font", "print area"],
)
def test_a_flaw_elsewhere_in_a_workbook(tmp_path, part, old, new):
    path = workbook(tmp_path / "a.xlsx", part, old, new)
    assert_wanted(path)
    if old == b"FLAW":
        with pytest.raises(InputError, match="'note' has a byte that is not text"):
            read_table(path)
    else:
        assert read_table(path).shape == (3, 4)


def test_a_damaged_sheet_matters_only_if_it_is_read(tmp_path):
    path = workbook(tmp_path / "a.xlsx", "sheet2", b"</sheetData>", b"")
    assert_wanted(path, sheet=0)
    with pytest.raises(InputError, match="several sheets"):
        read_table(path)
    with pytest.raises(InputError, match="cannot be read as Excel"):
        read_table(path, sheet="About")


def test_a_sheets_dates_are_still_known_by_their_format(tmp_path):
    frame = pd.DataFrame({"n": [1], "seen": [datetime.datetime(2021, 2, 28)]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == {"n": [1], "seen": ["2021-02-28"]}


def test_flaws_in_a_folder_of_parquet(tmp_path):
    note = pa.array([b"a", b"\xb5g", b"b"]).view(pa.string())
    seen = pa.array([0, 3_000_000, None], pa.date32())
    table = pa.table({**WANTED, "note": note, "seen": seen}, metadata={"pandas": "{"})
    pq.write_table(table, tmp_path / "part.parquet")
    (tmp_path / "README").write_text("A census")
    assert_wanted(tmp_path)
    with pytest.warns(DataWarning, match="'note' is left out"):
        found = read_table(tmp_path)
    assert found["seen"].tolist()[:2] == ["1970-01-01", "10183-09-21"]
    with pytest.raises(InputError, match=r"Column 'note' of .* cannot be read"):
        read_table(tmp_path, columns=["note"])
