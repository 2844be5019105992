"""An indicator that the package has never heard of gets its estimates by the protocol alone."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from saeglm import AreaSizes, Census, sae_glmm
from saeglm.core.indicators import DomainDraws
from saeglm.errors import InputError
from saeglm.population import sources
from tests.results.surveys import survey

LINE = 0.5


class ShareBelow:
    """The share of people whose normal outcome is below a line."""

    key, needs, tables = "share", "people", 2

    def __init__(self, line):
        self.line = line

    def add(self, tables, predictor):
        for people in predictor.people():
            chance = ndtr((self.line - people.eta) / people.sd)
            np.add.at(tables[0], people.domain, people.count * chance)
            np.add.at(tables[1], people.domain, people.count * chance * (1 - chance))

    def finish(self, tables, domains):
        seen, size = domains.observed(lambda y: y < self.line), domains.size
        mean, drawn = (tables[0] + seen) / size, domains.draw(*tables, "successes")
        return DomainDraws(mean, tables[1] / size**2, (drawn + seen) / size, mean.mean(axis=1))


@cache
def case():
    """A fit, and its census: half of each surveyed household, and two wards with no sample."""
    people = survey(wards=14, households=6, people=8)
    people["seen"] = (people.index % 8 < 4) & (people.ward < "012")
    formula = "income ~ age | ward/household"
    return sae_glmm(formula, people[people.seen], family="gaussian", draws=400, seed=1), people


def shares(data):
    return case()[0].estimate(Census(data, sampled="seen"), target=ShareBelow(LINE)).to_frame()


def test_it_agrees_with_simulating_every_person():
    (fit, people), rng = case(), np.random.default_rng(0)
    draws, found = fit.posterior, shares(case()[1])
    home = people.groupby(["ward", "household"]).ngroup().to_numpy()
    ward_sd, home_sd, sd = draws.iloc[:, 2:].to_numpy().T
    # The surveyed households' effects, which include their wards', and then new ones.
    new = ward_sd * rng.normal(size=(2, 400)).repeat(6, 0) + home_sd * rng.normal(size=(12, 400))
    effect = np.vstack([fit._draws().effects(0, 12 + np.arange(72)), new])[home]
    eta = draws["Intercept"].to_numpy() + np.outer(people.age, draws["age"]) + effect
    income = np.where(people[["seen"]], people[["income"]], rng.normal(eta, sd))
    expected = pd.DataFrame(income < LINE).groupby(people.ward).mean()
    # Four standard errors of the difference between two means, or two sds, of 400 draws.
    se = expected.std(axis=1)
    assert (abs(found["estimate"] - expected.mean(axis=1)) < 4 * se * np.sqrt(2 / 400)).all()
    np.testing.assert_allclose(found["se"], se, rtol=4 / np.sqrt(400))


def test_a_streamed_file_and_dask_give_the_frames_estimates(tmp_path, monkeypatch):
    shuffled = case()[1].sample(frac=1, random_state=0)
    expected = shares(case()[1])
    monkeypatch.setattr(sources, "CHUNK_ROWS", 150)
    shuffled.to_csv(tmp_path / "census.csv", index=False)
    for data in tmp_path / "census.csv", dd.from_pandas(shuffled, npartitions=5):
        pd.testing.assert_frame_equal(shares(data), expected, rtol=1e-9, check_index_type=False)


def test_a_table_of_areas_is_refused():
    fit, people = case()
    sizes = AreaSizes(people.groupby("ward").agg(N=("y", "size")), units="N")
    with pytest.raises(InputError, match=r"'share' depends on each person's covariates.*Census"):
        fit.estimate(sizes, target=ShareBelow(LINE))
