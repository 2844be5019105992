"""`to_csv`, `to_excel` and the notebook's table."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeglm
from saeglm import AreaEstimates, Census
from saeglm.errors import InputError
from tests.prediction import reference as ref

LABELS = ["=1+1", "+A1", "-2+3", "@SUM(1)", "<b>", "NA", "007", "-5", 'São, "José"', "a\x01b"]


def estimates(labels, estimate=1.0, se=0.1, name="area", **columns):
    table = pd.DataFrame({"estimate": estimate, "se": se}, pd.Index(labels, name=name))
    limits = {
        "lower": table["estimate"] - 2 * table["se"],
        "upper": table["estimate"] + table["se"],
    }
    return AreaEstimates(table.assign(**limits | columns), details={"Predictor": "<i>=2"})


def flags(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)))["reliability"].tolist()


def sheets(table, **options):
    openpyxl, file = pytest.importorskip("openpyxl"), io.BytesIO()
    table.to_excel(file, **options)
    return openpyxl.load_workbook(file)


def test_csv_holds_every_digit(tmp_path):
    wards = ref.fitted().estimate(Census(ref.census(), sampled="flag"), by=["district", "sex"])
    wards.to_csv(tmp_path / "out.csv")
    read = pd.read_csv(tmp_path / "out.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(read.iloc[:, :-1], wards.to_frame(), rtol=1e-14)
    assert ";0," in wards.to_csv(sep=";", decimal=",")


def test_reliability_follows_the_cv():
    table = estimates(range(5), [1, 1, -1, 1, 0], [0.166, 0.2, 0.34, np.nan, 0.1])
    assert flags(table) == ["reliable", "caution", *["unreliable"] * 3]
    assert flags(table, cv_thresholds=(0.25, 0.5))[:3] == ["reliable", "reliable", "caution"]


def test_an_error_of_zero_is_reliable_only_if_the_value_is_known():
    table = estimates(range(4), [0, 1, 0, 1], 0.0, lower=[0, 1, 0, 0.6], upper=[0, 1, 0.4, 1])
    assert flags(table) == ["reliable", "reliable", "unreliable", "unreliable"]


@pytest.mark.parametrize("thresholds", [0.2, (0.3, 0.1), (0.1,), ("a", "b"), (-1, 1), (np.nan, 1)])
def test_bad_thresholds(thresholds):
    with pytest.raises(InputError, match="two increasing CVs"):
        estimates([1]).to_csv(cv_thresholds=thresholds)


def test_labels_stay_text_in_csv():
    text = estimates(LABELS, name="=name").to_csv()
    read = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    assert read["'=name"].tolist() == [f"'{label}" for label in LABELS[:4]] + LABELS[4:]


def test_labels_stay_text_in_excel():
    cells = [row[0] for row in sheets(estimates(LABELS, name="=name"))["Estimates"]]
    assert [cell.value for cell in cells[:-1]] == ["=name", *LABELS[:-1]]
    assert {cell.data_type for cell in cells} == {"s"}
    assert sheets(estimates([10**17 + 1]))["Estimates"]["A2"].value == "100000000000000001"


def test_labels_stay_text_in_html():
    page = estimates(LABELS, name="<u>")._repr_html_()
    assert "&lt;b&gt;" in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<u>"))


def test_the_workbook_records_how_it_was_made(tmp_path):
    pytest.importorskip("openpyxl")
    wards = ref.fitted().estimate(Census(ref.census(), sampled="flag"), seed=2**62 + 1)
    wards.to_excel(tmp_path / "out.xlsx", cv_thresholds=(0.1, 0.2))
    read = pd.read_excel(tmp_path / "out.xlsx", index_col=0)
    assert_allclose(read.iloc[:, :-1].astype(float), wards.to_frame().astype(float), rtol=1e-14)
    about = dict(sheets(wards, cv_thresholds=(0.1, 0.2))["About"].values)
    expected = {
        "Model": f"y ~ {ref.TERMS}",
        "Method": "inna",
        "Seed": 1,
        "Seed of the estimates": str(2**62 + 1),
        "Reliable up to a CV of": 0.1,
        "saeglm version": saeglm.__version__,
    }
    assert {name: about[name] for name in expected} == expected


def test_a_refused_workbook_leaves_the_file_alone(tmp_path):
    pytest.importorskip("openpyxl")
    (path := tmp_path / "out.csv").write_text("kept")
    with pytest.raises(InputError, match=r"must end in \.xlsx"):
        estimates([1]).to_excel(path)
    assert path.read_text() == "kept"
