"""Dask, on a cluster of two worker processes that listens on the loopback interface only."""

import contextlib
import os

import dask
import dask.dataframe as dd
import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream, get_worker

from benchmarks.workloads import households
from saeglm import Census, sae_glmm
from saeglm.errors import DataWarning, InputError
from saeglm.prediction.readers import census as reader
from saeglm.studies import StratifiedSampling, direct_estimator, run_study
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


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    fitted().estimate(census(), linked="ward")  # Or each worker would compile the kernels.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Its health page, on a free port.
        memory_limit=0,
        local_directory=str(tmp_path_factory.mktemp("cluster")),
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The census in nine files, with every household's people scattered among them."""
    folder = tmp_path_factory.mktemp("census")
    for number, part in enumerate(pieces(shuffled(), 1100)):
        part.to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def read(folder):
    """Dask would otherwise give text another dtype, which the result's labels would keep."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.read_parquet(folder)


def test_a_dask_frame_needs_no_cluster(folder):
    options = {"linked": "ward", "by": ["region", "sex"]}
    with dask.config.set(scheduler="threads"):
        found = fitted().estimate(read(folder), **options)
    assert_same(found, fitted().estimate(census(), **options))


def test_both_workers_read_and_only_partial_sums_travel(client, folder, monkeypatch):
    monkeypatch.setattr(reader, "_FEW_ROWS", float("inf"))
    client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    with get_task_stream(client) as stream:
        found = fitted().estimate(Census(dd.read_parquet(folder), sampled="sampled"))
    assert_same(found, fitted().estimate(Census(census(), sampled="sampled")))

    assert len({task["worker"] for task in stream.data if "partition" in str(task["key"])}) == 2
    # No task ends in a frame, so none can be sent. Each gives sums, or the model that goes out.
    assert {task["typename"] for task in stream.data} == {"tuple"}
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    moved = [size for log in logs.values() for each in log for size in each["keys"].values()]
    two_tables = 2 * 18 * 304 * 8  # Of wards by draws, which are padded.
    assert two_tables <= max(moved) < 1.05 * two_tables


def test_a_large_census_travels_as_nodes(client):
    survey, rows = households(8, 1400, 100)
    fit = sae_glmm("y ~ age + sex | ward/household", survey, seed=1, draws=300)
    expected = fit.estimate(rows, linked="ward")
    rows = rows.sample(frac=1, random_state=0, ignore_index=True)
    assert_same(fit.estimate(dd.from_pandas(rows, 5), linked="ward"), expected)
    assert expected.details["Sums"] == "over nodes"


def test_faults_on_workers_reach_the_user_in_our_words(client, folder):
    rows = dd.read_parquet(folder)
    with pytest.raises(InputError, match=r"'region'.*'south'"):
        fitted().estimate(rows.assign(region="south"), linked="ward")
    with pytest.raises(InputError, match="no rows"):
        fitted().estimate(rows[rows.ward < 0], linked="ward")
    with pytest.warns(DataWarning, match="1 of the 15 'ward' codes .* 91"):
        fitted().estimate(rows[rows.ward > 91], linked="ward")


def test_a_bootstrap_and_its_census_both_reach_the_cluster(client, folder):
    fit = sae_glmm("y ~ age | ward", tables()[0], method="ml", seed=1)
    expected = fit.estimate(census(), replicates=20)
    rows = dd.read_parquet(folder).repartition(npartitions=2)
    with joblib.parallel_config(backend="dask", n_jobs=-1), get_task_stream(client) as stream:
        found = fit.estimate(rows, replicates=20)
    assert any("replicate" in str(task["key"]) for task in stream.data)
    assert_same(found, expected)


def test_a_study_reaches_the_cluster(client):
    people, here = households(6, 20, 4)[1][["ward", "y"]], os.getpid()

    def remote(*arguments):
        assert os.getpid() != here
        return direct_estimator(*arguments)

    def study(estimator):
        design, options = StratifiedSampling("ward", 20), {"replicates": 4, "seed": 1}
        return run_study(people, design, {"direct": estimator}, outcome="y", by="ward", **options)

    with joblib.parallel_config(backend="dask", n_jobs=-1):
        found = study(remote)
    assert found.problems.empty
    pd.testing.assert_frame_equal(found.summary(), study(direct_estimator).summary())


def test_a_worker_that_dies_with_partial_sums_costs_no_row(client, folder, tmp_path):
    def die_once(frame):
        if any("partition" in str(key) for key in get_worker().data):
            with contextlib.suppress(FileExistsError), open(tmp_path / "died", "x") as note:
                print(os.getpid(), file=note, flush=True)
                os._exit(1)
        return frame

    before = set(client.run(os.getpid).values())
    rows = dd.read_parquet(folder)
    found = fitted().estimate(rows.map_partitions(die_once, meta=rows), linked="ward")
    assert_same(found, fitted().estimate(census(), linked="ward"))
    client.wait_for_workers(2)
    assert before - set(client.run(os.getpid).values()) == {int((tmp_path / "died").read_text())}
