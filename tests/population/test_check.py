"""`check_population`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from saeglm import AreaMoments, AreaSizes, Census
from saeglm.errors import InputError
from tests.prediction import reference as ref
from tests.prediction.reference import fitted


def test_a_sound_census():
    people, sample = ref.census(), ref.survey()
    report = fitted().check_population(people)
    assert report.matched.tolist() == list(range(1, 21))
    assert report.unsampled.tolist() == [21, 22, 23, 24]
    gap = (people["age"].mean() - sample["age"].mean()) / sample["age"].std(ddof=0)
    found = report.covariates[["survey", "population", "difference"]]
    assert_allclose(found.loc["age"], [sample["age"].mean(), people["age"].mean(), gap])
    assert found.loc["sex = m", "population"] == pytest.approx((people["sex"] == "m").mean())
    assert report.problems == []
    assert "20 matched, 4 unsampled, 0 missing" in repr(report)
    assert "standardised difference" in repr(report).splitlines()[2]


def test_every_fault_is_reported_at_once():
    people = ref.census().query("ward != 5").reset_index(drop=True)
    people["age"] += 40
    people.loc[:2, "age"] = np.nan
    people.loc[3:6, "sex"] = "x"
    people.loc[7:8, "ward"] = np.nan
    report = fitted("exposure").check_population(people.drop(columns="years"))
    assert report.absent.tolist() == [5]
    assert report.missing_columns == ["years"]
    assert report.missing_values.to_dict() == {"ward": 2, "age": 3}
    assert report.unseen_levels.to_dict() == {("sex", "x"): 4}
    assert report.covariates.query("far").index.tolist() == ["age"]
    for fact in "ward 5", "lacks: 'years'", "in 3 rows", "in 4 rows: 'x'", "far from the survey's":
        assert fact in repr(report)


def test_values_that_are_no_numbers_are_reported_and_not_raised():
    people = ref.census().astype({"age": object})
    people.loc[:1, "age"] = "n/a"
    people.loc[2, "age"] = np.inf
    report = fitted().check_population(people)
    assert report.unseen_levels.to_dict() == {("age", "n/a"): 2, ("age", np.inf): 1}
    assert report.covariates.loc["age", "population"] == pytest.approx(people["age"][3:].mean())


def test_no_match_is_a_finding():
    report = fitted().check_population(ref.census().eval("ward = ward + 100"))
    assert len(report.absent) == 20
    assert "No surveyed area" in report.problems[0]


def test_households_are_compared_when_linked():
    report = fitted().check_population(ref.census(), linked="household")
    assert len(report.matched) == fitted().ngroups["household"]
    assert len(report.matched) + len(report.unsampled) == 24 * 14


def test_other_kinds_of_population(tmp_path):
    people, fit = ref.census(), fitted()
    cells = people.groupby(["ward", "age", "sex"]).size().reset_index(name="k")
    people.to_csv(tmp_path / "census.csv", index=False)
    moments = AreaMoments.from_census(fit, tmp_path / "census.csv")
    for population in Census(cells, count="k"), tmp_path / "census.csv", moments:
        report = fit.check_population(population)
        assert report.matched.tolist() == list(range(1, 21))
        assert report.covariates.loc["age", "population"] == pytest.approx(people["age"].mean())
    lacking = AreaMoments(moments.means.drop(columns="sex[T.m]"))
    assert fit.check_population(lacking).missing_columns == ["sex[T.m]"]
    sizes = AreaSizes(pd.DataFrame({"ward": [1, 2, 99], "homes": 14}), groups="homes")
    assert "2 matched, 1 unsampled, 18 missing" in repr(fit.check_population(sizes))


def test_a_census_with_no_area_column_or_no_rows():
    with pytest.raises(InputError, match="'ward'"):
        fitted().check_population(ref.census().drop(columns="ward"))
    with pytest.raises(InputError, match="no rows"):
        fitted().check_population(ref.census()[:0])
