"""Adding a plain model's areas up to regions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from saeglm import fay_herriot
from saeglm.area_level import regions
from saeglm.errors import InputError
from tests.area_level.maps import Dense, sar_areas

AREAS = sar_areas(7, np.random.default_rng(2), rho=0).sample(frac=1, random_state=0)
AREAS = AREAS.assign(y=AREAS["y"] / 10, v=AREAS["v"] / 100)
MEMBERS = pd.get_dummies(AREAS["region"]).T.to_numpy(float)
SHARES = MEMBERS * AREAS["N"].to_numpy() / (MEMBERS @ AREAS["N"].to_numpy())[:, None]


def fit(**options):
    return fay_herriot("y ~ x", AREAS, vardir="v", area="area", seed=1, **options)


@pytest.mark.parametrize("method", ["reml", "ml", "moments", "prasad-rao"])
def test_the_errors_share_those_of_the_coefficients(method):
    found = fit(method=method, population_size="N")
    areas, table = found.estimate().to_frame(), found.estimate(by="region").to_frame()
    cov = Dense(AREAS, lambda at: at[0] * np.eye(len(AREAS)), found.vcomp.to_numpy()).g2
    np.fill_diagonal(cov, areas["se"] ** 2)
    assert_allclose(table["estimate"], SHARES @ areas["estimate"])
    assert_allclose(table["se"] ** 2, np.diag(SHARES @ cov @ SHARES.T))
    assert_allclose(table["upper"] - table["estimate"], 1.959964 * table["se"], rtol=1e-6)
    assert table["N"].tolist() == AREAS.groupby("region")["N"].sum().tolist()


@pytest.mark.parametrize("transform", [None, "log", "logit", "arcsine"])
@pytest.mark.parametrize("method", ["reml", "hb"])
@pytest.mark.filterwarnings("ignore::saeglm.errors.MisfitWarning")
def test_regions_agree_with_the_areas_joint_draws(method, transform, monkeypatch):
    found = fit(method=method, transform=transform)
    areas = found.estimate(seed=2)
    monkeypatch.setattr(regions, "_VALUES_AT_ONCE", 30_000)
    estimates = found.estimate(by="region", weights="N")
    table, summed = estimates.to_frame(), SHARES @ areas.draws.to_numpy().T
    assert_allclose(table["estimate"], SHARES @ areas.to_frame()["estimate"])
    # Four Monte Carlo errors of the difference between two sets of 2,000 draws.
    assert_allclose(table["se"], summed.std(axis=1), rtol=0.09)
    limits = np.quantile(summed, [0.025, 0.975], axis=1)
    assert (np.abs(table[["lower", "upper"]].T - limits) < 0.35 * table["se"]).all(axis=None)
    assert estimates.draws.shape == (summed.shape[1], 4)


def test_totals_are_summed_and_an_area_alone_keeps_its_figures():
    found = fit(target="total", transform="log")
    areas, nation = found.estimate().to_frame(), found.estimate(by=[])
    assert nation.target == "total"
    assert nation.to_frame().loc["all", "estimate"] == pytest.approx(areas["estimate"].sum())
    alone = found.estimate(by="area").to_frame().loc[areas.index]
    assert_allclose(alone[["estimate", "se"]], areas[["estimate", "se"]])


def test_weights_may_be_a_series_by_area():
    found, sizes = fit(method="gibbs"), AREAS.set_index("area")["N"].sort_index()
    first, second = (found.estimate(by="region", weights=w).to_frame() for w in ("N", sizes))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (None, {"by": "region"}, "weights=.*population_size="),
        (None, {"weights": "N"}, "by="),
        (None, {"by": "regoin", "weights": "N"}, "Did you mean 'region'"),
        (None, {"by": "region", "weights": "x"}, "negative"),
        (None, {"by": "region", "weights": "v"}, "missing"),
        (None, {"by": "region", "weights": "region"}, "all zero in 0"),
        ("total", {"by": "region", "weights": "N"}, "summed"),
    ],
)
def test_refusals(target, options, message):
    with pytest.raises(InputError, match=message):
        fit(target=target).estimate(**options)
