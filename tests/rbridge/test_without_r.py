"""Nothing but the bridge needs R, and the bridge says what is missing."""

import os
import subprocess
import sys

import pytest

from saeglm.errors import MissingDependencyError
from saeglm.io import r_session

MAIN_JOB = """
import sys
sys.modules["rpy2"] = None
import saeglm, saeglm.rbridge
survey, census = saeglm.datasets.make_nepal_like(12, 10, 20, 12)
fit = saeglm.sae_glmm("y ~ age | ward/household", survey, seed=1)
print(len(fit.estimate(saeglm.Census(census, sampled="sampled")).to_frame()))
try:
    saeglm.compare_with_r(fit)
except saeglm.errors.MissingDependencyError as error:
    print(error)
"""


def test_the_main_job_needs_neither_r_nor_rpy2():
    bare = os.environ | {"PATH": "", "R_HOME": ""}
    run = subprocess.run([sys.executable, "-c", MAIN_JOB], env=bare, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith("12\n")
    assert "pip install rpy2" in run.stdout


def test_a_missing_r_is_named(r, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(MissingDependencyError, match="R was not found"):
        r_session.interface.__wrapped__()


def test_a_missing_package_is_named(r):
    with pytest.raises(MissingDependencyError, match=r'install.packages\("no.such.package"\)'):
        r_session.need("no.such.package")


@pytest.mark.r
@pytest.mark.parametrize("added", [[], ["/no/such/folder"]])
def test_starting_r_leaves_the_library_path_of_later_workers_alone(added):
    script = (
        "import os; from saeglm.io import r_session; r_session.interface(); "
        "os.system('echo path=$LD_LIBRARY_PATH')"
    )
    # What is there stays, since an R from conda may need it to start.
    given = dict(os.environ)
    if path := ":".join([*given.pop("LD_LIBRARY_PATH", "").split(":"), *added]).strip(":"):
        given["LD_LIBRARY_PATH"] = path
    run = subprocess.run([sys.executable, "-c", script], env=given, capture_output=True, text=True)
    assert run.stdout == f"path={path}\n", run.stderr
