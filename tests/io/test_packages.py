"""The files of Stata, SPSS, SAS and R: their kinds of column, and their flaws."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from saeglm import SurveyDesign, direct, read_table, sae_glmm
from saeglm.errors import DataWarning, InputError
from saeglm.io import as_frame
from tests.io.rds import NA_INTEGER, labelled, save_rds, vector

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def swap_bytes(path, old, new):
    content = path.read_bytes()
    assert old in content
    assert len(old) == len(new)
    path.write_bytes(content.replace(old, new))


def cells(column):
    return column.astype(object).where(column.notna(), None).tolist()


@pytest.mark.parametrize("encoding", [None, "latin-1"])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_stray_byte_in_a_description_changes_nothing(tmp_path, kind, encoding):
    path, name = tmp_path / f"a.{kind}", "Vale" if encoding else "Łódź"
    table = pd.DataFrame({"zinc": [1.5, 2.5], "place": [name, "b"]})
    WRITERS[kind](table, str(path), column_labels={"zinc": "Zinc, #g"}, file_label="Wave #1")
    swap_bytes(path, b"Zinc, #g", b"Zinc, \xb5g")
    swap_bytes(path, b"Wave #1", b"Wave \x811")
    pd.testing.assert_frame_equal(read_table(path, encoding=encoding), table)


@pytest.mark.parametrize("kind", [*WRITERS, "rds"])
def test_a_stray_byte_in_a_value_matters_only_if_its_column_is_read(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    if kind == "rds":
        save_rds(path, 2, n=vector([1, 2]), place=vector([b"C\xf4te", "é"]))
    else:
        WRITERS[kind](pd.DataFrame({"n": [1, 2], "place": ["C#te", "é"]}), str(path))
        swap_bytes(path, b"C#te", b"C\xf4te")
    assert read_table(path, columns=["n"])["n"].tolist() == [1, 2]
    with pytest.warns(DataWarning, match="'place'.*Windows-1252: 'Côte'"):
        assert read_table(path)["place"].tolist() == ["Côte", "é"]
    assert read_table(path, encoding="cp1251")["place"][0] == "C\u0444te"
    with pytest.raises(InputError, match=r"'place'.*not in the encoding 'utf-8'"):
        read_table(path, encoding="utf-8")


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(("name", "encoding"), [("Vallée", "utf-8"), ("Vallées", "cp1252")])
def test_an_old_stata_file_is_in_utf8_or_a_code_page(tmp_path, version, name, encoding):
    table = pd.DataFrame({"place": ["Vall##e"], "code": pd.Categorical(["Vall##e"])})
    table.to_stata(tmp_path / "a.dta", version=version, write_index=False)
    swap_bytes(tmp_path / "a.dta", b"Vall##e", name.encode(encoding))
    assert read_table(tmp_path / "a.dta").iloc[0].tolist() == [name, name]


@pytest.mark.parametrize(
    ("kind", "shown", "unit", "origin"),
    [
        ("dta", "%td", 86_400, "1960-01-01"),
        ("dta", "%tc", 0.001, "1960-01-01"),
        ("sav", "DATE11", 1, "1582-10-14"),
        ("xpt", "DATE9", 86_400, "1960-01-01"),
        ("xpt", "DATETIME20", 1, "1960-01-01"),
    ],
)
def test_an_impossible_date_does_not_stop_the_read(tmp_path, kind, shown, unit, origin):
    dates = np.array(["2020-03-04", "29000-01-01"], dtype="datetime64[s]")
    stored = (dates - np.datetime64(origin, "s")).astype(float) / unit
    table = pd.DataFrame({"n": [1, 2], "good": stored[[0, 0]], "bad": stored})
    path = tmp_path / f"a.{kind}"
    WRITERS[kind](table, str(path), variable_format={"good": shown, "bad": shown})
    found = read_table(path)
    assert found["n"].tolist() == [1, 2]
    assert str(found["good"][1]).startswith("2020-03-04")
    np.testing.assert_array_equal(found["bad"].to_numpy(), dates)


def test_codes_that_lost_digits_in_32_bits_are_refused_and_amounts_are_not(tmp_path):
    rows = np.arange(48)
    table = pd.DataFrame({"ward": rows // 8, "home": 300_000_001 + rows // 2, "y": rows % 2})
    table.assign(home=table["home"].mask(rows == 5)).astype("float32").to_stata(tmp_path / "a.dta")
    found = read_table(tmp_path / "a.dta").dropna()
    with pytest.raises(InputError, match=r"'home'.*lost their last digits"):
        sae_glmm("y ~ 1 | ward/home", found)
    with pytest.raises(InputError, match=r"'home'.*lost their last digits"):
        SurveyDesign(found, cluster="home")
    mean = direct("home", SurveyDesign(found, cluster="ward")).to_frame()["estimate"].item()
    assert mean == pytest.approx(found["home"].to_numpy(float).mean(), rel=1e-14)


def test_rs_kinds_of_column_in_a_file(tmp_path):
    long = np.array([2**60 + 1, -(2**63), 5]).view(float)
    path = save_rds(
        tmp_path / "a.rds",
        3,
        hours=labelled([30, 999, -2], {999: "refused"}, na_values=[999.0], na_range=[-9.0, -1.0]),
        long=vector(long, class_=["integer64"]),
        day=vector([18262.0, np.nan, np.inf], class_=["Date"]),
        time=vector([0.0, 1.5, np.nan], class_=["POSIXct", "POSIXt"], tzone=["Asia/Tokyo"]),
        scaled=vector([-1.0, 0.0, 1.0], dim=[3, 1]),
        level=vector([2, 1, NA_INTEGER], levels=["a", None], class_=["factor"]),
        wide=vector([1, 2, 3, 4, 5, 6], dim=[3, 2]),
        nested=vector([vector([1, 2]), vector(["a"]), vector([3.5])]),
    )
    table = read_table(path)
    assert {name: cells(column) for name, column in table.items()} == {
        "hours": [30, None, None],
        "long": [2**60 + 1, None, 5],
        "day": [datetime.datetime(2020, 1, 1), None, None],
        "time": [pd.Timestamp("1970-01-01 09:00"), pd.Timestamp("1970-01-01 09:00:01.5"), None],
        "scaled": [-1, 0, 1],
        "level": ["NA", "a", None],
        "wide": [[1, 4], [2, 5], [3, 6]],
        "nested": [[1, 2], ["a"], [3.5]],
    }
    with pytest.raises(InputError, match="'wide' holds lists"):
        direct("wide", SurveyDesign(table))


@pytest.mark.r
def test_a_frame_from_r_and_its_file_agree(r, tmp_path):
    frame = r(
        """function(path, long) {
        d <- data.frame(day = as.Date(c("2020-01-01", NA, "1900-02-03")), z = scale(1:3),
                        time = as.POSIXct("2020-06-01 12:00", tz = "America/Lima") + 0:2,
                        level = addNA(factor(c("a", NA, "NA"))), text = as.character(c(7L, NA, 9L)),
                        sorted = sort(c(3, 1, 2)), poor = c(TRUE, NA, FALSE))
        d$scaled <- scale(c(2, 4, 6)); d$wide <- matrix(1:6, 3); d$list <- list(1, "a", NULL)
        d$packed <- data.frame(a = 1:3, b = c("x", "y", "z"))
        d$long <- structure(rep(long, 3), class = "integer64")
        d$water <- structure(c(2, 1, 9), labels = c(piped = 1, well = 2, refused = 9),
                             na_values = 9, class = c("haven_labelled_spss", "haven_labelled"))
        d$sex <- structure(c("F", "M", "F"), labels = c(woman = "F", man = "M"))
        saveRDS(d, path); d
        }"""
    )(str(tmp_path / "a.rds"), struct.unpack("d", struct.pack("q", 2**60 + 1))[0])
    for table in (as_frame(frame), read_table(tmp_path / "a.rds")):
        assert {name: cells(column) for name, column in table.items()} == {
            "day": [datetime.datetime(2020, 1, 1), None, datetime.datetime(1900, 2, 3)],
            "z": [-1, 0, 1],
            "time": [datetime.datetime(2020, 6, 1, 12, 0, second) for second in range(3)],
            "level": ["a", "<NA>", "NA"],
            "text": ["7", None, "9"],
            "sorted": [1, 2, 3],
            "poor": [True, None, False],
            "scaled": [-1, 0, 1],
            "wide": [[1, 4], [2, 5], [3, 6]],
            "list": [[1], ["a"], []],
            "packed": [[1, "x"], [2, "y"], [3, "z"]],
            "long": [2**60 + 1] * 3,
            "water": ["well", "piped", None],
            "sex": ["woman", "man", "woman"],
        }
        assert [level.code for level in table["water"].cat.categories] == [1, 2]
