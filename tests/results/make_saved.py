"""Write the saved fits that every later release must open, and the values that they gave.

    python -m tests.results.make_saved

Run it once for each new format version. It refuses to touch the files of a version that has some.
"""

import json
from pathlib import Path

import numpy as np

from saeglm import SurveyDesign, fay_herriot, priors, read_table, sae_glmm
from saeglm.core.families import NegativeBinomial
from saeglm.results.saving.storage import FORMAT_VERSION
from tests.results import surveys
from tests.results.surveys import AREA_METHODS, QUICK, area_fit, estimates, fit_by, quietly, survey

SAVED = Path(__file__).with_name("saved")


def area_table(fit, folder):
    """The estimates of the folder's census, or of a Fay-Herriot fit's own areas."""
    if not hasattr(fit, "check_population"):
        return estimates(fit)
    return estimates(fit, read_table(folder / "census.csv"), linked="ward")


def figures(fit):
    """What follows from the file by arithmetic alone."""
    found = {name: getattr(fit, name).to_dict() for name in ("params", "bse", "vcomp", "ngroups")}
    found |= {f"limit {end}": limits.to_dict() for end, limits in fit.conf_int().items()}
    names = ("method", "nobs", "seed", "scale", "llf")
    return found | {"facts": {name: getattr(fit, name, None) for name in names}}


def _fits():
    data = survey(wards=10, households=4, people=4)
    for kind in QUICK:
        yield kind, fit_by(kind, data, **({"draws": 200} if kind == "griddy" else {}))
    for method in AREA_METHODS:
        yield f"fay-herriot-{method}", area_fit(method)
    row = {f"{code:03d}": [f"{code + 1:03d}"] for code in range(11)}
    formula = "y ~ age | bym2(ward)/household + (0 + age | ward)"
    yield "sparse", quietly(sae_glmm, formula, data, neighbours=row, draws=100, seed=1)
    formula = "y ~ age | student(ward)/household"
    yield "student", quietly(sae_glmm, formula, data, draws=100, seed=1)
    row = {f"{code:03d}": [f"{code + 1:03d}"] for code in range(19)}
    for method, draws in ("reml", {}), ("hb", {"draws": 400}):
        options = {"vardir": "v", "neighbours": row, "method": method, "seed": 1, **draws}
        table = surveys.area_table()
        yield f"sar-{method}", quietly(fay_herriot, "y ~ x | sar(ward)", table, **options)
    kinds = data.assign(kind=np.array(["a", "b", "c"])[data.visits.clip(0, 2)])
    options = {"family": "multinomial", "draws": 100, "seed": 1}
    yield "multinomial", quietly(sae_glmm, "kind ~ age | ward/household", kinds, **options)
    bands, options = data.assign(band=data.visits.clip(0, 3)), options | {"family": "ordinal"}
    yield "ordinal", quietly(sae_glmm, "band ~ age | ward/household", bands, **options)
    yield from dispersed_fits(data)
    data.loc[[3, 50], "age"] = np.nan
    design = SurveyDesign(data, weights="w", strata="ward", cluster="household")
    formula = "visits ~ center(age) + np.log(years) + C(sex) | ward/household"
    options = {"family": "poisson", "exposure": "years", "draws": 400, "seed": 1}
    options |= {"prior": {"ward": priors.HalfStudentT(4, 2)}, "coef_prior": priors.Normal(0, 9)}
    yield "weighted-poisson", quietly(sae_glmm, formula, design, **options)


def dispersed_fits(data):
    options = {"draws": 100, "seed": 1}
    data = data[::2].assign(k=np.random.default_rng(1).integers(3, size=len(data) // 2), n=2)
    counts = {"family": NegativeBinomial("log", 0.5), "exposure": "years"}
    for name, outcome, own in [
        ("negative-binomial", "visits", counts),
        ("beta-binomial", "k", {"family": "beta-binomial", "trials": "n"}),
        ("gamma", "years", {"family": "gamma"}),
    ]:
        yield name, quietly(sae_glmm, f"{outcome} ~ age | ward/household", data, **own, **options)


def write(name, fit, folder):
    fit.save(folder / f"{name}.saeglm")
    table = area_table(fit, folder)
    values = {"figures": figures(fit), "areas": list(table.index), **table.to_dict("list")}
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    folder = SAVED / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True)
    census = survey(wards=12, households=5, people=4, seed=5)
    census[["ward", "household", "age", "sex", "years"]].to_csv(folder / "census.csv", index=False)
    for name, fit in _fits():
        write(name, fit, folder)


if __name__ == "__main__":
    main()
