"""`read_table` beside `pandas.read_csv`."""

from __future__ import annotations

import tempfile
from collections import deque
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.bench import Row, figure, row
from benchmarks.measure import best_time
from saeglm import read_table
from saeglm.io import iter_chunks

TITLE = "Reading a CSV file"
METHOD = f"""\
The files hold the census of `tenfold`, with 3.1 million rows. The first has its seven columns \
of numbers. The second adds two columns of 17-digit numbers. In the third, wards have leading \
zeros, two columns are labels, and one age in twenty is `NA`. pandas {pd.__version__} runs at \
its defaults, and so drops those zeros. Streaming is in chunks of 250,000 rows, which pandas \
reads on one core. Each time is the best of three."""

_ROWS = 250_000


def run(quick: bool) -> list[Row]:
    """Three files, each read whole and streamed."""
    census = workloads.households(20 if quick else 3260, 185, 12)[1].drop(columns="sampled")
    rng, count = np.random.default_rng(1), len(census)
    tables = {
        "Short numbers": census,
        "Long numbers": census.assign(a=rng.normal(size=count), b=rng.lognormal(size=count)),
        "Codes and labels": census.assign(
            ward=census.ward.map("{:04}".format),
            sex=census.sex.map({0: "male", 1: "female"}),
            hindu=census.hindu.map({0: "Other religion", 1: "Hindu"}),
            age=census.age.mask(rng.random(count) < 0.05),
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "census.csv")
        return [line for name, each in tables.items() for line in _compare(name, each, path)]


def _compare(name: str, table: pd.DataFrame, path: Path) -> list[Row]:
    table.to_csv(path, index=False, na_rep="NA")
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)
    ways = {
        "whole": (lambda: read_table(path), lambda: pd.read_csv(path)),
        "streamed": (
            lambda: deque(iter_chunks(path, rows=_ROWS), 0),
            lambda: deque(pd.read_csv(path, chunksize=_ROWS), 0),
        ),
    }
    rows = []
    for way, readers in ways.items():
        ours, theirs = (best_time(read)[0] for read in readers)
        work = f"{name}, {way}: {figure(ours)} s against {figure(theirs)} s"
        rows.append(row(work, ours / theirs, "times pandas' time", at_most=1.5))
    return rows
