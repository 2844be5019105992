"""The stored R outputs: reading them, and making them again."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from r_compare.cases import CASES, JAGS_LENGTHS, REFERENCES
from saeglm.core.families import resolve_family
from saeglm.io import r_session
from saeglm.rbridge import from_r, to_r
from saeglm.rbridge._code import BRIDGE
from saeglm.rbridge._compare import read_report

STORED = Path(__file__).parent / "stored"
_CALLS = r_session.RCode(*BRIDGE.paths, Path(__file__).with_name("calls.R"))
_COLUMNS = ["quantity", "term", "estimate", "se", "mcse", "se_mcse"]
_SAE_METHODS = {"reml": "REML", "ml": "ML", "moments": "FH"}


@dataclass(frozen=True)
class Output:
    """What R gave, laid out as the R files of `saeglm.rbridge` lay it out."""

    figures: pd.DataFrame
    call: str
    versions: dict[str, str]


@cache
def load_data(case: str) -> pd.DataFrame:
    """A case's table, from R if it is not shipped."""
    data = CASES[case].data
    return from_r(_r_data(data)) if isinstance(data, str) else data()


def read(reference: str, case: str, method: str = "") -> Output:
    """A stored output. The files of sae hold one for each `method`."""
    stored = json.loads((STORED / reference / f"{case}.json").read_text(encoding="utf-8"))
    if reference == "inla":
        return _from_inla(stored)
    if reference == "sae":
        return _from_sae(stored, method)
    return Output(_table(stored["figures"]), stored["call"], stored["versions"])


def run(reference: str, case: str) -> Output:
    """Make the call in R now."""
    (function, arguments), found = REFERENCES[reference], CASES[case]
    family = resolve_family(
        {"fay-herriot": "gaussian", "direct": "gaussian"}.get(found.family, found.family)
    )
    groupings = re.findall(r"^[^|]*\(1 \| ([^|]*)\)$", found.r_formula) or [""]
    description = found.options | {
        "formula": found.r_formula,
        "family": family.name,
        "link": family.link,
        "groupings": np.array(groupings[0].split("/")),
    }
    if reference == "jags":
        draws, thin = JAGS_LENGTHS[case]
        arguments = {"draws": draws, "thin": thin, "census": found.census and to_r(found.census())}
    data = _r_data(found.data) if isinstance(found.data, str) else to_r(load_data(case))
    answer, said = _CALLS.call(function, case=description, data=data, **arguments)
    for text in said:
        print(f"  R said: {text}")
    return Output(*read_report(answer))


def write(reference: str, case: str, output: Output) -> None:
    """Store an output, with a line for each figure."""

    def line(quantity: str, term: str, *numbers: float) -> str:
        known = [float(f"{number:.11g}") for number in numbers if not np.isnan(number)]
        return "  " + json.dumps([quantity, term, *known])

    lines = ",\n".join(line(*row) for row in output.figures[_COLUMNS].itertuples(index=False))
    head = {"versions": output.versions, "call": output.call, "columns": _COLUMNS}
    facts = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in head.items())
    path = STORED / reference / f"{case}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'{{\n{facts} "figures": [\n{lines}\n ]\n}}\n', encoding="utf-8")


def _r_data(name: str) -> Any:
    package, _, table = name.partition("::")
    r_session.need(package)
    return r_session.interface().baseenv["getExportedValue"](package, table)


def _table(rows: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(
        [[*row, *[np.nan] * (len(_COLUMNS) - len(row))] for row in rows], columns=_COLUMNS
    )


def _from_inla(stored: dict[str, Any]) -> Output:
    sds = {name.removesuffix("_"): sd for name, sd in stored["standard_deviations"].items()}
    top = "small_area" if "area" in sds else next(iter(sds))
    rows = [["coefficient", row["term"], row["mean"], row["sd"]] for row in stored["fixed"]]
    rows += [["sd", name, sd["mean"], sd["sd"]] for name, sd in sds.items()]
    rows += [[f"{top} effect", e["area"], e["mean"], e["sd"]] for e in stored["top_level_effects"]]
    return Output(_table(rows), "see stored/inla/cases.R", {"INLA": stored["version"]})


def _from_sae(stored: dict[str, Any], method: str) -> Output:
    if "fits" in stored:
        fit = stored["fits"][_SAE_METHODS[method]]
        coef, variances = zip(fit["coef"], fit["se"], strict=True), [fit["variance"]]
        areas = zip(fit["eblup"], np.sqrt(fit["mse"]), strict=True)
    else:
        coef, areas = zip(stored["coef"]), zip(stored["eblup"])
        variances = [stored["area_variance"], stored["residual_variance"]]
    blocks = {"coefficient": coef, "variance": zip(variances), "area estimate": areas}
    rows = [
        [quantity, str(number), *values]
        for quantity, block in blocks.items()
        for number, values in enumerate(block, 1)
    ]
    return Output(_table(rows), "see stored/sae/cases.R", {"sae": stored["version"]})
