"""What the commands share: running in batches that are saved as they end, tables and figures."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from saeglm import plots
from saeglm.core.progress import progress_bar
from saeglm.studies._columns import check_count
from saeglm.studies._results import StudyResults, count_problems, with_error

_BATCH = 50


def add_replicate_arguments(parser: argparse.ArgumentParser, replicates: int) -> None:
    parser.add_argument("--replicates", type=int, default=replicates, help="number of samples")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; -1 is one a core")


def run_in_batches(
    run: Callable[..., StudyResults], arguments: argparse.Namespace, stem: Path
) -> StudyResults:
    """Complete a partial `run_study`. If it is cut short, the files hold the batches that ended."""
    count, seed, jobs = arguments.replicates, arguments.seed, arguments.jobs
    check_count("--replicates", count)
    parts = []
    with progress_bar(count, stem.name, None) as bar:
        for start in range(0, count, _BATCH):
            batch = range(count)[start : start + _BATCH]
            part = run(replicates=batch, seed=seed, n_jobs=jobs, progress=False)
            part.scores.to_csv(f"{stem}-scores.csv", mode="a" if start else "w", header=not start)
            parts.append(part)
            study = StudyResults.join(parts)
            study.summary().to_csv(f"{stem}-summary.csv")
            study.problems.to_csv(f"{stem}-problems.csv", index=False)
            bar.update(len(batch))
    study.to_frame().to_csv(f"{stem}-areas.csv")
    return study


def comparison(summary: pd.DataFrame, published: dict[str, dict[str, str]]) -> str:
    """A table of our figures, with their Monte Carlo errors, above those that a paper gives."""
    ours = {
        "Mean abs. bias": with_error(summary, "abs_bias", ".4f"),
        "RMSE": with_error(summary, "rmse", ".4f"),
        "Length": summary["length"].map("{:.3f}".format),
        "Coverage": with_error(summary, "coverage", ".1%"),
        "Lowest area": summary["lowest_coverage"].map("{:.1%}".format),
    }
    theirs = pd.DataFrame(published).T.rename(index="*Paper: {}*".format)
    table = pd.concat([pd.DataFrame(ours, summary.index), theirs]).fillna("")
    return markdown(table.rename_axis("Estimator"))


def problem_counts(study: StudyResults) -> str:
    """A sentence on the failures and warnings."""
    counts = count_problems(study)
    listed = "; ".join(f"{name}, {kind}: {count}" for (name, kind), count in counts.items())
    return f"Replicates with a failure or a warning: {listed or 'none'}."


def markdown(table: pd.DataFrame) -> str:
    """A frame of text as a Markdown table whose columns also line up in a terminal."""
    table = table.reset_index()
    rows = [list(table.columns), *table.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def save_coverage(panels: dict[str, pd.DataFrame], path: Path) -> None:
    """Coverage by area, one panel above another."""
    figure = Figure((9, 2 + 3 * len(panels)), layout="constrained")
    axes = np.ravel(figure.subplots(len(panels)))
    for ax, (title, table) in zip(axes, panels.items(), strict=True):
        plots.coverage(table, ax).set_title(title, loc="left", pad=24)
    figure.savefig(path, dpi=90)
