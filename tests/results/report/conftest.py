"""A fit to report on, and Chromium, whose absence is a failure if SAEGLM_REQUIRE_BROWSER=1."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from saeglm import Census, sae_glmm

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1100,1400"
)
HOSTILE = ["<script>", "</script><img src=x onerror=alert(1)>", '"{{ 7*7 }}" & Ñuble']


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        stop = pytest.fail if os.environ.get("SAEGLM_REQUIRE_BROWSER") == "1" else pytest.skip
        stop("needs chromium and chromedriver on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
    for flag in [*FLAGS.split(), profile, *["--no-sandbox"] * is_root]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


@pytest.fixture(scope="session")
def people():
    """Thirty wards of 400. The sample has one person in ward 3, two in ward 4 and none in 5."""
    rng, ward = np.random.default_rng(0), np.arange(12_000) // 400
    names = np.array([*HOSTILE, *(f"ward {i}" for i in range(3, 30))])
    x = rng.normal(size=len(ward))
    level = 0.5 * x + rng.normal(0, 0.5, 30)[ward]
    sizes = np.r_[60, 60, 60, 1, 2, 0, rng.integers(15, 200, 24)]
    columns = {
        "ward": names[ward],
        "x": x,
        "poor": (level + rng.logistic(size=len(x)) > 1).astype(int),
        "income": np.exp(7 + level + rng.normal(0, 0.5, len(x))),
        "sampled": np.arange(len(x)) % 400 < sizes[ward],
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def fit(people):
    return sae_glmm("poor ~ x | ward", people[people["sampled"]], seed=1)


@pytest.fixture(scope="session")
def wards(fit, people):
    return fit.estimate(Census(people, sampled="sampled"))


@pytest.fixture(scope="session")
def shapes(people):
    """Squares, in the reverse of the wards' order, after one that is no ward."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    names = ["lake", *people["ward"].unique()[::-1]]
    squares = [shapely.box(i % 8, i // 8, i % 8 + 1, i // 8 + 1) for i in range(len(names))]
    return geopandas.GeoDataFrame({"ward": names}, geometry=squares, crs=3857)
