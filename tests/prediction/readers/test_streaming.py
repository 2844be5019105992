"""A census in files or in a stream of frames gives the result of the whole frame."""

import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from saeglm import AreaMoments, Census, read_table, sae_glmm
from saeglm.engines.nested import exact_effects
from saeglm.errors import InputError, InputTypeError
from saeglm.population import sources
from saeglm.prediction import effect_cache
from tests.prediction.readers.nation import (
    assert_same,
    census,
    fitted,
    large_shares,
    pieces,
    shuffled,
    tables,
)

pytestmark = large_shares


@pytest.fixture
def chunk_at(monkeypatch):
    """Sets the most rows in a chunk, which is otherwise far above the size of this census."""
    return lambda rows: monkeypatch.setattr(sources, "CHUNK_ROWS", rows)


REQUESTS = {
    "new households": (lambda rows: rows, {"linked": "ward"}),
    "linked households": (lambda rows: rows, {"linked": "household", "by": "household"}),
    "flagged": (lambda rows: Census(rows, sampled="sampled"), {"by": ["region", "sex"]}),
    "counted": (lambda rows: Census(rows, count="household"), {"linked": "ward", "by": []}),
    "totals": (lambda rows: Census(rows, size="household"), {"linked": "ward", "target": "total"}),
}


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize(("order", "rows"), [(census, 1777), (shuffled, 3001)])
def test_neither_chunks_nor_row_order_change_the_result(name, order, rows, chunk_at):
    population, options = REQUESTS[name]
    whole = fitted().estimate(population(census()), **options)
    chunk_at(rows)
    assert_same(fitted().estimate(population(pieces(order(), rows)), **options), whole)


def test_a_household_split_across_chunks_keeps_one_effect(chunk_at):
    census_rows = census()[census().ward > 105].head(14).assign(ward=[91] + [108] * 13)
    census_rows = Census(census_rows, includes_sample=None)
    fit = sae_glmm("y ~ age | ward/household", tables()[0], draws=300, seed=1)
    with pytest.warns(match="get no estimate"):
        whole = fit.estimate(census_rows, linked="ward", by="household")
    chunk_at(1)
    with pytest.warns(match="get no estimate"):
        assert_same(fit.estimate(census_rows, linked="ward", by="household"), whole)


def test_a_census_without_households_is_streamed_too(chunk_at):
    rows = shuffled().drop(columns="household")
    whole = fitted().estimate(rows)
    chunk_at(2500)
    assert_same(fitted().estimate(pieces(rows, 700)), whole)


def write_csv(frame, folder):
    frame.to_csv(folder / "census.csv.gz", index=False)
    return folder / "census.csv.gz"


def write_parquet(frame, folder):
    frame.to_parquet(folder / "census.parquet", row_group_size=600)
    return str(folder / "census.parquet")


def write_folder(frame, folder):
    for number, part in enumerate(pieces(frame, 1300)):
        part.to_parquet(folder / f"part-{number}.parquet")
    return folder


def write_partitioned(frame, folder):
    frame.to_parquet(folder, partition_cols=["region", "ward"])
    return folder


@pytest.mark.parametrize("write", [write_csv, write_parquet, write_folder, write_partitioned])
def test_a_path_gives_the_result_of_the_frame(write, tmp_path, chunk_at):
    whole = fitted().estimate(Census(census(), sampled="sampled"))
    moments = AreaMoments.from_census(fitted(), census())
    path = write(shuffled(), tmp_path)
    chunk_at(2500)
    assert_same(fitted().estimate(Census(path, sampled="sampled")), whole)
    streamed = AreaMoments.from_census(fitted(), path)
    np.testing.assert_allclose(streamed.means.astype(float), moments.means, atol=1e-9)
    np.testing.assert_allclose(streamed.covariances, moments.covariances, atol=1e-9)


