"""Replicates, calibration and indicators against the stored answers of R's survey and laeken."""

import json

import numpy as np
import pandas as pd
import pytest

from saeglm import SurveyDesign, direct
from tests.survey.references import DESIGNS, INDICATORS, STORE, given, people, stratified

STORED = json.loads(STORE.read_text())


def tables(design):
    """The estimates that `figures` makes in R."""
    return [
        direct("pay", design, by="ward"),
        direct("highbp", design, by="race", target="total"),
        direct("pay", design, by="ward", denominator="members"),
    ]


def figures(design):
    return np.concatenate([t.to_frame()[c] for t in tables(design) for c in ("estimate", "se")])


@pytest.mark.parametrize("name", DESIGNS)
def test_estimates_and_errors_equal_surveys(name):
    np.testing.assert_allclose(figures(DESIGNS[name][0]()), STORED[name], rtol=1e-8)


def test_indicators_equal_laekens():
    found = direct("pay", stratified(), by="ward", target=INDICATORS).to_frame()
    np.testing.assert_allclose(found["estimate"], STORED["laeken"], rtol=1e-10)


def test_only_a_quantile_between_two_people_differs_from_laekens():
    found = direct("pay", SurveyDesign(people()), by="ward", target=INDICATORS).to_frame()
    expected = pd.Series(STORED["laeken, equal weights"], found.index)
    pay = people().query("ward == 4")["pay"]
    assert expected["median", 4] == pay.quantile(0.5, "higher") > pay.median()
    expected["median", 4] = pay.median()
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-10)


def test_replicate_errors_equal_those_of_laeken_in_each_replicate():
    found = direct("pay", given(), by="ward", target=INDICATORS).to_frame()["se"]
    is_replicated = found.index.isin(["head_count", "gini", "quintile_share"], level=0)
    expected = np.array(STORED["laeken, replicates"])
    np.testing.assert_allclose(found[is_replicated], expected[is_replicated], rtol=1e-8)
