"""Whom `AreaSizes` copies into an area, with what covariates, and for how many people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from saeglm import AreaSizes, sae_glmm
from saeglm.errors import DataWarning, InputError
from saeglm.population.donor_covariates import DonorCovariates
from saeglm.population.donors import Donors


@pytest.mark.parametrize("sd", [0.2, 1.0])
def test_an_area_borrows_as_a_normal_model_with_the_true_variances_would(sd):
    """1,000 districts have five wards of ten people. The wards' sd is `sd`; the districts' 0.5."""
    rng, row = np.random.default_rng(0), np.arange(50_000)
    groups, ones = np.array([row // 50, 1000 + row // 10]), np.ones(len(row))
    x = rng.normal(rng.normal(0, 0.5, 1000)[row // 50] + rng.normal(0, sd, 5000)[row // 10])
    own = np.array([[-1, 0, 0], [-1, -1, 1000]])
    mixture = Donors.of(groups, 2, ones, ones, ones).mixture(own, x, False)
    # The posterior variances of a new district's ward, a district's new ward, and a surveyed one.
    covariance = 0.25 + sd**2 * np.eye(6)
    seen = covariance[:, :5]
    posterior = covariance - seen @ np.linalg.solve(covariance[:5, :5] + np.eye(5) / 10, seen.T)
    expected = [0.25 + sd**2, posterior[5, 5], posterior[0, 0]]
    # The variances are estimated, with errors of up to 8%.
    assert_allclose(1 / mixture.concentration, expected, rtol=0.2)
    assert_allclose(np.diff(mixture.bounds)[:, 2], [0, 0, sd**2 / (sd**2 + 0.1)], rtol=0.2)


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(0)
    columns = {"z": rng.normal(size=30), "kind": np.resize(["town", "hill", "plain"], 30)}
    return pd.DataFrame({"area": range(30), "N": 5000, **columns})


@pytest.fixture(scope="module")
def survey(areas):
    rng, rows = np.random.default_rng(1), areas.loc[np.arange(24).repeat(20)].reset_index(drop=True)
    rows["x"] = rng.normal(size=len(rows))
    return rows.assign(y=rng.normal(2 * rows["z"] + rows["x"] * (1 + rows["z"])))


def quick_fit(terms, survey, **options):
    return sae_glmm(f"y ~ {terms}", survey, family="gaussian", draws=400, seed=1, **options)


@pytest.mark.parametrize(
    "terms", ["x + z + kind", "x * z + x:kind", "z + kind", "x + I(np.abs(x - z)) + kind"]
)
def test_a_donor_takes_the_covariates_of_the_area_that_it_goes_to(terms, areas, survey):
    design = quick_fit(f"{terms} | area", survey)._design
    found = DonorCovariates.of(design, areas[["z", "kind"]])
    for area in 3, 29:
        moved = design.data.iloc[design.order].assign(**areas.loc[area, ["z", "kind"]])
        rows = found.own[area] + np.tensordot(found.loading[area], found.rows, 1)
        assert_allclose(rows[:, :-1], design.encode(moved).x, atol=1e-6)


def test_unsampled_areas_have_the_mean_of_their_own_covariates(areas, survey):
    fit = quick_fit("x * z | area", survey)
    found = fit.estimate(AreaSizes(areas, units="N"))
    assert "each area's own z" in repr(found)
    table, coef, x, z = found.to_frame()[24:], fit.params, survey["x"].mean(), areas["z"][24:]
    expected = coef["Intercept"] + coef["x"] * x + (coef["z"] + coef["x:z"] * x) * z
    assert ((table["estimate"] - expected).abs() < 4 * table["se"] / np.sqrt(400)).all()
    with pytest.warns(DataWarning, match="other values of 'z'"):
        wide = fit.estimate(AreaSizes(areas.eval("z = 100 * z"), units="N")).to_frame()[24:]
    assert (wide["se"] > 3 * table["se"]).all()
    with pytest.raises(InputError, match="'z'"):
        fit.estimate(AreaSizes(areas.assign(z=areas["z"][:29]), units="N"))


def test_the_nation_keeps_the_error_of_the_surveys_mean_covariate(areas, survey):
    survey = survey.assign(y=survey["y"] / 1000 + survey["x"])
    nation = quick_fit("x | area", survey).estimate(AreaSizes(areas, units="N"), by=[]).to_frame()
    # The error is that of a mean of 24 areas, and so is known to about 15%.
    assert nation["se"].item() == pytest.approx(survey["x"].sem(), rel=0.45)


@pytest.fixture(scope="module")
def clusters():
    """Ten people of 100 or 300 are surveyed in four of each area's 12 clusters."""
    rng, cluster = np.random.default_rng(0), np.arange(40).repeat(10)
    rows = pd.DataFrame({"area": cluster // 4, "cluster": cluster, "of_cluster": 3.0})
    rows["unit"] = np.where(rows["area"] < 5, 10.0, 30.0)
    return rows.assign(y=rng.normal(5 + rng.normal(size=40)[cluster]), w=3 * rows["unit"])


TWELVE = AreaSizes(pd.DataFrame({"area": range(10), "k": 12}), groups="k")


@pytest.mark.parametrize("weights", ["w", {"cluster": "of_cluster", "unit": "unit"}])
def test_the_weights_give_the_size_of_a_subsampled_cluster(weights, clusters):
    fit = quick_fit("1 | area/cluster", clusters, survey_weights=weights)
    table = fit.estimate(TWELVE, target="total").to_frame()
    assert_allclose(table["N"], clusters.groupby("area")["w"].sum(), rtol=0.01)
    assert abs(table["estimate"].sum() - clusters["w"] @ clusters["y"]) < table["se"].sum() / 3


def test_clusters_of_unknown_size_draw_a_warning(clusters):
    for weights in None, "scaled":
        fit = quick_fit("1 | area/cluster", clusters.eval("scaled = 1e6"), survey_weights=weights)
        with pytest.warns(DataWarning, match="look like samples from larger groups.*group_size="):
            fit.estimate(TWELVE)
    fit = quick_fit("1 | area/cluster", clusters.query("area < 5"), survey_weights="w")
    with pytest.warns(DataWarning, match="not how the groups' sizes differ"):
        assert fit.estimate(TWELVE).to_frame()["N"].sum() == pytest.approx(6000)
    with pytest.raises(InputError, match="times group_size= is below"):
        fit.estimate(AreaSizes(TWELVE.data, groups="k", group_size=2))
