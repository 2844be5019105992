"""Files as agencies ship them: compressed, archived and oddly named."""

import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saeglm import Census, read_table
from saeglm.errors import InputError
from saeglm.io import iter_chunks, table_columns
from tests.io.test_formats import CLEAN, WRITERS, saved
from tests.results.surveys import estimates, fit_by, survey

ASIDES = {
    "README": "Read this, please.",
    "docs/Codebook.csv": "name,meaning\nward,The ward\nage,Years\n",
    "about the survey.txt": "Collected in 2021.\nCite the bureau.\n",
    "questionnaire.pdf": "%PDF",
    "__MACOSX/._table": "\0",
}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def tarred(name, member):
    content, info = io.BytesIO(), tarfile.TarInfo(name)
    info.size = len(member)
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(info, io.BytesIO(member))
    return content.getvalue()


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_reads_from_every_wrapping(tmp_path, monkeypatch, kind):
    plain = saved(CLEAN, tmp_path, kind)
    name, content = plain.name, plain.read_bytes()
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    shipped = {
        f"{name}.gz": gzip.compress(content),
        f"{name}.BZ2": bz2.compress(content, 1),
        "nameless.xz": lzma.compress(content),
        "alone.zip": zipped({f"../2021/{name} ": content}),
        "described.zip": zipped({**ASIDES, name: content}),
        "bundle.tgz": tarred(name, content),
        f"{name.upper()} ": content,
        "table.ssp": content,
    }
    for outer, wrapped in shipped.items():
        (tmp_path / outer).write_bytes(wrapped)
        assert_frame_equal(read_table(tmp_path / outer), CLEAN, rtol=1e-15, obj=outer)
    assert table_columns(tmp_path / "described.zip") == list(CLEAN)
    chunks = iter_chunks(tmp_path / "described.zip", ["age"], rows=2)
    assert [chunk["age"].tolist() for chunk in chunks] == [[34, 51], [8]]
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta"])
def test_a_zipped_census_and_its_options_give_what_the_frame_does(tmp_path, kind):
    people = survey(wards=6, households=3)
    fit, known = fit_by("reml", people), people.drop(columns="household")
    census = pd.concat([known.assign(seen=1, rows=1), known.assign(seen=0, rows=4)])
    census = census.reset_index(drop=True)
    plain = saved(census, tmp_path, kind)
    (tmp_path / "census.zip").write_bytes(zipped({**ASIDES, plain.name: plain.read_bytes()}))
    options = {"sampled": "seen", "count": "rows"}
    found = estimates(fit, Census(tmp_path / "census.zip", **options))
    assert_frame_equal(found, estimates(fit, Census(census, **options)), rtol=1e-9)


def test_a_space_after_a_name_is_forgiven_on_either_side(tmp_path):
    path = saved(CLEAN, tmp_path, "xpt")
    assert len(read_table(f"{path} ")) == 3
    path.rename(f"{path} ")
    assert len(read_table(path)) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": "a,b\n1,2", "b.dta": "?", **ASIDES}), r"2 files \('a.csv', 'b.dta'\)"),
        (zipped({"a.csv": "a,b\n1,2"})[:-30], "file is complete"),
        (zipped({"people.txt": "0071\n0082", "codebook.csv": "a,b\n1,2"}), "2 files"),
        (b"**COMPRESSED** **COMPRESSED**", "PROC CIMPORT"),
        (b"7z\xbc\xaf\x27\x1c", "Extract it"),
        (zipped({"mimetype": "", "content.xml": ""}), "Save it as .xlsx"),
    ],
    ids=["two tables", "cut short", "no clear table", "CPORT", "7z", "ods"],
)
def test_what_cannot_be_unwrapped_is_refused_with_the_remedy(tmp_path, content, message):
    (tmp_path / "shipped").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "shipped")
