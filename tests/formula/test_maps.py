"""Every form of a map gives the same areas and neighbours."""

import json

import numpy as np
import pandas as pd
import pytest

from saeglm import datasets
from saeglm.errors import DataWarning, InputError, InputTypeError
from saeglm.formula.maps import place_areas
from saeglm.io.maps import read_neighbours
from saeglm.tables.value_labels import Label

# A triangle with a tail, and an island. The survey lacks the last two.
LISTS = {1: [2, 3], 2: [1, 3], 3: [1, 2, 10], 10: [3], 11: []}
MATRIX = np.array([[other in others for other in LISTS] for others in LISTS.values()], float)
PAIRS = pd.DataFrame({"from": [10, 2, 1, 3, 11], "to": [3, 1, 3, 2, None]})
SQUARE = pd.DataFrame(MATRIX, list(LISTS), list(LISTS))
SURVEY = pd.Series(["03", "01", "02", "03"], name="area")
GAL = "0 5 map area\n" + "".join(
    f"{k} {len(v)}\n{' '.join(map(str, v))}\n" for k, v in LISTS.items()
)


def placed(source, values=SURVEY):
    return place_areas(read_neighbours(source, values.name), values)


def assert_is_the_map(source):
    for each in (source, read_neighbours(source, "area")):
        areas = placed(each)
        assert areas.codes.tolist() == ["01", "02", "03", "10", "11"]
        assert areas.rows.tolist() == [2, 0, 1, 2]
        np.testing.assert_equal(areas.symmetric().toarray(), MATRIX)
        np.testing.assert_equal(areas.directed().toarray(), MATRIX)


