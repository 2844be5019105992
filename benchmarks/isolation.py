"""Run each measurement in a process of its own, so that none inherits another's memory or threads.

A job is a JSON file of a function's name and arguments. Its process answers in a second file:
with ``{"started": time}`` when the timed work begins, and then with the result.
"""

from __future__ import annotations

import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.measure import peak_memory

ROOT = Path(__file__).parent.parent
Outcome = dict[str, Any]


def in_python(
    function: str, limit: float, python: str = sys.executable, **arguments: Any
) -> Outcome:
    """The outcome of ``module:function`` under an interpreter, stopped after `limit` seconds."""
    return _run([python, "-m", "benchmarks.isolation"], function, limit, arguments)


def in_r(function: str, limit: float, **arguments: Any) -> Outcome:
    """The outcome of a function of peers.R, stopped after `limit` seconds."""
    return _run(["Rscript", "benchmarks/peers.R"], function, limit, arguments)


def execute(command: list[str], limit: float, **environment: str) -> tuple[int | None, str]:
    """Run a command to its end. Give its status (None if it had to be stopped) and its output."""
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,  # So that its own workers can be stopped with it.
    ) as process:
        try:
            output = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            return None, ""
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, output


def failure(output: str) -> Outcome:
    """Show why a process failed, and keep its last words for the page."""
    print(output[-3000:], file=sys.stderr)
    lines = [line for line in output.splitlines() if line.strip() and line != "Execution halted"]
    return {"failed": lines[-1].strip()[:200] if lines else "no output"}


def mark_start() -> None:
    """In a job's process: note that the timed work begins, in case it has to be stopped."""
    if answer := os.environ.get("BENCHMARK_ANSWER"):
        Path(answer).write_text(json.dumps({"started": time.time()}))


def _run(command: list[str], function: str, limit: float, arguments: dict[str, Any]) -> Outcome:
    if shutil.which(command[0]) is None:
        return {"skipped": f"{Path(command[0]).name} is not installed"}
    with tempfile.TemporaryDirectory() as folder:
        job, answer = Path(folder, "job.json"), Path(folder, "answer.json")
        job.write_text(json.dumps({"function": function, "arguments": arguments}))
        status, output = execute([*command, str(job)], limit, BENCHMARK_ANSWER=str(answer))
        outcome = json.loads(answer.read_text()) if answer.exists() else {}
    if status is None and "started" in outcome:
        return {"seconds": time.time() - outcome["started"], "stopped": True}
    if status is None:
        return {"failed": f"stopped after {limit:.0f} s"}
    return outcome if status == 0 else failure(output)


def _serve(job: dict[str, Any]) -> Outcome:
    module, _, name = job["function"].partition(":")
    result = getattr(importlib.import_module(module), name)(**job["arguments"])
    return {"memory": peak_memory()} | (result if isinstance(result, dict) else {"rows": result})


if __name__ == "__main__":
    served = _serve(json.loads(Path(sys.argv[1]).read_text()))
    plain = json.dumps(served, default=lambda value: value.tolist())  # NumPy's arrays and scalars
    Path(os.environ["BENCHMARK_ANSWER"]).write_text(plain)
