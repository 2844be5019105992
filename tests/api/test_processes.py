"""Threads, forks, interrupts, and the numba cache of an installed copy."""

import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import saeglm
from saeglm.results.checks.diagnostics import diagnose
from tests.results.surveys import QUICK, fitted, survey

ROOT = Path(__file__).parents[2]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

JOB = """
import warnings
import saeglm
from benchmarks.workloads import households
warnings.simplefilter("ignore", saeglm.SaeglmWarning)
survey, census = households(24, 20, 6)
def job(method="auto", **options):
    fit = saeglm.sae_glmm("y ~ age | ward/household", survey, method=method, seed=1, **options)
    return fit.estimate(census, linked="ward").to_frame().estimate.round(9).tolist()
"""


def start(script, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    return subprocess.Popen([sys.executable, "-c", JOB + script], **pipes | options)


def finish(process):
    """The process's output. The time limit only keeps a deadlock from hanging the tests."""
    with process:
        try:
            output, errors = process.communicate(timeout=1200)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return output


@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
def test_threads_get_the_numbers_of_one_thread(monkeypatch):
    data, census = survey(), survey(wards=14, seed=5)

    def job(kind):
        options = {"method": kind, "seed": 1} | QUICK[kind]
        outcome = "income" if kind == "reml" else "y"
        fit = saeglm.sae_glmm(f"{outcome} ~ center(age) + sex | ward/household", data, **options)
        interval = None if hasattr(fit, "posterior") else "naive"
        return fit.estimate(census, linked="ward", interval=interval).to_frame()

    monkeypatch.setenv("SAEGLM_NUM_THREADS", "1")
    alone = [job(kind) for kind in QUICK]
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    with ThreadPoolExecutor(4) as pool:
        for found, expected in zip(pool.map(job, QUICK), alone, strict=True):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_judging_chains_silences_no_warning_and_gives_arvizs_figures(monkeypatch):
    """Filters belong to the whole process, and one that a thread sets for a moment can stay."""
    draws = np.moveaxis(fitted("gibbs").posterior.to_numpy().reshape(2, 200, -1), -1, 0)
    expected, actions = array_stats.ess(draws, method="bulk"), []
    monkeypatch.setattr(warnings, "simplefilter", lambda action, *_: actions.append(action))
    np.testing.assert_allclose(diagnose(fitted("gibbs")._parameters).ess, expected)
    assert "ignore" not in actions


@pytest.mark.filterwarnings("ignore::saeglm.errors.SaeglmWarning")
def test_threads_can_share_one_fit():
    census = survey(wards=14, seed=5)

    def job(fit):
        table = fit.estimate(census, linked="ward").to_frame()
        return table.estimate.tolist(), fit.random_effects["ward"].se.tolist(), fit.resid.tolist()

    first, second = (
        saeglm.sae_glmm("y ~ bs(age, df=4, extrapolation='clip') | ward", survey(), seed=1)
        for _ in "ab"
    )
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, [first] * 4)) == [job(second)] * 4


@posix
def test_a_forked_child_can_fit_after_its_parent_has():
    script = """
import multiprocessing
expected = job()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(job, ["auto"] * 2).get(600) == [expected] * 2 == [job()] * 2)
"""
    assert finish(start(script, env=os.environ | {"SAEGLM_NUM_THREADS": "2"})) == "True\n"


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        "job('inna', draws=1_000_000)",
        "job('gibbs', warmup=10_000_000)",
        "job('griddy', warmup=10_000_000)",
        "job('metropolis', warmup=1_000_000)",
        "fit.estimate(census, linked='ward', replicates=100_000)",
    ],
)
def test_ctrl_c_stops_a_long_run_and_leaves_the_library_usable(work):
    script = f"""
import signal
small = survey
for method in ("gibbs", "griddy", "metropolis"):
    job(method, draws=20, warmup=20)
expected = job()
survey = households(326, 12, 12)[0]
fit = saeglm.sae_glmm("y ~ age | ward/household", small, method="ml")
fit.estimate(census, linked="ward", replicates=50)
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    print("started", flush=True)
    {work}
except KeyboardInterrupt:
    print("stopped", flush=True)
survey = small
print(job() == expected)
"""
    process = start(script, env=os.environ | {"SAEGLM_NUM_THREADS": "2"})
    assert process.stdout.readline() == "started\n"
    time.sleep(3)
    process.send_signal(signal.SIGINT)
    sent = time.monotonic()
    assert process.stdout.readline() == "stopped\n"
    print(f"{work} stopped after {time.monotonic() - sent:.2f} s")
    assert finish(process) == "True\n"


@pytest.fixture
def installed(tmp_path):
    """A copy of the package with nothing compiled, and an environment with no other cache."""
    for name in ("saeglm", "benchmarks"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    others = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in others}
    return {"cwd": tmp_path, "env": environment | {"HOME": str(tmp_path / "home")}}


@pytest.mark.slow
def test_two_processes_share_a_cold_cache(installed):
    together = [start("print(job())", **installed) for _ in range(2)]
    first, second = map(finish, together)
    cache = {path: path.stat().st_mtime_ns for path in installed["cwd"].rglob("*.nb[ic]")}
    assert first == second == finish(start("print(job())", **installed))
    assert cache
    assert cache == {path: path.stat().st_mtime_ns for path in installed["cwd"].rglob("*.nb[ic]")}


@posix
@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_an_installation_that_cannot_be_written_to(installed, has_home):
    # Permissions do not bind root, but a file in the place of each cache folder binds everyone.
    root = installed["cwd"]
    for package in (root / "saeglm").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (root / "home").mkdir() if has_home else (root / "home").touch()
    assert finish(start("print(job())", **installed)) == finish(start("print(job())"))
    assert not list((root / "saeglm").rglob("*.nb[ic]"))
    assert bool(list(root.rglob("*.nbi"))) == has_home