@pytest.mark.parametrize(
    "source",
    [
        LISTS,
        {f"{area:03d}": others for area, others in LISTS.items()},
        PAIRS,
        pd.concat([PAIRS, PAIRS[::-1]]),
        PAIRS.assign(weight=1).to_dict("list"),
        SQUARE.iloc[:, ::-1].rename(columns=str),
    ],
)
def test_tables_and_dicts(source):
    assert_is_the_map(source)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("map.gal", GAL),
        ("map.json", json.dumps(LISTS)),
        ("pairs.csv", PAIRS.to_csv(index=False)),
        ("numbered.csv", PAIRS.to_csv()),
        ("square.csv", SQUARE.to_csv()),
        ("named.csv", SQUARE.astype(int).rename_axis("area").to_csv()),
    ],
)
def test_files(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_is_the_map(tmp_path / name)


@pytest.mark.slow  # It takes seconds to import.
def test_libpysal_objects_and_its_own_reading_of_shapes():
    libpysal = pytest.importorskip("libpysal")
    shapes, counties = datasets.load_sids_shapes(), datasets.load_sids()["county"]
    graph = libpysal.graph.Graph.build_contiguity(shapes.set_index("county"), rook=False)
    for source in (graph, graph.to_W(), graph.transform("r")):
        assert not (placed(source, counties).symmetric() != placed(shapes, counties).weights).nnz
    assert_is_the_map(libpysal.weights.W(LISTS, silence_warnings=True))


def test_shapes_that_touch_are_neighbours(tmp_path):
    shapes, counties = datasets.load_sids_shapes(), datasets.load_sids()["county"]
    shapes.to_file(path := tmp_path / "counties.geojson")
    for source in (shapes, shapes.set_index("county")[::-1], path):
        areas = placed(source, counties)
        assert areas.weights.nnz == 490
        of_ashe = areas.weights[[areas.codes.tolist().index("Ashe")]].indices
        assert sorted(areas.codes[of_ashe]) == ["Alleghany", "Watauga", "Wilkes"]
    with pytest.raises(InputError, match="no column 'fips' in the shapes"):
        read_neighbours(shapes, "fips")


def test_weights_keep_their_direction_only_for_sar():
    by_rows = SQUARE / np.maximum(MATRIX.sum(axis=1), 1)[:, None]
    np.testing.assert_equal(placed(by_rows).directed().toarray(), by_rows.to_numpy())
    np.testing.assert_equal(placed(by_rows).symmetric().toarray(), MATRIX)
    one_way = placed(PAIRS.assign(length=[4, 1, 2, 3, None]))
    assert one_way.symmetric()[2, 3] == one_way.symmetric()[3, 2] == 4
    with pytest.warns(DataWarning, match="one way only"):
        assert one_way.directed()[2, 3] == 0
    with pytest.warns(DataWarning, match="another weight each way"):
        placed(SQUARE * [1, 2, 3, 4, 5]).symmetric()


@pytest.mark.parametrize("dtype", [int, float, "category", "Int32"])
def test_unsampled_areas_take_the_surveys_type(dtype):
    lists = {f"{area:02d}": others for area, others in LISTS.items()}
    assert placed(lists, SURVEY.astype(int).astype(dtype)).codes.tolist() == list(LISTS)


def test_labelled_areas_meet_by_either_side_and_keep_both():
    labels = {code: Label(f"N{code}", code, f"N{code}") for code in LISTS}

    def labelled(codes):
        levels = pd.Index([labels[code] for code in sorted(set(codes))], dtype=object)
        return pd.Series(pd.Categorical([labels[code] for code in codes], levels), name="area")

    by_name = {f"N{area}": [f"N{other}" for other in others] for area, others in LISTS.items()}
    pairs = pd.DataFrame({"a": labelled([10, 2, 1, 3]), "b": labelled([3, 1, 3, 2])})
    for source in (LISTS, by_name, pairs):
        areas = placed(source, labelled([3, 1, 2]))
        assert [each.code for each in areas.codes[areas.rows]] == [3, 1, 2]
        assert areas.symmetric().sum(axis=1)[areas.rows].tolist() == [3, 2, 2]
    for survey in (SURVEY, pd.Series(["N3", "N1", "N2"], name="area")):
        assert placed(read_neighbours(pairs, "area"), survey).weights.shape == (4, 4)


def test_an_area_off_the_map_is_an_island_and_many_are_a_wrong_column():
    with pytest.warns(DataWarning, match="2 of the 5 'area' codes .* no pair of the map: 7, 11"):
        areas = placed(LISTS, pd.Series([11, 1, 2, 3, 7], name="area"))
    assert np.diff(areas.weights.indptr).tolist() == [2, 2, 3, 0, 1, 0]
    with pytest.raises(InputError, match=r"match no pair of the map: 'a', 'b'.*wrong column"):
        placed(LISTS, pd.Series(["a", "b"], name="area"))
    with pytest.raises(InputError, match="row numbers"):
        placed({0: [1], 1: [2], 2: [3], 3: [0]}, pd.Series([1, 2, 3, 4], name="area"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({1: [1, 2]}, r"paired with themselves: \(1, 1\)"),
        (SQUARE + np.eye(5), "set the diagonal to zero"),
        (-SQUARE, "negative weights"),
        (PAIRS.assign(weight=[1, None, 1, 1, 1]), r"missing weights: \(2"),
        (pd.DataFrame({"a": 1, "b": 2, "weight": [1, 2]}), "twice with different weights"),
        (PAIRS.assign(c=1, d=1), "takes a frame of pairs"),
        (PAIRS[:0], "no pair of neighbours"),
        (PAIRS[["to", "from"]], "lacks the first code"),
        ("no such map.gal", "There is no file"),
    ],
)
def test_a_bad_map_is_refused_by_its_cause(source, message):
    with pytest.raises(InputError, match=message):
        placed(source)


def test_a_map_needs_its_codes_and_a_file_its_end(tmp_path):
    with pytest.raises(InputTypeError, match="not a ndarray"):
        placed(MATRIX)
    (tmp_path / "short.gal").write_text(GAL[:-8])
    with pytest.raises(InputError, match="cannot be read as a map"):
        placed(tmp_path / "short.gal")
