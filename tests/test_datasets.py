"""The bundled data against their published figures, and the generator against its recipe."""

from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from saeglm import datasets, sae_glmm
from saeglm.errors import InputError

FOLDER = Path(__file__).parents[1] / "data"
LOADERS = [name for name in datasets.__all__ if name.startswith("load_")]


@pytest.mark.parametrize("name", LOADERS)
def test_every_column_is_documented(name):
    load = getattr(datasets, name)
    columns = [column.removesuffix("_1979") for column in load().columns]
    assert [column for column in columns if f"``{column}``" not in load.__doc__] == []


def test_every_file_has_its_source_and_licence():
    credits = (FOLDER / "README.md").read_text()
    files = [path.name for path in FOLDER.iterdir() if path.suffix in (".csv", ".gz", ".geojson")]
    assert len(files) == len(LOADERS)
    for name in files:
        (line,) = (line for line in credits.splitlines() if f"`{name}`" in line)
        assert "MIT" in line or "CC0" in line


def test_census2000():
    workers = datasets.load_census2000()
    assert (len(workers), workers.state.nunique()) == (29_501, 51)
    assert workers.groupby(["state", "puma"]).ngroups == 2024
    is_low = workers.weekly_income < workers.weekly_income.median() * 2 / 3
    assert (workers.low_pay == is_low).all()
    assert not workers.isna().any().any()


def test_nhanes2():
    people = datasets.load_nhanes2()
    assert len(people) == 10_337
    assert people.groupby("stratid").psuid.nunique().tolist() == [2] * 31


def test_the_county_tables_agree():
    segments, counties = datasets.load_county_crop(), datasets.load_county_crop_means()
    assert (len(segments), len(counties)) == (37, 12)
    assert segments.groupby("county_id").size().tolist() == counties.samp_segments.tolist()


def test_sids():
    counties = datasets.load_sids()
    assert (len(counties), counties.deaths.sum(), counties.births.sum()) == (100, 667, 329_962)
    assert datasets.load_sids_shapes().county.tolist() == counties.county.tolist()


def test_the_synthetic_survey_is_the_flagged_part_of_its_census():
    survey, census = datasets.make_nepal_like(20, 15, 30, 4, seed=2)
    assert_frame_equal(survey, census[census.pop("sampled")].reset_index(drop=True))
    assert survey.groupby("ward").household.nunique().tolist() == [4] * 15
    assert census.groupby("ward").household.max().tolist() == [30] * 20
    assert_frame_equal(survey, datasets.make_nepal_like(20, 15, 30, 4, seed=2)[0])
    with pytest.raises(InputError, match="sampled_wards must be a whole number from 1 to"):
        datasets.make_nepal_like(wards=20)


def test_the_synthetic_outcome_follows_the_stated_model():
    survey, _ = datasets.make_nepal_like(households=12)
    formula = "y ~ I(age - 25) + sex + native + hindu | ward/household"
    fit = sae_glmm(formula, survey, method="ml")
    assert (abs(fit.params - [0.6, -0.025, 0.3, -0.2, 0.1]) < 3 * fit.bse).all()
    # Each sd has a standard error of about 0.06.
    np.testing.assert_allclose(np.sqrt(fit.vcomp), [0.6, 1.0], atol=0.18)