@pytest.mark.parametrize("write", [write_csv, write_partitioned])
@pytest.mark.parametrize("step", [1, -1])
def test_codes_stay_text_where_only_some_chunks_have_leading_zeros(write, step, tmp_path, chunk_at):
    rows = census().assign(ward=census().ward.map("{:03d}".format))[::step]
    path = write(rows, tmp_path)
    whole = fitted().estimate(read_table(path), linked="ward")
    assert list(whole.to_frame().index[8:10]) == ["099", "100"]
    chunk_at(2000)
    assert_same(fitted().estimate(path, linked="ward"), whole)
    means = AreaMoments.from_census(fitted(), path).means.reset_index()
    assert list(means.ward) == list(whole.to_frame().index)


@pytest.mark.parametrize("interval", ["naive", "calibrated"])
def test_the_many_passes_of_a_point_fit_read_an_iterator_once(interval, chunk_at, monkeypatch):
    rows = shuffled()[:3000]
    options = {"linked": "ward", "interval": interval}
    options |= {} if interval == "naive" else {"replicates": 20}
    fit = sae_glmm("y ~ age | ward", tables()[0], method="ml", seed=1)
    whole = fit.estimate(rows, **options)
    chunk_at(1100)
    monkeypatch.setattr(sources, "_SPOOL_BYTES", 1000)
    streamed = fit.estimate(pieces(rows, 500), **options)
    # The delta method takes differences over a step of 1e-6, and so loses six digits.
    pd.testing.assert_frame_equal(streamed.to_frame(), whole.to_frame(), rtol=1e-6)


def test_a_used_iterator_is_refused_even_after_a_failed_call():
    used, failed = pieces(census(), 5000), pieces(census(), 5000)
    fitted().estimate(used, linked="ward")
    with pytest.raises(InputError, match="linked="):
        fitted().estimate(failed)
    for stream in (used, failed):
        with pytest.raises(InputError, match="only once"):
            fitted().estimate(stream, linked="ward")


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda last: last.drop(columns="age"), InputError, "'age'"),
        (lambda last: last.assign(age=np.nan), InputError, "'age'.*missing"),
        (lambda last: last.assign(region="south"), InputError, "'region'.*'south'"),
        (lambda last: last.to_numpy(), InputTypeError, "Each chunk"),
    ],
)
def test_a_fault_in_the_last_chunk_is_named(spoil, error, message, chunk_at):
    first, last = pieces(census(), 5000)
    chunk_at(5000)
    with pytest.raises(error, match=message):
        fitted().estimate([first, spoil(last)], linked="ward")


def test_empty_chunks_and_chunks_of_other_types_are_harmless():
    first, last = pieces(census(), 5000)
    stream = [first[:0], first.astype({"region": "category", "sex": "int8"}), last[:0], last]
    assert_same(*(fitted().estimate(rows, linked="ward") for rows in (stream, census())))


@pytest.mark.parametrize(("room", "times_drawn"), [(15, [1] * 15), (10, [1] * 10 + [4] * 5)])
def test_effects_are_drawn_once_while_there_is_room(room, times_drawn, chunk_at, monkeypatch):
    whole = fitted().estimate(census(), linked="ward")
    asked, effects = [], exact_effects._ConditionalDraws.effects

    def noted(self, term, groups):
        asked.extend(groups)
        return effects(self, term, groups)

    monkeypatch.setattr(exact_effects._ConditionalDraws, "effects", noted)
    monkeypatch.setattr(effect_cache, "_MOST_CELLS", room * len(fitted().posterior))
    chunk_at(2500)
    assert_same(fitted().estimate(shuffled(), linked="ward"), whole)
    assert np.bincount(asked).tolist() == times_drawn


def test_nothing_is_kept_from_chunks_that_have_passed(chunk_at):
    """Every chunk brings new households, so anything held for each of them would pile up."""
    rows, held = shuffled()[:3000], []

    def stream():
        for number in range(12):
            if number in (3, 11):
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
            yield rows.assign(household=rows.household + 100 * number)

    fitted().estimate(census(), linked="ward")
    chunk_at(len(rows))
    tracemalloc.start()
    try:
        result = fitted().estimate(stream(), linked="ward").to_frame()
    finally:
        tracemalloc.stop()
    assert result.N.sum() == 12 * len(rows)
    # Keeping one number for each household that passed would take 8 bytes.
    assert held[1] - held[0] < 4 * 8 * len(rows.groupby(["ward", "household"]))
