"""Workbooks, Parquet, the statistical packages' files and other libraries' tables."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from pandas.testing import assert_frame_equal

from saeglm import SurveyDesign, direct, fay_herriot, read_table
from saeglm.errors import DataWarning, InputError, InputTypeError, MissingDependencyError
from saeglm.io import as_frame, iter_chunks
from tests.results.surveys import area_table, estimates, fit_by, quietly, survey

CLEAN = pd.DataFrame(
    {
        "ward": ["007", "012", "103"],
        "home": ["12345678901234567", "12345678901234568", "12345678901234569"],
        "country": ["NA", "ZA", "BW"],
        "school": ["None", "Primary", None],
        "age": [34, 51, 8],
        "income": [1250.125, np.nan, -1 / 3],
    }
)
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "dta": pyreadstat.write_dta,
    "SAV": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, with_python_strings(frame)),
}


def with_python_strings(frame):
    text = frame.select_dtypes(exclude="number").columns
    return frame.astype(dict.fromkeys(text, "string[python]"))


def saved(frame, folder, kind):
    path = folder / f"table.{kind}"
    WRITERS[kind](frame, str(path))
    return path


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_clean_frame(tmp_path, kind):
    path = saved(CLEAN, tmp_path, kind)
    assert_frame_equal(read_table(path), CLEAN, rtol=1e-15)
    assert_frame_equal(read_table(path, columns=["age", "ward"]), CLEAN[["age", "ward"]])
    assert read_table(path, na_values=[51])["age"].isna().tolist() == [False, True, False]
    assert [len(chunk) for chunk in iter_chunks(path, ["age"], rows=2)] == [2, 1]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind not in ("csv", "xpt")])
def test_a_truncated_file_is_named(tmp_path, kind):
    path = saved(CLEAN, tmp_path, kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"table\..*cannot be read as"):
        read_table(path)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta", "polars", "arrow"])
def test_every_entry_point_takes_paths_and_other_libraries_tables(tmp_path, kind):
    def give(frame):
        if kind in WRITERS:
            return saved(frame, tmp_path, kind)
        return pl.from_pandas(frame) if kind == "polars" else pa.table(frame)

    def results(give):
        people, areas = survey(wards=6, households=3), area_table()
        fit = fit_by("reml", give(people))
        design = SurveyDesign(give(people), weights="w")
        return [
            estimates(fit, give(people.drop(columns="household"))),
            quietly(direct, "y", design, by="ward").to_frame(),
            fay_herriot("y ~ x", give(areas), vardir="v", area="ward").estimate().to_frame(),
        ]

    for found, expected in zip(results(give), results(lambda frame: frame), strict=True):
        assert_frame_equal(found, expected, rtol=1e-9)


def test_the_old_formats_of_excel_and_spss(tmp_path):
    assert_frame_equal(read_table(Path(__file__).with_name("clean.xls")), CLEAN)
    capitals = CLEAN.rename(columns=str.upper)
    pyreadstat.write_por(capitals, str(tmp_path / "a.por"))
    assert_frame_equal(read_table(tmp_path / "a.por"), capitals)


def test_a_sheet_with_a_title_margins_totals_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["Collected in 2021"]}).to_excel(
            book, sheet_name="About", index=False
        )
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B1"] = "Living standards"
        book.sheets["Data"]["B8"], book.sheets["Data"]["F8"] = "Total", 93
    with pytest.warns(DataWarning, match="left out: 'Total'"):
        assert_frame_equal(read_table(tmp_path / "a.xlsx"), CLEAN, rtol=1e-15)


def test_several_tables_in_a_workbook_need_a_choice(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        CLEAN.to_excel(book, sheet_name="Rural", index=False)
        CLEAN[:2].to_excel(book, sheet_name="Urban", index=False)
    with pytest.raises(InputError, match=r"'Rural', 'Urban'.*sheet='Rural'"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'Urban'"):
        read_table(path, sheet="urban")
    assert len(read_table(path, sheet="Urban")) == len(read_table(path, sheet=1)) == 2


@pytest.mark.parametrize("kind", ["dta", "SAV"])
def test_value_labels_become_categories_in_the_order_of_their_codes(tmp_path, kind):
    frame = pd.DataFrame({"school": [3, 1, 2, -9], "age": [30, 98, 41, 50]})
    labels = {"school": {1: "None", 2: "Primary", 3: "Higher"}, "age": {98: "98 or more"}}
    path = tmp_path / f"a.{kind}"
    WRITERS[kind](frame, str(path), variable_value_labels=labels)
    table = read_table(path, na_values=[-9])
    assert table["school"].cat.categories.tolist() == ["None", "Primary", "Higher"]
    assert table["school"].cat.codes.tolist() == [2, 0, 1, -1]
    assert table["age"].tolist() == [30, 98, 41, 50]
    assert_frame_equal(read_table(path, labels=False), frame)


def test_files_that_r_itself_wrote(r, tmp_path):
    r(
        """function(rds, rda) {
        a <- data.frame(school = factor(c("low", "high", NA), c("low", "high")), n = c(1L, NA, 3L),
                        poor = c(TRUE, NA, FALSE), name = c("C\\u00f4te", "NA", NA), x = c(1, 2, 3))
        class(a) <- c("tbl_df", "tbl", "data.frame")
        b <- a
        saveRDS(a, rds); save(a, b, file = rda)
        }"""
    )(str(tmp_path / "a.rds"), str(tmp_path / "a.RData"))
    table = read_table(tmp_path / "a.rds")
    assert table["school"].cat.categories.tolist() == ["low", "high"]
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "school": ["low", "high", None],
        "n": [1, None, 3],
        "poor": [True, None, False],
        "name": ["Côte", "NA", None],
        "x": [1, 2, 3],
    }
    with pytest.raises(InputError, match="2 data frames, among 'a', 'b'"):
        read_table(tmp_path / "a.RData")


def test_a_partitioned_folder_keeps_the_zeros_of_its_codes(tmp_path):
    CLEAN.to_parquet(tmp_path / "census", partition_cols=["ward"])
    assert_frame_equal(read_table(tmp_path / "census", columns=list(CLEAN)), CLEAN)
    chunks = iter_chunks(tmp_path / "census", ["ward"], rows=2, text=["ward"])
    assert [chunk["ward"].tolist() for chunk in chunks] == [["007", "012"], ["103"]]


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame, pl.LazyFrame])
def test_long_integer_codes_with_gaps_stay_exact(make):
    codes = as_frame(make({"home": [2**60 + 1, None, 2**60 + 2]}))["home"]
    assert codes.dropna().tolist() == [2**60 + 1, 2**60 + 2]


@pytest.mark.parametrize("value", [None, 3, np.ones((2, 2)), CLEAN["age"], pl.Series([1])])
def test_what_is_no_table_is_refused(value):
    with pytest.raises(InputTypeError, match="must be a table"):
        as_frame(value)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    path = saved(CLEAN, tmp_path, "dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MissingDependencyError, match=r'pip install pyreadstat .*"\.\[io\]"'):
        read_table(path)
