"""The models with structured effects in PyMC, for nutpie. It needs no saeglm.

    python -m benchmarks.nuts CASE DRAWS

writes r_compare/stored/nuts/CASE.json, a reference for the sparse sampler, from two chains.
"""

from __future__ import annotations

import importlib.metadata
import importlib.util
import json
import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph

from benchmarks import structured
from benchmarks.isolation import ROOT, Outcome, mark_start
from benchmarks.measure import best_time

_STORED = ROOT / "r_compare" / "stored" / "nuts"


def timed(case: str, draws: int, chains: int) -> Outcome:
    """The seconds of a run, less compiling, and its parameters' draws (parameter, chain, draw)."""
    if not all(map(importlib.util.find_spec, ("nutpie", "pymc"))):
        return {"skipped": "nutpie or pymc is not installed"}
    seconds, _, found, _ = _sample(case, draws, chains)
    kept = [values for values in found.values() if values.ndim == 2]
    return {"seconds": seconds, "draws": kept, "version": importlib.metadata.version("nutpie")}


def store(case: str, draws: int) -> None:
    """Write the mean, sd and effective size of every parameter and area."""
    from arviz_stats.base import array_stats

    _, divergences, found, areas = _sample(case, draws, 2)
    result: dict[str, Any] = {"draws": 2 * draws, "divergences": divergences}
    if areas is not None:
        result["areas"] = np.asarray(areas).tolist()
    rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
    for name, values in found.items():
        mean, sd = (rounded(x).tolist() for x in (values.mean((0, 1)), values.std((0, 1))))
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1)
        result[name] = {"mean": mean, "sd": sd, "ess": int(np.min(ess))}
    (_STORED / f"{case}.json").write_text(json.dumps(result))


def _sample(case: str, draws: int, chains: int) -> tuple[float, int, dict[str, np.ndarray], Any]:
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        areas = _state(pm, case)
    kept = [v.name for v in model.free_RVs + model.deterministics if not v.name.startswith("_")]
    compiled = nutpie.compile_pymc_model(model, var_names=kept)
    options = {"tune": 600, "seed": 1, "target_accept": 0.9, "save_warmup": False}
    mark_start()
    seconds, run = best_time(
        lambda: nutpie.sample(compiled, draws=draws, chains=chains, progress_bar=False, **options),
        1,
    )
    found = {name: np.asarray(run.posterior[name]) for name in kept}
    return seconds, int(run.sample_stats["diverging"].sum()), found, areas


