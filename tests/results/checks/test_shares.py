"""The check that a model gives back the survey's share below a line."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from saeglm import Census, datasets, sae_glmm
from saeglm import indicators as ind
from saeglm.errors import MisfitWarning
from saeglm.results.checks.retransformation import share_test
from tests.prediction.outcomes.households import fitted


@pytest.mark.parametrize(
    "target", [ind.HeadCount(400), ind.PovertyGap("line"), ind.HeadCount(ind.Relative()), "gini"]
)
def test_incomes_with_no_transform_are_accused(target):
    people = datasets.load_census2000().assign(line=400.0)
    survey = people.sample(1000, random_state=1)
    fit = sae_glmm("weekly_income ~ educ | state", survey, family="gaussian", method="reml")
    options = {"by": [], "target": target, "interval": "naive", "draws": 40}
    with pytest.warns(MisfitWarning, match='survey\'s distribution.*transform="ordered"'):
        found = fit.estimate(Census(people[::10], includes_sample=None), **options)
    assert "own rows below" in found.details["Misfit"]


@pytest.mark.parametrize("cut", [1.5, 3.7, 4.5])
def test_the_p_value_holds_its_level_under_the_model(cut):
    rows, rng, count = fitted(method="reml")._rows, np.random.default_rng(0), 1000
    rows = replace(rows, weight=rng.uniform(1, 4, len(rows.y)))
    p_values = np.empty(count)
    for at in range(count):
        y = rows.fixed + rows.residual_sd * rng.normal(size=len(rows.y))
        for group, variance in zip(rows.groups, rows.variances, strict=True):
            y += rng.normal(0, variance**0.5, group.max() + 1)[group]
        p_values[at] = share_test(replace(rows, y=y), np.array(cut), y < cut)[3]
    print(f"Under 5%: {np.mean(p_values < 0.05):.3f}; under 0.2%: {np.mean(p_values < 0.002):.3f}")
    for level in 0.05, 0.002:
        assert special.bdtrc((p_values < level).sum() - 1, count, level) > 0.001
    if cut > 3:  # With enough rows below it, the test is not needlessly cautious either.
        assert np.mean(p_values < 0.05) > 0.02
