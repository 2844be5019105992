import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from saeglm import AreaEstimates, EstimateSet
from saeglm.errors import InputError

WARDS = pd.Index(["a", "=b", "c"], name="ward")


def estimates(target, values, se, index=WARDS, **details):
    values = np.array(values, dtype=float)
    columns = {"estimate": values, "se": se, "lower": values - 2 * se, "upper": values + 2 * se}
    table = pd.DataFrame(columns | {"N": [100, 200, 700]}, index)
    bounds = (0, 1) if target == "head_count" else (-np.inf, np.inf)
    return AreaEstimates(table, target=target, details={"Model": "m", **details}, bounds=bounds)


@pytest.fixture
def tables():
    return EstimateSet(
        {
            "mean": estimates("mean", [900, 1200, 700], 40.0),
            "head_count": estimates("head_count", [0.3, 0.1, 0.5], 0.04, Line="650"),
            "gini": estimates("gini", [0.31, 0.35, 0.4], 0.01, Misfit="Variances differ"),
        }
    )


def test_it_is_a_mapping_whose_frame_leads_with_the_indicator(tables):
    assert list(tables) == ["mean", "head_count", "gini"]
    assert "median" not in tables
    frame = tables.to_frame()
    assert frame.index.names == ["indicator", "ward"]
    pd.testing.assert_frame_equal(frame.loc["gini"], tables["gini"].to_frame())
    with pytest.raises(KeyError, match="head_count"):
        tables["headcount"]


def test_an_area_key_may_be_called_indicator():
    one = estimates("mean", [1, 2, 3], 0.1, WARDS.rename("indicator"))
    assert EstimateSet({"mean": one}).to_csv().startswith("target,indicator,")


def test_tables_by_other_keys_are_refused(tables):
    other = estimates("mean", [1, 2, 3], 0.1, WARDS.rename("district"))
    with pytest.raises(InputError, match="same keys"):
        EstimateSet({**tables, "other": other})


def test_files_flag_each_row_and_say_which_table_a_fact_is_about(tables):
    written = pd.read_csv(io.StringIO(tables.to_csv())).set_index(["indicator", "ward"])
    assert written.loc["head_count", "reliability"].to_dict() == {
        "a": "reliable",
        "'=b": "unreliable",
        "c": "reliable",
    }
    tables.to_excel(content := io.BytesIO())
    book = openpyxl.load_workbook(content)
    assert book["Estimates"].max_row == 10
    about = dict(book["About"].values)
    assert (about["Model"], about["Line (head_count)"]) == ("m", "650")


def test_each_indicator_prints_with_its_own_decimals_and_remarks(tables):
    assert repr(tables).splitlines()[2].split() == ["a", "900.0", "0.3000", "0.3100"]
    assert "Misfit (gini): Variances differ." in repr(tables)
    assert "Poverty rates with 95% intervals" in repr(tables["head_count"])


def test_a_poverty_rate_is_benchmarked_as_a_share_of_people(tables):
    moved = tables["head_count"].benchmark(0.9).to_frame()
    assert np.average(moved["estimate"], weights=moved["N"]) == pytest.approx(0.9, abs=1e-12)
    assert moved["upper"].max() < 1


def test_controls_with_another_line_are_refused(tables):
    controls = estimates("head_count", [0.3, 0.1, 0.5], 0.04, Line="900")
    with pytest.raises(InputError, match="same line"):
        tables["head_count"].benchmark(controls)


def test_an_indicator_that_does_not_add_up_is_not_benchmarked(tables):
    with pytest.raises(InputError, match="not an average"):
        tables["gini"].benchmark(0.4)
