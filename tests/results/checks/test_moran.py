"""Moran's I of the areas' effects."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saeglm import fay_herriot
from saeglm.errors import InputError
from tests.results.mapped import adjacency, fit_to, fitted, lattice, survey


def by_definition(effects):
    links = adjacency(6)[np.ix_(effects.index, effects.index)]
    weights, z = links / links.sum(axis=1, keepdims=True), (effects - effects.mean()).to_numpy()
    return len(z) / weights.sum() * (weights * np.outer(z, z)).sum() / (z @ z)


def area_fit(data, method="reml"):
    table = data.groupby("area").agg(y=("y", "mean"), x=("x", "mean"), n=("y", "size"))
    table = table.assign(v=1 / table.n).reset_index()[::-1]
    return fay_herriot("y ~ x", table, vardir="v", area="area", method=method, seed=1)


@pytest.mark.parametrize("method", ["ml", "inna", "areas"])
def test_it_is_that_of_the_random_effects(method):
    data = survey(1, others=0, share=1)
    fit = area_fit(data) if method == "areas" else fit_to(data, "y ~ x | area", method=method)
    found = fit.spatial_autocorrelation(lattice(6))
    assert found["I"] == pytest.approx(by_definition(fit.random_effects["area"].estimate))
    assert found["areas"] == 34
    square = fit.spatial_autocorrelation(pd.DataFrame(adjacency(6)))
    pd.testing.assert_series_equal(found, square)


def test_a_map_in_the_model_or_a_zero_variance_makes_no_pattern():
    data = survey(0, others=0, sd=0)
    data["y"] -= 0.9 * data.groupby("area").y.transform("mean")
    singular = fit_to(data, "y ~ 1 | area")
    assert singular.is_singular
    totals = (data.y - data.y.mean()).groupby(data.area).sum()
    assert singular.spatial_autocorrelation(lattice(6))["I"] == pytest.approx(by_definition(totals))

    data = survey(0, others=0, share=0)
    fit = fit_to(data, "y ~ 1 | icar(area)")
    means = data.groupby("area").y.agg(["mean", "size"])
    weight = 1 / (fit.vcomp["area"] + fit.scale / means["size"])
    unsmoothed = weight * (means["mean"] - np.average(means["mean"], weights=weight))
    assert fit.spatial_autocorrelation(lattice(6))["I"] == pytest.approx(by_definition(unsmoothed))


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
def test_what_it_refuses():
    with pytest.raises(InputError, match=r"first term, rw1\(year\), has none"):
        fit_to(survey(0), "y ~ x | rw1(year) + area").spatial_autocorrelation(lattice(6))
    with pytest.raises(InputError, match="match no pair of the map"):
        fitted("ml").spatial_autocorrelation(lattice(6) + 100)
    with pytest.raises(InputError, match="have a sampled neighbour"):
        fitted("ml").spatial_autocorrelation({area: [area + 100] for area in range(36)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("areas", {}), ("gaussian", {"sd": 0.2}), ("poisson", {"level": -3})],
)
def test_level_and_power(kind, settings):
    """On a map of 100 areas, whose samples are very unequal, with a covariate that has a trend."""
    warnings.simplefilter("ignore")

    def test(seed, share):
        family = kind.replace("areas", "gaussian")
        data = survey(seed, family, side=10, share=share, others=0, **settings)
        fit = area_fit(data) if kind == "areas" else fit_to(data, "y ~ x | area", family)
        return fit.spatial_autocorrelation(lattice(10))

    null = pd.DataFrame([test(seed, 0) for seed in range(200)])
    power = np.mean([test(seed, 0.9)["p_value"] <= 0.05 for seed in range(40)])
    level, gap = (null.p_value <= 0.05).mean(), null["I"] - null["expected"]
    print(f"\n{kind}: level {level:.1%}, power {power:.0%}, I less expected {gap.mean():.4f}")
    assert level < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(null))
    assert abs(gap.mean()) < 3 * gap.sem()
    assert power > (0.5 if kind == "areas" else level)
