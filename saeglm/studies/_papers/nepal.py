"""INNA against the exact method, on a synthetic survey (after Chen and Nandram, 2023).

The Nepal Living Standards Survey is not public. This one has the shape of the paper's stratum:
12 households from each of 102 wards.
"""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from saeglm import datasets, plots
from saeglm.api.model import sae_glmm
from saeglm.errors import ApproximationWarning, SaeglmWarning
from saeglm.population.kinds import AreaSizes
from saeglm.studies._papers.reporting import markdown

_FORMULA = "y ~ age + sex + native + hindu | ward/household"
_PUBLISHED, _CORRECTED, _EXACT = "Published INNA", "Corrected INNA", "Exact (Metropolis)"
_METHODS: dict[str, dict[str, Any]] = {
    _PUBLISHED: {"method": "inna", "correct": False},
    _CORRECTED: {"method": "inna"},
    _EXACT: {"method": "metropolis"},
}
_PAPERS_TIMES = {_PUBLISHED: "8 minutes", _CORRECTED: "", _EXACT: "30 hours"}
_QUANTITIES = {"estimate": "mean", "se": "sd", "cv": "CV"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wards", type=int, default=102, help="number of wards")
    parser.add_argument(
        "--draws", type=int, default=2000, help="of INNA, and of each of the exact method's chains"
    )


def run(arguments: argparse.Namespace) -> str:
    survey, census = datasets.make_nepal_like(arguments.wards, arguments.wards, seed=arguments.seed)
    households = census.groupby("ward")["household"].nunique().reset_index(name="households")
    sizes = AreaSizes(households, groups="households")

    fits, tables = {}, {}
    for name, options in _METHODS.items():
        fit, tables["Household", name], fitting, estimating = _timed_fit(
            survey, seed=arguments.seed, draws=arguments.draws, **options
        )
        spread = fit.posterior.filter(like="sd(").agg(["mean", "std"])
        fits[name] = {
            **{sd: "{:.3f} ({:.3f})".format(*spread[sd]) for sd in spread},
            "Least effective draws": f"{fit.diagnostics['ess'].min():,.0f}",
            "CPU s: fit": f"{fitting:.2f}",
            "CPU s: households": f"{estimating:.2f}",
            "Paper's time": _PAPERS_TIMES[name],
        }
        tables["Ward", name] = fit.estimate(sizes).to_frame()

    for level in ("Household", "Ward"):
        by_method = pd.concat({name: tables[level, name] for name in _METHODS}, names=["method"])
        by_method.to_csv(arguments.output / f"{level.lower()}s.csv")
    _save_figure(tables, arguments.output / "nepal.png")
    return "\n\n".join(
        [
            "# Nepal (synthetic data)",
            f"{len(survey):,} people in {len(tables['Household', _EXACT]):,} households in "
            f"{arguments.wards:,} wards; seed {arguments.seed}; draws={arguments.draws}.",
            "## Fits: posterior mean (sd)",
            markdown(pd.DataFrame(fits).T.rename_axis("Method")),
            "## Proportions, against the exact method's",
            markdown(_differences(tables)),
        ]
    )


def _timed_fit(survey: pd.DataFrame, **options: Any) -> tuple[Any, pd.DataFrame, float, float]:
    """A fit, its household estimates, and the CPU seconds of each."""
    with warnings.catch_warnings():
        # A short run first, so that imports and compilation are not timed.
        warnings.simplefilter("ignore", SaeglmWarning)
        short: dict[str, Any] = options | {"draws": 100}
        sae_glmm(_FORMULA, survey, **short).estimate(by="household")
    with warnings.catch_warnings():
        if not options.get("correct", True):  # Its bias is what the study is there to show.
            warnings.simplefilter("ignore", ApproximationWarning)
        start = time.process_time()
        fit = sae_glmm(_FORMULA, survey, **options)
        fitted = time.process_time()
        households = fit.estimate(by="household").to_frame()
    return fit, households, fitted - start, time.process_time() - fitted


def _differences(tables: dict[tuple[str, str], pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for level in ("Household", "Ward"):
        for column, quantity in _QUANTITIES.items():
            exact = tables[level, _EXACT][column]
            quartiles = ", ".join(map("{:.3f}".format, exact.quantile([0.25, 0.5, 0.75])))
            row = rows[f"{level} {quantity}"] = {"Exact: quartiles": quartiles}
            for name in (_PUBLISHED, _CORRECTED):
                values, short = tables[level, name][column], name.split()[0]
                row[f"{short}: RMS difference"] = f"{np.sqrt(((values - exact) ** 2).mean()):.4f}"
                row[f"{short}: median ratio"] = f"{(values / exact).median():.3f}"
    return pd.DataFrame(rows).T.rename_axis("Posterior")


def _save_figure(tables: dict[tuple[str, str], pd.DataFrame], path: Path) -> None:
    figure = Figure((9, 12), layout="constrained")
    rows = [(level, name) for level, name in sorted(tables) if name != _EXACT]
    for panels, (level, name) in zip(figure.subplots(4, 3), rows, strict=True):
        for ax, (column, quantity) in zip(panels, _QUANTITIES.items(), strict=True):
            exact, other = tables[level, _EXACT], tables[level, name]
            plots.agreement(exact, other, ax, column=column, names=(_EXACT, name))
            ax.set_title(f"{level} {quantity}")
    figure.savefig(path, dpi=80)
