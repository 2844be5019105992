"""The figures hold the numbers they were given, on the right labels."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

from saeglm import AreaEstimates, plots
from saeglm.errors import DataWarning, InputError, InputTypeError

HOSTILE = r"$\notacommand{1$ <b>"  # Read as mathematics, it fails to draw.


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def areas(count, seed=0):
    rng = np.random.default_rng(seed)
    estimate, n = rng.uniform(0.2, 0.8, count), rng.integers(0, 4, count) ** 3
    n[:2] = 0, 8
    se = 0.1 / np.sqrt(1 + n)
    direct_se = np.where(n > 0, 0.3 / np.sqrt(1 + n), np.nan)
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - 2 * se,
        "upper": estimate + 2 * se,
        "cv": se / estimate,
        "n": n,
        "sampled": n > 0,
        "direct": rng.normal(estimate, direct_se),
        "direct_se": direct_se,
    }
    return pd.DataFrame(columns, pd.Index([f"w{i}" for i in range(count)], name="ward"))


def posterior(name="sd(ward)"):
    index = pd.MultiIndex.from_product([range(2), range(2000)], names=["chain", "draw"])
    return pd.DataFrame({name: np.abs(np.random.default_rng(0).normal(size=4000))}, index)


def points(ax, label):
    (marks,) = [c for c in ax.collections if c.get_label() == label]
    return np.asarray(marks.get_offsets())


def test_importing_loads_no_matplotlib():
    code = "import sys, saeglm.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_few_areas_are_named_beside_their_own_intervals():
    frame = areas(12)
    ax = plots.estimates(frame, direct=True)
    name_at = {t.get_position()[1]: t.get_text() for t in ax.get_yticklabels()}
    assert list(name_at.values()) == list(frame["estimate"].sort_values().index)
    bars = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    assert len(bars) == 12
    for (lower, place), (upper, _) in bars:
        assert [lower, upper] == list(frame.loc[name_at[place], ["lower", "upper"]])
    assert ax.collections[1].get_label() == "Not sampled"
    unsampled = {name_at[bar[0, 1]] for bar in ax.collections[1].get_segments()}
    assert unsampled == set(frame.index[~frame["sampled"]])


def test_thousands_of_areas_are_all_drawn_by_rank():
    frame = areas(3000)
    ax = plots.estimates(frame)
    np.testing.assert_array_equal(ax.collections[2].get_offsets()[:, 1], np.sort(frame["estimate"]))
    assert len(ax.get_xticks()) < 15


def test_against_direct_draws_the_regression_of_direct_on_model():
    frame = areas(50)
    x, y = plots.against_direct(frame).lines[-1].get_data()
    known = frame.dropna()
    line = stats.linregress(known["estimate"], known["direct"])
    np.testing.assert_allclose(y, line.intercept + line.slope * x)


def test_a_huge_cv_does_not_flatten_the_others():
    frame = areas(20)
    frame.loc["w1", "direct"] = 1e-4
    ax = plots.cv_by_sample_size(frame, limit=0.2)
    np.testing.assert_array_equal(points(ax, "Model"), frame[["n", "cv"]])
    assert [8, 1] in ax.collections[1].get_offsets().tolist()
    assert ax.get_ylim()[1] < 1.1


def test_agreement_pairs_by_area_not_by_row():
    frame = areas(30)
    ax = plots.agreement(frame, frame[::-1], column="se")
    np.testing.assert_array_equal(*np.asarray(ax.collections[0].get_offsets()).T)
    assert ax.get_xlim() == ax.get_ylim()
    with pytest.warns(DataWarning, match="3 areas"):
        plots.agreement(frame, frame[3:])
    with pytest.raises(InputError, match="share no area"):
        plots.agreement(frame[:5], frame[5:])


def test_coverage_orders_areas_by_truth():
    part = pd.DataFrame({"truth": [0.6, 0.2, 0.4], "coverage": [0.9, 0.5, 0.7]}, list("abc"))
    ax = plots.coverage(pd.concat({"one": part, "two": part[::-1]}, names=["estimator", "ward"]))
    assert [t.get_text() for t in ax.get_xticklabels()] == list("bca")
    for name in ("one", "two"):
        drawn = points(ax, name)
        assert list(drawn[drawn[:, 0].argsort(), 1]) == [0.5, 0.7, 0.9]


def test_trace_has_a_line_a_chain():
    draws = posterior()
    lines = plots.trace(draws, "sd(ward)").lines
    np.testing.assert_array_equal(np.concatenate([a.get_ydata() for a in lines]), draws["sd(ward)"])
    assert len(lines) == 2


def test_density_of_a_standard_deviation_keeps_its_mass_above_zero():
    x, y = plots.density(posterior(), "sd(ward)").lines[0].get_data()
    assert x[0] == 0
    assert np.trapezoid(y, x) == pytest.approx(1, abs=1e-3)
    assert y[0] == pytest.approx(stats.halfnorm.pdf(0), rel=0.15)  # Unfolded, it would be half.


def test_normal_plot_names_the_stray_group():
    effects = areas(40)[["estimate", "se"]] - [0.5, 0]
    effects.loc["w7", "estimate"] = -3
    assert [t.get_text() for t in plots.normal_plot(effects, extremes=1).texts] == ["w7"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda f, ax: plots.estimates(f, ax),
        lambda f, ax: plots.agreement(f, f, ax, names=(HOSTILE, HOSTILE)),
        lambda f, ax: plots.coverage(f.assign(coverage=0.9), ax),
        lambda f, ax: plots.normal_plot(f, ax, extremes=4),
        lambda f, ax: plots.trace(posterior(HOSTILE), HOSTILE, ax),
        lambda f, ax: plots.density(posterior(HOSTILE), HOSTILE, ax, label=HOSTILE),
    ],
)
def test_labels_stay_text_on_the_callers_axes(draw):
    frame = areas(4).rename(index={"w1": HOSTILE}).rename_axis(HOSTILE)
    figure, ax = pyplot.subplots()
    assert draw(frame, ax) is ax
    figure.canvas.draw()
    assert pyplot.get_fignums() == [figure.number]


def test_bad_tables_are_refused():
    with pytest.raises(InputError, match="needs a column 'lower'"):
        plots.estimates(areas(3).drop(columns="lower"))
    with pytest.raises(InputError, match=r"Did you mean 'sd\(ward\)'"):
        plots.trace(posterior(), "sd(wards)")
    with pytest.raises(InputError, match="no rows"):
        plots.estimates(areas(3)[:0])
    with pytest.raises(InputTypeError, match="list"):
        plots.estimates([1, 2])


@pytest.fixture
def shapes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
    return geopandas.GeoDataFrame({"code": ["w2", "w0", "elsewhere", "w1"]}, geometry=squares)


def test_map_colours_each_shape_by_its_own_area(shapes):
    frame = areas(3)
    panels = plots.area_map(frame, shapes, on="code")
    for panel, column in zip(panels, ["estimate", "se"], strict=True):
        known, hatched = panel.collections
        np.testing.assert_array_equal(known.get_array(), frame.loc[["w2", "w0", "w1"], column])
        assert hatched.get_paths()[0].get_extents().x0 == 2


def test_map_joins_on_several_keys(shapes):
    frame = pd.concat({1: areas(2), 2: areas(2, seed=1)}, names=["district"])
    shapes = shapes.assign(district=[2, 2, 1, 1], ward=["w1", "w0"] * 2)
    ax = plots.area_map(frame, shapes, columns="cv")
    np.testing.assert_array_equal(ax.collections[0].get_array(), frame["cv"][::-1])


def test_map_says_what_it_cannot_draw(shapes):
    with pytest.warns(DataWarning, match="'w3', 'w4'"):
        plots.area_map(areas(5), shapes, on="code")
    with pytest.raises(InputError, match="No area code"):
        plots.area_map(areas(3).rename(index=str.upper), shapes, on="code")
    with pytest.raises(InputError, match="no column 'ward'"):
        plots.area_map(areas(3), shapes)
    with pytest.raises(InputError, match="takes 2 Axes"):
        plots.area_map(areas(3), shapes, on="code", ax=pyplot.gca())


def test_map_in_classes_has_a_legend_that_tells_small_rates_apart(shapes):
    pytest.importorskip("mapclassify")
    frame = areas(3).assign(estimate=[0.001, 0.002, 0.004])
    options = {"scheme": "equal_interval", "k": 3, "legend_kwds": {"title": "Rate"}}
    legend = plots.area_map(frame, shapes, on="code", columns="estimate", **options).get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels == ["0.0010 to 0.0020", "0.0020 to 0.0030", "0.0030 to 0.0040", "No estimate"]
    assert legend.get_title().get_text() == "Rate"


@pytest.fixture
def row_of_shapes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(i, 0, i + 1, 1) for i in range(30)]
    return geopandas.GeoDataFrame({"ward": areas(30).index}, geometry=squares)


def shares(frame):
    return AreaEstimates(frame, details={"Outcome": HOSTILE}, bounds=(0, 1))


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_direct_and_model_shares_have_one_scale_in_percent(row_of_shapes):
    frame = areas(30)
    own, model = plots.area_map(shares(frame), row_of_shapes, columns=["direct", "estimate"])
    own.figure.canvas.draw()
    both = frame[["direct", "estimate"]]
    assert own.collections[0].get_clim() == (both.min().min(), both.max().max())
    assert model.collections[0].get_clim() == own.collections[0].get_clim()
    assert own.get_title().replace("\\$", "$") == f"Share: {HOSTILE}\nDirect estimate"
    first_bar, second_bar = own.figure.axes[2:]
    assert "50%" in [label.get_text() for label in second_bar.get_xticklabels()]
    assert (texts(first_bar.get_legend()), second_bar.get_legend()) == (["No estimate"], None)


def test_one_outlier_does_not_flatten_a_map(row_of_shapes):
    frame = areas(30)
    frame.loc["w3", "estimate"] = 40
    rest = frame["estimate"].drop("w3")
    ax = plots.area_map(frame, row_of_shapes, columns="estimate")
    assert ax.collections[0].get_clim() == (rest.min(), rest.max())
    assert len(ax.figure.axes[1].patches) == 1  # The colour bar's arrow
    ax = plots.area_map(frame, row_of_shapes, columns="estimate", vmax=40)
    assert ax.collections[0].get_clim() == (rest.min(), 40)
    assert len(ax.figure.axes[1].patches) == 0


def test_classes_are_shared_and_have_their_legends_colours(row_of_shapes):
    pytest.importorskip("mapclassify")
    frame = areas(30).assign(estimate=[0.1, 0.2, 0.3] * 10, direct=[0, 0.21, 0.6] * 10)
    options = {"columns": ["estimate", "direct"], "scheme": "equal_interval", "k": 2}
    panels = shares(frame).plot_map(row_of_shapes, **options)
    for ax, classes in zip(panels, ([0, 0, 0], [0, 0, 1]), strict=True):
        ax.figure.canvas.draw()
        assert texts(ax.get_legend()) == ["0% to 30%", "30% to 60%"]
        key = [ax.get_legend().legend_handles[k].get_facecolor() for k in classes]
        np.testing.assert_allclose(ax.collections[0].get_facecolor()[:3], key)


def test_reliability_and_exceedance_can_be_mapped(row_of_shapes):
    frame = areas(30)
    options = {"threshold": 0.5, "cv_thresholds": (0.05, 0.15)}
    flags, chance = shares(frame).plot_map(
        row_of_shapes, columns=["reliability", "exceedance"], **options
    )
    assert texts(flags.get_legend()) == ["Reliable", "Caution", "Unreliable"]
    assert list(flags.collections[0].get_array()) == list(np.digitize(frame["cv"], [0.05, 0.15]))
    exact = stats.norm.sf(0.5, frame["estimate"], frame["se"])
    np.testing.assert_allclose(chance.collections[0].get_array(), exact, atol=1 / 2000)
    assert chance.collections[0].get_clim() == (0, 1)
    assert chance.get_title().endswith("Probability of a value above 50%")
    with pytest.raises(InputError, match="threshold="):
        shares(frame).plot_map(row_of_shapes, columns="exceedance")
