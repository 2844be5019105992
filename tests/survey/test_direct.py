"""`SurveyDesign` and `direct` against closed forms, and on awkward input."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from saeglm.errors import DataWarning, InputError, InputTypeError
from saeglm.survey.design import SurveyDesign
from saeglm.survey.direct_estimates import direct

ROLES = {"weights": "w", "strata": "stratum", "cluster": "psu"}


@pytest.fixture
def people():
    rng = np.random.default_rng(1)
    n = 600
    return pd.DataFrame(
        {
            "stratum": rng.integers(0, 4, n),
            "psu": rng.integers(0, 5, n),
            "ward": rng.choice(["a", "b", "c"], n),
            "w": rng.uniform(1, 5, n),
            "y": rng.integers(0, 2, n),
            "income": rng.gamma(2, 100, n),
        }
    )


def table(frame, y="y", by="ward", roles=ROLES, **options):
    return direct(y, SurveyDesign(frame, **roles), by=by, **options).to_frame()


def test_simple_random_sample_has_the_textbook_figures(people):
    found = table(people.assign(N=2000), "income", None, {"fpc": "N"}).iloc[0]
    se = people["income"].sem() * np.sqrt(1 - 600 / 2000)
    assert found["estimate"] == pytest.approx(people["income"].mean())
    assert found[["se", "N", "deff", "n_eff"]].tolist() == pytest.approx([se, 2000, 0.7, 600 / 0.7])
    assert found["upper"] == pytest.approx(found["estimate"] + stats.t.ppf(0.975, 599) * se)


def test_two_stage_variance_is_unbiased_over_all_possible_samples():
    y = np.random.default_rng(2).gamma(2, size=(3, 3))
    pairs = list(itertools.combinations(range(3), 2))
    roles = {"cluster": ["psu", "unit"], "fpc": ["psus", "units"]}
    found = []
    for psus, *units in itertools.product(pairs, repeat=3):
        rows = [(i, j, y[i, j], 3, 3) for i, js in zip(psus, units, strict=True) for j in js]
        sample = pd.DataFrame(rows, columns=["psu", "unit", "y", "psus", "units"])
        found.append(table(sample, by=None, roles=roles, target="total"))
    found = pd.concat(found)
    assert found["estimate"].mean() == pytest.approx(y.sum())
    assert (found["se"] ** 2).mean() == pytest.approx(found["estimate"].var(ddof=0))


def test_domain_totals_equal_the_dense_formula(people):
    people = people[(people["ward"] != "a") | (people["psu"] < 2)]  # absent from some clusters
    weighted = pd.get_dummies(people["ward"]).mul(people["w"] * people["income"], axis=0)
    totals = weighted.groupby([people["stratum"], people["psu"]]).sum()
    variance = (5 * totals.groupby("stratum").var()).sum()
    np.testing.assert_allclose(table(people, "income", target="total")["se"] ** 2, variance)


@pytest.mark.parametrize(
    ("policy", "variance"),
    [("certainty", 20), ("remove", 20), ("adjust", 20 + (5 - 17 / 5) ** 2), ("average", 30)],
)
def test_single_cluster_policies(policy, variance):
    frame = pd.DataFrame({"s": [1, 1, 2, 2, 3], "y": [1, 3, 2, 6, 5]})
    roles = {"strata": "s", "single_cluster": policy}
    found = table(frame, by=None, roles=roles, target="total")
    assert found["se"].iloc[0] ** 2 == pytest.approx(variance)


def test_adjust_measures_from_the_mean_of_the_clusters_in_a_domains_strata():
    frame = pd.DataFrame({"s": [1, 1, 2, 2, 3], "y": [1, 3, 2, 6, 5], "ward": [1, 2, 2, 2, 1]})
    found = table(frame, roles={"strata": "s", "single_cluster": "adjust"}, target="total")
    np.testing.assert_allclose(found["se"] ** 2, [1 + (5 - 6 / 3) ** 2, 9 + 16])


def test_a_single_cluster_fails_by_default_unless_it_was_certain(people):
    people.loc[people["stratum"] == 2, "psu"] = 0
    with pytest.raises(InputError, match=r"only one cluster.*stratum '2'.*single_cluster='adjust'"):
        SurveyDesign(people, **ROLES)
    people["psus"] = np.where(people["stratum"] == 2, 1, 1e12)
    certain = table(people, roles=ROLES | {"fpc": "psus"})
    np.testing.assert_allclose(
        certain["se"], table(people, roles=ROLES | {"single_cluster": "remove"})["se"]
    )


@pytest.mark.parametrize("y", ["y", "income"])
def test_a_domain_in_one_cluster_has_no_error_and_says_so(people, y):
    people.loc[(people["stratum"] == 0) & (people["psu"] == 0), "ward"] = "lone"
    with pytest.warns(DataWarning, match=r"1 of 4 domains \('lone'\) lie in one cluster"):
        found = table(people, y)
    assert found.loc["lone", ["se", "lower", "upper"]].isna().all()
    assert found.drop("lone").notna().all().all()
    assert found.loc["lone", "estimate"] > 0


@pytest.mark.parametrize("interval", ["beta", "logit", "wald"])
def test_all_zeros_and_all_ones_get_the_exact_binomial_interval(interval):
    frame = pd.DataFrame({"ward": np.repeat([1, 2], 10), "y": np.repeat([0, 1], 10)})
    with pytest.warns(DataWarning, match="no variation"):
        found = table(frame, roles={}, interval=interval)
    edge = 1 - 0.025 ** (1 / 10)
    np.testing.assert_allclose(found[["lower", "upper"]], [[0, edge], [1 - edge, 1]])


def test_a_total_of_zero_and_a_constant_measure_have_no_zero_width_interval(people):
    people.loc[people["ward"] == "a", ["y", "income"]] = 0, 0.1
    with pytest.warns(DataWarning, match="no variation"):
        assert table(people, target="total").loc["a", "upper"] > 1
    with pytest.warns(DataWarning, match="se and the interval are missing"):
        assert np.isnan(table(people, "income").loc["a", "upper"])


def test_a_fully_enumerated_domain_is_exact(people):
    sizes = people.groupby("ward")["y"].transform("size")
    people["N"] = sizes * np.where(people["ward"] == "a", 1, 10)
    found = table(people, roles={"strata": "ward", "fpc": "N"}).loc["a"]
    assert found["se"] == 0
    assert (
        found["lower"] == found["upper"] == pytest.approx(people["y"][people["ward"] == "a"].mean())
    )


def test_population_sizes_and_fractions_are_the_same_correction(people):
    roles = ROLES | {"fpc": "c"}
    pd.testing.assert_frame_equal(
        table(people.assign(c=20), roles=roles), table(people.assign(c=0.25), roles=roles)
    )


def test_invariances(people):
    expected = table(people)
    relabelled = people.assign(psu=people["stratum"] * 10 + people["psu"])
    labelled = people.assign(y=np.where(people["y"], "Yes", "no"))
    for same in (
        people.sample(frac=1, random_state=0),
        relabelled,
        labelled,
        people.convert_dtypes(),
    ):
        np.testing.assert_allclose(table(same).astype(float), expected.astype(float))
    scaled = table(people.assign(w=people["w"] * 1e6))
    pd.testing.assert_frame_equal(scaled.assign(N=scaled["N"] / 1e6), expected)
    tiny = table(people.assign(income=people["income"] * 1e-12), "income")
    np.testing.assert_allclose(tiny["se"] * 1e12, table(people, "income")["se"])


def test_keys_are_kept_as_typed(people):
    people["ward"] = people["ward"].map({"a": "007", "b": "7", "c": "12345678901234567"})
    found = table(people, by=["ward", "stratum"])
    assert set(found.index.levels[0]) == {"007", "7", "12345678901234567"}
    assert found["n"].to_dict() == people.groupby(["ward", "stratum"]).size().to_dict()


def test_zero_weights_drop_their_rows(people):
    zeroed = people.assign(w=people["w"].where(people.index >= 50, 0))
    with pytest.warns(DataWarning, match="Dropped 50 rows"):
        pd.testing.assert_frame_equal(table(zeroed), table(people.iloc[50:]))


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning")
def test_weightless_clusters_count_as_drawn(people):
    # The last stratum is left with one cluster that has any weight.
    gone = (people["psu"] == 1) | (
        (people["stratum"] == people["stratum"].max()) & (people.psu > 0)
    )
    people = people.assign(w=people["w"].mask(gone, 0), psus=20)
    weighted = pd.get_dummies(people["ward"]).mul(people["w"] * people["income"], axis=0)
    totals = weighted.groupby([people["stratum"], people["psu"]]).sum()
    variance = (5 * totals.groupby("stratum").var()).sum() * (1 - 5 / 20)
    # Rows that were never sampled have no codes, and those without weight need no other value.
    people.loc[gone, ["income", "psus"]] = np.nan
    people = pd.concat([people, pd.DataFrame({"w": [0, 0], "stratum": [np.nan, 1]})])
    found = table(people, "income", roles=ROLES | {"fpc": "psus"}, target="total")
    np.testing.assert_allclose(found["se"] ** 2, variance)
    assert f"{len(totals)} clusters" in repr(SurveyDesign(people, **ROLES))


def test_missing_outcomes_leave_their_clusters_in_the_design(people):
    gone = (people["psu"] == 0) | (people["ward"] == "c")
    expected = table(people.assign(ward=people["ward"].mask(gone, "c"))).drop("c")
    people = people.assign(y=people["y"].mask(gone)).set_axis([0] * 600)
    with pytest.warns(DataWarning) as caught:
        found = table(people)
    assert f"('y' {gone.sum()})" in str(caught[0].message)
    assert "('c') have no known outcome" in str(caught[1].message)
    pd.testing.assert_frame_equal(found.drop("c"), expected)
    assert not found.loc["c", "sampled"]


def test_a_design_is_a_snapshot_that_pickles(people):
    design = SurveyDesign(people, **ROLES)
    expected = direct("y", design).to_frame()
    people.loc[:, "y"] = 0
    pd.testing.assert_frame_equal(
        direct("y", pickle.loads(pickle.dumps(design))).to_frame(), expected
    )


def test_cost_follows_the_pairs_that_occur():
    # A table of domains by clusters would hold 2e10 cells.
    frame = pd.DataFrame({"ward": np.arange(200_000) // 2, "y": np.arange(200_000) * 1.0})
    np.testing.assert_allclose(table(frame, roles={})["se"], np.sqrt(0.125), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        ({"w": -1.0}, {}, "negative in 600 rows"),
        ({"w": np.nan}, {}, "missing in 600 rows"),
        ({"w": np.inf}, {}, "infinite"),
        ({"w": 0}, {}, "no rows with a positive weight"),
        ({"psu": np.nan}, {}, "'psu' is missing"),
        ({"psu": 1}, {"strata": None}, "only one cluster"),
        ({}, {"strata": "strata"}, "Did you mean 'stratum'"),
        ({}, {"single_cluster": "ajust"}, "Did you mean 'adjust'"),
        ({}, {"fpc": "income"}, "varies within 4"),
        ({"c": 3}, {"fpc": "c"}, "3 against 5"),
        ({"c": 0}, {"fpc": "c"}, "population sizes"),
        ({"c": 9}, {"fpc": ["c", "w"]}, "fpc has 2 columns but cluster has 1"),
        ({"c": 9}, {"fpc": "c", "cluster": ["psu", "ward"], "weights": None}, "Pass weights="),
    ],
)
def test_bad_designs(people, change, roles, message):
    with pytest.raises(InputError, match=message):
        SurveyDesign(people.assign(**change), **ROLES | roles)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ("incme", {}, "Did you mean 'income'"),
        ("ward", {}, r"categories.*data\['ward'\] =="),
        ("typed", {}, "has the text 'n/a'"),
        ("empty", {}, "Every row has a missing value"),
        ("income", {"interval": "beta"}, "binary outcome"),
        ("y", {"target": "totals"}, "Did you mean 'total'"),
        ("y", {"alpha": 95}, "between 0 and 1"),
    ],
)
def test_bad_calls(people, y, options, message):
    people = people.assign(typed=["n/a", *people["income"][1:].astype(str)], empty=np.nan)
    with pytest.raises(InputError, match=message):
        table(people, y, **options)


def test_a_bare_frame_is_refused(people):
    with pytest.raises(InputTypeError, match="SurveyDesign"):
        direct("y", people)
