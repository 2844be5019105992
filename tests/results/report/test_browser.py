"""The report as a reader meets it, in Chromium."""

import json

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.select import Select

from saeglm import fay_herriot
from tests.results.report.conftest import HOSTILE


@pytest.fixture
def visit(browser):
    """Opens a file. After the test, the console must be empty and nothing else requested."""
    opened = []

    def open_file(path):
        browser.get("about:blank")
        for log in ("browser", "performance"):
            browser.get_log(log)
        opened.append(path.as_uri())
        browser.get(path.as_uri())
        return browser

    yield open_file
    assert browser.get_log("browser") == []
    events = [json.loads(each["message"])["message"] for each in browser.get_log("performance")]
    asked = [e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == opened


@pytest.fixture
def page(visit, fit, wards, shapes, tmp_path):
    fit.report(tmp_path / "report.html", wards, shapes)
    return visit(tmp_path / "report.html")


def find(page, selector):
    return page.find_elements("css selector", selector)


def column(page, number):
    script = """return [...document.querySelectorAll('.estimates tbody tr')]
        .filter(row => row.offsetParent).map(row => row.cells[arguments[0]].textContent.trim())"""
    return page.execute_script(script, number)


def point_at(page, shape):
    target = find(page, ".map [data-row]")[shape]
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", target)
    ActionChains(page, duration=0).move_to_element(target).perform()
    return find(page, "#tip")[0].text.splitlines()


def test_sorting(page, wards):
    heads, table = find(page, "thead button"), wards.to_frame()
    heads[1].click()
    assert column(page, 1) == [f"{value:.1%}" for value in sorted(table["estimate"])]
    heads[7].click()
    heads[7].click()
    assert column(page, 7) == [str(n) for n in sorted(table["n"], reverse=True)]
    assert column(page, 0)[-3:] == ["ward 4", "ward 3", "ward 5"]
    heads[0].click()
    assert column(page, 0)[3:] == [f"ward {i}" for i in range(3, 30)]
    heads[8].click()
    assert {*column(page, 8)[-3:]} == {"withheld", ""}


def test_filtering(page, wards):
    (search,) = find(page, "input")
    search.send_keys("NUBLE")
    assert column(page, 0) == [HOSTILE[2]]
    assert find(page, "output")[0].text == "Showing 1 of 30 areas"
    search.send_keys("\b" * 5)
    Select(find(page, "select")[0]).select_by_visible_text("reliable")
    expected = wards.to_frame().query("cv <= 0.166").index
    assert 0 < len(expected) < 30
    assert column(page, 0) == list(expected)


def test_pointing_shows_that_areas_figures_and_labels_stay_text(page, wards, shapes):
    find(page, "thead button")[1].click()  # The map must not depend on the table's order.
    for name in [*HOSTILE, "ward 17"]:
        row = wards.to_frame().loc[name]
        title, estimate, interval = point_at(page, shapes["ward"].tolist().index(name))
        assert title == name
        assert estimate.startswith(f"Estimate: {row['estimate']:.1%} (")
        assert interval == f"95% interval: {row['lower']:.1%} to {row['upper']:.1%}"
    assert point_at(page, 0) == ["No estimate"]
    assert {*HOSTILE} < {*column(page, 0)}
    assert (len(find(page, "script")), find(page, "img")) == (1, [])


def test_print_shows_every_row_and_no_controls(page):
    (box,) = find(page, ".scroll")
    cut_off = "return arguments[0].scrollHeight - arguments[0].clientHeight"
    assert page.execute_script(cut_off, box) > 0
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    found = page.execute_script(cut_off, box), find(page, "input")[0].is_displayed()
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert found == (0, False)


def test_3107_counties_with_ragged_borders_take_under_10_mb(visit, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    rng, count = np.random.default_rng(0), 3107
    # 1,000 points a county, wiggling at every scale down to a thousandth of its border.
    place = np.arange(count)
    side = np.linspace(0, 1, 250, endpoint=False)
    ring = np.r_[side + 0j, 1 + 1j * side, 1 - side + 1j, 1j - 1j * side]
    z = (place % 74 + 1j * (place // 74))[:, None] + ring
    for frequency in 2.0 ** np.arange(1, 9):
        z += 0.3 / frequency * (np.sin(frequency * z.imag) + 1j * np.sin(frequency * z.real))
    borders = shapely.polygons(np.stack([-125 + 0.78 * z.real, 25 + 0.57 * z.imag], axis=-1))
    names = [f"Saint Somebody County {i}, State" for i in place]
    shapes = geopandas.GeoDataFrame({"county": names}, geometry=borders, crs=4326)
    x = np.sin(place % 74 / 9) + rng.normal(0, 0.3, count)
    y = 50_000 + 8000 * x + rng.normal(0, np.hypot(3000, 4000), count)
    data = pd.DataFrame({"county": names, "x": x, "income": y, "se": 4000.0, "n": 40})
    fit = fay_herriot("income ~ x", data, area="county", se="se", sample_size="n", method="reml")
    fit.report(path := tmp_path / "counties.html", shapes=shapes)
    print(f"{path.stat().st_size / 1e6:.1f} MB")
    assert path.stat().st_size < 10e6
    page = visit(path)
    assert len(column(page, 0)) == count
    assert point_at(page, 1500)[0] == names[1500]
