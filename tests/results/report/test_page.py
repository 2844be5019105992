"""What a report says, and what it keeps to itself."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, SurveyDesign, direct, fay_herriot, indicators, sae_glmm
from saeglm.errors import InputError, InputTypeError, MisfitWarning
from saeglm.results.report.outlines import outlines


@pytest.fixture
def write(tmp_path):
    def written(fit, *arguments, **options):
        fit.report(tmp_path / "report.html", *arguments, **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return written


def words(page, section):
    part = re.search(f'<section id="{section}".*?</section>', page, re.DOTALL)[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", part)).split())


def rows(page):
    """The first table's cells, by area."""
    lines = page.partition("<tbody>")[2].partition("</tbody>")[0].split("<tr><th>")[1:]
    cells = [html.unescape(line).strip().split("<td>") for line in lines]
    return {name: rest for name, *rest in cells}


def test_the_verdict_counts_what_the_published_table_flags(write, fit, wards):
    cv = wards.to_frame()["cv"]
    page = write(fit, wards, cv_thresholds=(0.15, 0.3))
    assert (
        f"Share: poor, by ward: {(cv <= 0.15).sum()} of 30 areas are fit to publish; "
        f"{cv.between(0.15, 0.3).sum()} only with caution; {(cv > 0.3).sum()} too imprecise. "
        "All 6 checks that were run passed."
    ) in words(page, "verdict")
    assert "from x. It also has an effect for each ward (29)." in words(page, "model")
    assert "Chen and Nandram (2023)" in words(page, "methods")
    assert "Fay" not in words(page, "methods")


def test_without_estimates_it_says_whom_the_figures_describe(write, fit):
    assert "describe the sampled people only" in words(write(fit), "verdict")


def test_no_respondents_value_can_be_read(write, people):
    survey = people[people["sampled"]]
    fit = sae_glmm("np.log(income) ~ x | ward", survey, family="gaussian", seed=1)
    tiny = people[people["sampled"] | (people["ward"] != "ward 3")]  # Its respondent is all of it.
    targets = ["mean", indicators.Quantile(0.5), indicators.HeadCount(900)]
    tables = fit.estimate(Census(tiny, sampled="sampled"), target=targets, draws=200)
    means = survey.groupby("ward")["income"].mean().map("{:,.0f}".format)
    shown, everything = rows(page := write(fit, tables)), rows(write(fit, tables, min_count=0))
    assert everything["ward 3"][0] == everything["ward 3"][-1] == means["ward 3"]
    assert shown["ward 3"] == ["", "", "", "", "", "withheld", "1", "withheld"]
    assert (shown["ward 4"][-1], everything["ward 4"][-1]) == ("withheld", means["ward 4"])
    assert shown["ward 9"][-1] == means["ward 9"]
    assert page.count("<button>Direct estimate") == 2  # None for the median.
    assert "Poverty rate (income below 900), by ward" in words(page, "verdict")


def test_a_misfit_heads_the_report_without_quoting_a_respondent(write, people):
    survey = people[people["sampled"]].copy()
    survey.loc[0, "income"] = 987_654_321
    fit = sae_glmm("income ~ x | ward", survey, family="gaussian", transform="ordered", seed=1)
    with pytest.warns(MisfitWarning, match="987,654,321"):
        table = fit.estimate(target=indicators.HeadCount(900), draws=100)
    page = write(fit, table)
    assert "raised a doubt: agreement with the survey" in words(page, "verdict")
    assert "fit to publish;" not in words(page, "verdict")
    assert "The largest income is many times the next." in words(page, "checks")
    assert "987,654" not in page


def test_each_category_has_its_table_and_unrun_checks_do_not_pass(write, people, shapes):
    work = np.where(people["poor"], "<b>", np.where(people["income"] > 1500, "own", "paid"))
    survey = people.assign(work=work)[people["sampled"]]
    fit = sae_glmm("work ~ x | ward", survey, family="multinomial", method="ml", seed=1)
    page = write(fit, fit.estimate(Census(people, sampled="sampled"), draws=100), shapes)
    assert re.findall("<h2>(Share.*)</h2>", page) == [
        f"Share: work = {label}" for label in ("&lt;b&gt;", "own", "paid")
    ]
    assert "Agreement with the survey not run" in words(page, "checks")


def test_fay_herriot_with_a_file_of_shapes(write, people, shapes, tmp_path):
    survey = people[people["sampled"] & ~people["ward"].isin(["ward 3", "ward 4"])]
    own = direct("poor", SurveyDesign(survey.assign(w=5), weights="w"), by="ward")
    means = people.groupby("ward")[["x"]].mean().reset_index()
    fit = fay_herriot("estimate ~ x", own, covariates=means, transform="arcsine", method="reml")
    shapes.rename(columns={"ward": "NAME"}).to_file(tmp_path / "wards.shp")
    page = write(fit, shapes=tmp_path / "wards.shp", on="NAME")
    assert "<h1>Share: poor</h1>" in page
    assert rows(page)["ward 9"][0] == f"{fit.estimate().to_frame().estimate['ward 9']:.1%}"
    assert "Fay and Herriot (1979)" in words(page, "methods")
    assert "Simulated surveys not run" in words(page, "checks")
    assert page.count('fill="url(#none)"') == 2  # The lake, on both maps.


def test_an_outlying_area_is_named_and_unknown_samples_are_withheld(write):
    y = np.r_[9, np.random.default_rng(0).normal(size=39)]
    fit = fay_herriot(
        "y ~ 1", pd.DataFrame({"a": range(100, 140), "y": y, "s": 0.7}), area="a", se="s"
    )
    with pytest.warns(MisfitWarning):
        page = write(fit)
    assert "Outlying areas flagged 1 of 40: 100." in words(page, "checks")
    assert "40 direct estimates are withheld" in page


def test_a_key_that_the_shapes_lack_gives_a_map_for_each_value(write, fit, people, shapes):
    census = Census(people.assign(year=2020 + people.index % 2, k=20), count="k")
    table = fit.estimate(census, by=["ward", "year"], draws=50)
    page = write(fit, table, shapes)
    assert re.findall("<h2>Share: poor(.*)</h2>", page) == [", year 2020", ", year 2021"]


def test_outlines_keep_holes_and_cross_the_date_line():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    ring = shapely.box(176, -1, 180, 1).difference(shapely.box(177, -0.5, 178, 0.5))
    found = outlines(geopandas.GeoSeries([ring, None, shapely.box(-180, 0, -176, 1)], crs=4326))
    assert (found["width"], found["height"]) == (2400, 600)
    assert [path.count("z") for path in found["paths"]] == [2, 0, 1]
    assert found["paths"][2] == "M2400 300l0-300-1200 0 0 300 1200 0z"


def test_what_cannot_be_reported_is_refused(write, fit, wards, people, shapes, tmp_path):
    other = sae_glmm("poor ~ 1 | ward", people[people["sampled"]], seed=1)
    with pytest.raises(InputError, match="not made by this fit"):
        write(other, wards)
    with pytest.raises(InputTypeError, match="not a DataFrame"):
        write(fit, wards.to_frame())
    with pytest.raises(InputError, match="must be polygons"):
        write(fit, wards, shapes.set_geometry(shapes.centroid))
    with pytest.raises(InputError, match="on="):
        write(fit, wards, shapes.rename(columns={"ward": "NAME"}))
    with pytest.raises(InputError, match=r"must end in \.html"):
        fit.report(tmp_path / "survey.csv", wards)
    assert list(tmp_path.iterdir()) == []
