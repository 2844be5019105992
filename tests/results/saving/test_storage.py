"""Saved fits: the round trip, and files that are not what they should be."""

import datetime
import decimal
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from saeglm import SurveyDesign, load, priors, sae_glmm
from saeglm.errors import InputError, InputTypeError
from saeglm.results.saving import storage
from tests.results.surveys import AREA_METHODS, QUICK, area_fit, estimates, fit_by, fitted, survey


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.saeglm"


def assert_same(first, second, *population, **options):
    assert str(first.summary()) == str(second.summary())
    tables = [estimates(fit, *population, **options) for fit in (first, second)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    for name, effects in first.random_effects.items():
        pd.testing.assert_frame_equal(effects, second.random_effects[name], check_exact=True)


def rewrite(path, change):
    """Apply `change` to the dict of a saved file's members."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)


def replace_text(path, old, new):
    def change(members):
        assert old in members["saeglm.json"].decode()
        members["saeglm.json"] = members["saeglm.json"].replace(old.encode(), new.encode())

    rewrite(path, change)


@pytest.mark.parametrize("kind", QUICK)
def test_a_loaded_or_unpickled_fit_gives_the_same_summary_and_estimates(kind, path):
    fit = fitted(kind)
    fit.save(path)
    for copy in (load(path), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, copy, survey(wards=14, seed=5), linked="ward")


@pytest.mark.parametrize("method", AREA_METHODS)
def test_so_does_a_fay_herriot_fit(method, path):
    area_fit(method).save(path)
    assert_same(area_fit(method), load(path))


def test_so_does_a_weighted_fit_with_priors_dropped_rows_and_transforms(path):
    data = survey().sample(frac=1, random_state=0).set_index(["ward", "sex"], drop=False)
    data.iloc[:4, data.columns.get_loc("age")] = np.nan
    design = SurveyDesign(data.rename_axis(["a", "b"]), weights="w", cluster=["ward", "household"])
    options = {"prior": {"ward": priors.HalfStudentT(4, 2)}, "coef_prior": priors.Normal(0, 9)}
    fit = fit_by(
        "inna", design, "bs(age, df=4) + center(np.log(years)) | ward/household", **options
    )
    fit.save(path, keep="sex")
    assert_same(fit, load(path), by="sex")
    pd.testing.assert_series_equal(fit.resid, load(path).resid)


def test_the_file_holds_only_the_columns_asked_for(path):
    fit = fitted("inna")
    fit.save(path, keep=["w"])
    assert set(storage.read(path)[1]["data"]) == {"y", "age", "sex", "ward", "household", "w"}
    expected = fit.posterior_predictive_check("w")
    pd.testing.assert_frame_equal(load(path).posterior_predictive_check("w"), expected)
    with pytest.raises(InputError, match="Did you mean 'years'"):
        fit.save(path, keep=["yeers"])


COLUMNS = {
    "long codes": pd.Series([2**62 + 1, 2**62 + 2, -1]),
    "longer codes": pd.Series([10**30 + 1, 10**30 + 2, 7], dtype=object),
    "unsigned": pd.Series([2**64 - 1, 0, 1], dtype="uint64"),
    "single": pd.Series([0.1, np.nan, -np.inf], dtype="float32"),
    "text": pd.Series(["007", "NA", None]),
    "odd text": pd.Series(["é\0", "e\u0301", "\ud800"], dtype=object),
    "string": pd.Series(["007", "", None], dtype="string"),
    "python string": pd.Series(["007", "", None], dtype="string[python]"),
    "mixed": pd.Series([1, "1", True], dtype=object),
    "gaps": pd.Series([None, np.nan, pd.NA], dtype=object),
    "nullable": pd.Series([2**62 + 1, None, 3], dtype="Int64"),
    "nullable float": pd.Series([0.1, None, 3], dtype="Float32"),
    "boolean": pd.Series([True, None, False], dtype="boolean"),
    "category": pd.Series(pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True)),
    "bands": pd.Series(pd.cut([1, 5, 9], [0, 3, 10])),
    "arrow": pd.Series(["007", None, "7"], dtype=pd.ArrowDtype(pa.large_string())),
    "arrow integer": pd.Series([2**62 + 1, None, 1], dtype="int64[pyarrow]"),
    "time": pd.Series(pd.to_datetime(["2020-01-01", None, "2021-06-01"])),
    "zoned time": pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")),
    "period": pd.Series(pd.period_range("2020-01", periods=3, freq="M")),
    "objects": pd.Series([datetime.date(2020, 1, 1), decimal.Decimal("1.10"), pd.NaT]),
}


@pytest.mark.parametrize("rows", [3, 0])
@pytest.mark.parametrize("name", COLUMNS)
def test_every_kind_of_column_comes_back_exactly(name, rows, path):
    frame = pd.DataFrame({name: COLUMNS[name]}).set_axis(["a", "a", "b"])[:rows]
    storage.write(path, "test", {"frame": frame})
    back = storage.read(path)[1]["frame"]
    pd.testing.assert_frame_equal(back, frame, check_exact=True)
    assert list(map(repr, back[name])) == list(map(repr, frame[name]))


def test_a_failed_save_leaves_the_old_file_and_no_litter(path, monkeypatch):
    fitted("ml").save(path)
    before = path.read_bytes()
    with pytest.raises(InputTypeError, match="column 'w' holds values of type set"):
        fit_by("ml", survey().assign(w=[set()] * 360)).save(path, keep="w")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        fitted("eb").save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_paths_that_cannot_serve_are_named(path):
    with pytest.raises(InputError, match=r"fit\.saeglm cannot be opened: No such file"):
        load(path)
    with pytest.raises(InputError, match=r"cannot be saved at .*No such file"):
        fitted("ml").save(path / "deeper")


def test_truncated_and_altered_files_never_give_another_fit(path):
    fit = fitted("ml")
    fit.save(path)
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 25, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated, damaged"):
            load(path)
    refused = 0
    for position in np.linspace(0, len(whole) - 1, 60, dtype=int):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 255]) + whole[position + 1 :])
        try:
            assert load(path).params.equals(fit.params)
        except InputError:
            refused += 1
    assert refused > 30


def test_a_newer_file_asks_for_an_upgrade(path):
    fitted("ml").save(path)
    assert json.loads(zipfile.Path(path, "saeglm.json").read_text())["format"] == 2
    replace_text(path, '"kind": "glmm"', '"kind": "spatial"')
    with pytest.raises(InputError, match=r"'spatial'.*Upgrade"):
        load(path)
    replace_text(path, '"format": 2', '"format": 3')
    with pytest.raises(InputError, match=r"in format 3.*Upgrade"):
        load(path)


def test_loading_runs_neither_a_pickle_nor_a_formula_off_the_list(path, capsys):
    fitted("ml").save(path)
    replace_text(path, "y ~ age", "y ~ I(print('ran') or age)")
    with pytest.raises(InputError, match="print"):
        load(path)
    assert not capsys.readouterr().out

    fitted("ml").save(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(path, lambda members: members.update({"0.npy": pickled.getvalue()}))
    with pytest.raises(InputError, match="allow_pickle=False"):
        load(path)


def test_a_formulas_own_function_must_be_supplied_and_be_the_same(path):
    def decades(age):
        return age // 10

    fit = sae_glmm("y ~ decades(age) | ward", survey(), method="ml")
    fit.save(path)
    with pytest.raises(InputError, match=r"decades(?s:.*)context"):
        load(path)
    with pytest.raises(InputError, match=r"no longer gives .* 'decades\(age\)'"):
        load(path, context={"decades": lambda age: age / 10})
    assert_same(fit, load(path, context={"decades": decades}))


@pytest.mark.parametrize("kind", ["ml", "inna"])
def test_a_file_from_a_release_with_another_internal_basis_gives_the_same_fit(kind, path):
    fit = fitted(kind)
    state, scale = dict(fit._state([])), np.array([2.0, -3.0, 0.5])
    fields = vars(state["record"]) | {"coef": state["record"].coef / scale}
    if kind == "ml":
        fields["coef_cov"] = fields["coef_cov"] / np.outer(scale, scale)
    state |= {"basis": state["basis"] * scale, "record": type(state["record"])(**fields)}
    storage.write(path, "glmm", state)
    pd.testing.assert_frame_equal(load(path).conf_int(), fit.conf_int())