def _state(pm: Any, case: str) -> Any:
    """State a case's model, with saeglm's default priors. Returns the codes of its map's areas."""

    def fixed(data: pd.DataFrame, *columns: str) -> Any:
        return pm.Flat("Intercept") + sum(pm.Flat(c) * data[c].to_numpy() for c in columns)

    def shrunk(name: str) -> Any:
        share = pm.Uniform(f"_{name}")
        return pm.Deterministic(f"sd({name})", pm.math.sqrt(share / (1 - share)))

    def independent(name: str, codes: pd.Series) -> Any:
        number = pd.factorize(codes, sort=True)[0]
        return (shrunk(name) * pm.Normal(f"_e_{name}", shape=int(number.max()) + 1))[number]

    if case.endswith(("multinomial", ".csv")):  # The reference, or a survey like it
        data = pd.read_csv(case) if case.endswith(".csv") else structured.statuses()
        x = np.column_stack([np.ones(len(data)), data[["age", "sex", "native", "hindu"]]])
        ward, logits = pd.factorize(data.ward, sort=True)[0], []
        names = "Intercept", "age", "sex", "native", "hindu"
        for k, coef in {k: [pm.Flat(f"{k}: {c}") for c in names] for k in "bc"}.items():
            effect = shrunk(f"{k}: ward") * pm.Normal(f"_e_{k}", shape=int(ward.max()) + 1)
            eta = x @ pm.math.stack(coef) + pm.Deterministic(f"{k}: ward", effect)[ward]
            logits.append(eta + independent(f"{k}: household", 1000 * data.ward + data.household))
        chosen = pd.get_dummies(data.y).to_numpy(float).T[1:]
        fit = sum(pm.math.sum(y * eta) for y, eta in zip(chosen, logits, strict=True))
        pm.Potential("_y", fit - pm.math.log(1 + sum(map(pm.math.exp, logits))).sum())
        return None
    if case == "poll":
        data = structured.poll()[0]
        data = data.groupby([c for c in data if c != "y"]).y.agg(["sum", "size"]).reset_index()
        data["age:educ"] = 10 * data.age + data.educ
        eta = fixed(data, "male", "lean")
        eta += sum(independent(c, data[c]) for c in ("state", "age", "educ", "ethnic", "age:educ"))
        pm.Binomial("y", data["size"], logit_p=eta, observed=data["sum"])
        return None
    if case == "districts":
        (data, _, pairs), areas = structured.districts(), np.arange(1, 401)
        eta = _bym2(pm, "district", areas, pairs, shrunk("district"))[data.district.to_numpy() - 1]
        eta += fixed(data, "age", "sex")
        eta += independent("household", 1000 * data.district + data.household)
        pm.Bernoulli("y", logit_p=eta, observed=data.y)
        return areas
    pairs = pd.read_csv(_STORED / "sids_nb.csv")
    if case == "areas":
        data = pd.read_csv(_STORED / "areas.csv")
        effect = _bym2(pm, "county", data.county, pairs, pm.HalfFlat("sd(county)"))
        mean, seen = pm.Deterministic("mean", fixed(data, "x") + effect), data.dropna()
        pm.Normal(
            "y",
            mean[seen.index.to_numpy()],
            np.sqrt(seen.variance.to_numpy()),
            observed=seen.direct,
        )
        return data.county
    if case == "sids":
        data = pd.read_csv(ROOT / "data" / "sids.csv")
        data["nonwhite_share"] = data.nonwhite_births / data.births
    else:
        data, pairs = structured.counties()
    eta = fixed(data, "nonwhite_share" if case == "sids" else "poverty")
    eta += _bym2(pm, "county", data.county, pairs, shrunk("county"))
    rate = pm.Deterministic("rate", pm.math.exp(eta))
    pm.Poisson("y", rate * data.births.to_numpy(), observed=data.deaths)
    return data.county


def _bym2(pm: Any, name: str, areas: Any, pairs: pd.DataFrame, sd: Any) -> Any:
    """Each component is scaled and sums to zero; an island's spatial part is standard normal."""
    from pytensor import tensor

    n, (i, j) = len(areas), (pd.Index(areas).get_indexer(pairs[column]) for column in pairs)
    linked = coo_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape=(n, n)).tocsr()
    laplacian, label = csgraph.laplacian(linked).toarray(), csgraph.connected_components(linked)[1]
    field, precision = tensor.zeros(n), np.ones(n)
    for part in np.unique(label):
        at = np.flatnonzero(label == part)
        if len(at) == 1:
            values = pm.Normal(f"_u{part}", shape=1)
        else:
            inverse = np.linalg.inv(laplacian[np.ix_(at, at)] + 1 / len(at))
            precision[at] = np.exp(np.log(inverse.diagonal() - 1 / len(at)).mean())
            zero_sum = pm.distributions.transforms.ZeroSumTransform([-1])
            values = pm.Flat(f"_u{part}", shape=len(at), default_transform=zero_sum)
        field = tensor.set_subtensor(field[at], values)
    pm.Potential("_icar", -0.5 * tensor.sum(precision[i] * (field[i] - field[j]) ** 2))
    share = pm.Uniform(f"spatial_share({name})")
    mixed = tensor.sqrt(share) * field + tensor.sqrt(1 - share) * pm.Normal("_v", shape=n)
    return pm.Deterministic("effect", sd * mixed)


if __name__ == "__main__":
    store(sys.argv[1], int(sys.argv[2]))
