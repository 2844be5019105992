"""Tables made for reading: merged cells, headers of several rows, rows of descriptions."""

from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from saeglm import read_table
from saeglm.errors import DataWarning
from saeglm.io import iter_chunks, table_columns

BODY = [[f"d{i}", 0.5 + i, 0.25, 1e-05, 7 + i] for i in range(4)]
JOINED = ["District", "Water Value", "Water Error", "Power Value", "Power Error"]
YEARS = ["District", "Water 2019", "Water 2020", "Power 2019", "Power 2020"]


def write(folder, kind, rows, merged=()):
    path = folder / f"table.{kind}"
    rows = [row.split(",") if isinstance(row, str) else row for row in rows]
    if kind == "csv":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("header", "merged", "names"),
    [
        ([",Water,,Power,", "District,Value,Error,Value,Error"], "B1:C1 D1:E1", JOINED),
        (["District,Water,,Power,", ",Value,Error,Value,Error"], "A1:A2 B1:C1 D1:E1", JOINED),
        (["District,Water,Water,Power,Power", ",Value,Error,Value,Error"], "", JOINED),
        ([",Water,,Power,", ",Value,Error,Value,Error", "District,,,,"], "B1:C1 D1:E1", JOINED),
        (
            ["Table 1,,,,", "", "District,Water,,Power,", ",2019,2020,2019,2020"],
            "A1:E1 A3:A4 B3:C3 D3:E3",
            YEARS,
        ),
        (
            ["District,Water,,People,Homes", ",piped,well,,"],
            "A1:A2 B1:C1 D1:D2 E1:E2",
            ["District", "Water piped", "Water well", "People", "Homes"],
        ),
        (["District,Water,,,", ",a,b,c,d"], "A1:A2 B1:E1", ["District", *"abcd"]),
        ([",Water,,Power,", "District,a,b,c,d"], "B1:C1 D1:E1", ["District", *"abcd"]),
    ],
)
def test_a_header_of_several_rows(tmp_path, kind, header, merged, names):
    path = write(tmp_path, kind, [*header, *BODY], merged.split())
    table = read_table(path)
    assert list(table) == table_columns(path) == names
    assert table.to_numpy().tolist() == BODY
    assert pd.concat(iter_chunks(path, names[-1:], rows=3))[names[-1]].tolist() == [7, 8, 9, 10]


def test_a_title_covers_only_the_columns_that_it_is_merged_over(tmp_path):
    rows = ["District,Water,,,Homes", ",piped,well,People,", *BODY]
    table = read_table(write(tmp_path, "xlsx", rows, ["B1:C1"]))
    assert list(table) == ["District", "Water piped", "Water well", "People", "Homes"]


def test_a_merged_cell_belongs_to_each_of_its_rows_and_a_blank_one_to_none(tmp_path):
    rows = [
        ["Rates by district"],
        ["region", "district", "rate"],
        ["Up", "a", 0.5],
        ["", "b", ""],
        ["", "c", 0.25],
        ["Down", "d", 1.5],
        [],
    ]
    merged = ["A1:C1", "A3:A4", "C3:C4", "A6:A7", "B6:B7", "C6:C7"]
    expected = [["Up", "a", 0.5], ["Up", "b", 0.5], ["?", "c", 0.25], ["Down", "d", 1.5]]
    for path in (write(tmp_path, "xlsx", rows, merged), Path(__file__).with_name("merged.xls")):
        for skip in (None, 1):
            assert read_table(path, skip=skip).fillna("?").to_numpy().tolist() == expected


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("na_values", [["(X)", "-"], {"rate": ["(X)", "-"], "n": "(X)"}])
@pytest.mark.parametrize(
    "described", [["Area,Share poor,Households"], ["Area,Share poor,Households", ",%,count"]]
)
def test_descriptions_above_columns_with_declared_marks(tmp_path, kind, na_values, described):
    rows = ["ward,rate,n", *described, "a,(X),(X)", ["b", 0.5, 3], ["c", "-", 4], ["d", 0.25, 5]]
    with pytest.warns(DataWarning, match="'Share poor', 'Households' above"):
        table = read_table(write(tmp_path, kind, rows), na_values=na_values)
    expected = {"ward": list("abcd"), "rate": [-1, 0.5, -1, 0.25], "n": [-1, 3, 4, 5]}
    assert table.fillna({"rate": -1, "n": -1}).to_dict("list") == expected


def test_a_description_above_the_only_column_of_numbers(tmp_path):
    rows = ["ward,rate", "Name of the ward,Share poor", "a,1", "b,2", "c,3"]
    with pytest.warns(DataWarning, match="'Share poor' above"):
        assert read_table(write(tmp_path, "csv", rows))["rate"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "rows",
    [
        ["ward,age", "Ward A,refused", "Ward B,2", "Ward C,3", "Ward D,3"],
        ["ward,age,pay", "Hill,refused,unknown", "Hill,2,1", "Bay,3,1", "Bay,3,1"],
        ["ward,age,pay", "a,-,-", "b,2,1", "c,3,1", "d,3,1"],
        [",sex,school", "a,f,None", "b,m,Primary", "c,f,None", "d,f,None"],
    ],
)
def test_a_first_row_of_data_without_numbers_is_kept(tmp_path, rows):
    assert len(read_table(write(tmp_path, "csv", rows))) == 4
