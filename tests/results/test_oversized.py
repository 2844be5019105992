"""Files that claim more than the fit in them. Each is refused before the memory is taken."""

import io
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from saeglm import load
from saeglm.errors import InputError, InputTypeError
from saeglm.results.saving import archive, frames, storage
from tests.results.saving.test_storage import replace_text
from tests.results.surveys import fitted

FREE = 100_000


@pytest.fixture(autouse=True)
def small_allowances(monkeypatch):
    """The bytes that any file may unpack to, scaled down so that the tests' files are small."""
    monkeypatch.setattr(archive, "_FREE", FREE)
    monkeypatch.setattr(archive, "_FREE_MANIFEST", FREE)


@pytest.fixture
def path(tmp_path):
    fitted("ml").save(tmp_path / "fit.saeglm")
    return tmp_path / "fit.saeglm"


def repack(path, name, change, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path) as old:
        members = {member: old.read(member) for member in old.namelist()}
    with zipfile.ZipFile(path, "w", compression) as new:
        for member, contents in (members | {name: change(members[name])}).items():
            new.writestr(member, contents)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def header(shape, descr="<f8"):
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), fields)
    return file.getvalue()


def assert_refused_at_once(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * FREE
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("0.npy", lambda old: header((10**15,)), "bytes for an array of shape"),
        ("0.npy", lambda old: header((10**15, 0)), "bytes for an array of shape"),
        ("0.npy", lambda old: header((10**9,), "<U0"), "only numbers load"),
        ("0.npy", lambda old: old + bytes(30 * FREE), "bytes for an array of shape"),
        ("0.npy", lambda old: npy(np.zeros(4 * FREE)), "columns of a table have the shapes"),
        ("0.npy", lambda old: b"\x93NUMPY\x02\x00\xff\xff\xff\xff", "a header that saeglm"),
        ("0.npy", lambda old: b"\x93NUMPY\x01\x00\x02\x00{(", "damaged"),
        ("saeglm.json", lambda old: old + b" " * 30 * FREE, "would unpack to"),
        ("saeglm.json", lambda old: b"[" * 9_000, "damaged"),
        ("saeglm.json", lambda old: old.replace(b'"array": 1}', b'"array": 0}'), "numbered series"),
    ],
)
def test_a_member_larger_than_it_should_be(path, name, change, message):
    repack(path, name, change)
    assert_refused_at_once(path, message)


def test_no_array_of_a_fit_can_be_swapped_for_a_large_one(path):
    whole = path.read_bytes()
    for name in zipfile.ZipFile(path).namelist()[1:]:
        path.write_bytes(whole)
        repack(path, name, lambda old: npy(np.zeros(2 * FREE)))
        assert_refused_at_once(path, "would unpack to|have the shapes")


def test_a_compression_that_unpacks_without_a_bound(path):
    repack(path, "0.npy", bytes, zipfile.ZIP_BZIP2)
    assert_refused_at_once(path, "not compressed as")


def test_a_state_that_shrinks_suspiciously_far_is_saved_so_that_it_opens(path):
    state = {"zeros": np.zeros(4 * FREE), "text": " " * 30 * FREE}
    storage.write(path, "test", state)
    back = storage.read(path)[1]
    assert back["text"] == state["text"]
    assert np.array_equal(back["zeros"], state["zeros"])


def test_long_constant_columns_stay_compressed(path):
    frame = pd.DataFrame({"a": np.zeros(FREE), "b": np.ones(FREE)})
    storage.write(path, "test", {"data": frame, "effects": np.zeros(FREE)})
    assert path.stat().st_size < 4 * FREE
    pd.testing.assert_frame_equal(storage.read(path)[1]["data"], frame)


@pytest.mark.parametrize("dtype", ["U999999999", "S999999999", "datetime64[ns, dateutil/UTC]"])
def test_a_column_of_a_type_that_is_never_written(path, dtype):
    storage.write(path, "test", {"data": pd.DataFrame({"a": ["x", 1]})})
    replace_text(path, '"object"', f'"{dtype}"')
    assert_refused_at_once(path, "a column has the type")


def test_save_objects_to_such_a_type(path):
    times = pd.date_range("2020-01-01", periods=2, tz="dateutil/UTC")
    with pytest.raises(InputTypeError, match="the column 'when' holds values of type"):
        storage.write(path, "test", {"data": pd.DataFrame({"when": times})})


@pytest.mark.parametrize(
    ("values", "compression", "message"),
    [
        (pa.array([0, 0]), "zstd", "not stored as"),
        (pa.array(["a", "a"]).dictionary_encode(), "lz4", "not stored as"),
        (pa.Array.from_buffers(pa.null(), 2**31 - 1, [None]), None, "claims"),
        (pa.DictionaryArray.from_arrays([0, 7], ["a"], safe=False), None, "out of bounds"),
        (pa.array([1, 2, 3]), None, "differ in length"),
    ],
    ids=["compressed", "compressed levels", "endless", "beyond its levels", "longer"],
)
def test_an_arrow_column_that_is_never_written(path, monkeypatch, values, compression, message):
    table, sink = pa.table({"values": values}), io.BytesIO()
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    monkeypatch.setattr(frames, "_to_arrow", lambda _: np.frombuffer(sink.getvalue(), np.uint8))
    storage.write(path, "test", {"data": pd.DataFrame({"a": [0, 0]}, dtype="int64[pyarrow]")})
    assert_refused_at_once(path, message)


def test_values_that_a_kernel_would_trust(path):
    state = dict(fitted("ml")._state([]))
    replace_text(path, '"logit"', '"identity"')
    with pytest.raises(InputError, match="no 'identity' link"):
        load(path)
    record = replace(state["record"], nodes=np.array([10**9, 1]))
    storage.write(path, "glmm", state | {"record": record})
    with pytest.raises(InputError, match="numbers of nodes"):
        load(path)


def test_a_class_off_the_list_is_not_built(path):
    replace_text(path, '{"Family"', '{"Path"')
    with pytest.raises(InputError, match="KeyError: 'Path'"):
        load(path)
