"""A large survey's short cuts, against the same fit without them."""

import numpy as np
import pytest
from scipy import stats

from saeglm import sae_glmm
from saeglm.engines.nested import likelihood, proposal
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.engines.nested.subsample import sample_of_areas
from saeglm.errors import ModelError
from saeglm.formula.build import build_design
from tests.engines.nested import dense
from tests.engines.nested.surveys import households


def separated_in_the_sample():
    """A category with events only in the areas that the sample leaves out."""
    data, terms = households(600, homes=2)
    data = data.assign(kind=data.index % 10 == 0)
    problem = build_design(f"y ~ {terms} + kind | ward/home", data).problem
    area = problem.tree.row_groups[0]
    taken = np.unique(area[np.isin(problem.x[:, 1], sample_of_areas(problem).x[:, 1])])
    return data.assign(y=data.y * ~(data.kind & data.ward.isin(taken))), f"{terms} + kind"


def one_vast_area():
    data, terms = households(900, homes=2)
    return data.assign(ward=data.ward.clip(upper=700)), terms


CASES = {
    "ordinary": (lambda: households(400, homes=4), "y", "binomial"),
    "gaussian": (lambda: households(400, homes=3), "amount", "gaussian"),
    "rare outcome": (lambda: households(400, homes=3, level=-3, sd=(1, 1)), "y", "binomial"),
    "many coefficients": (lambda: households(400, homes=3, columns=10), "y", "binomial"),
    "separated in the sample": (separated_in_the_sample, "y", "binomial"),
    "one vast area": (one_vast_area, "y", "binomial"),
}


@pytest.mark.parametrize("draws", [1000, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_the_long_way(case, draws, monkeypatch):
    make, outcome, family = CASES[case]
    data, terms = make()
    formula, options = f"{outcome} ~ {terms} | ward/home", {"method": "inna", "draws": draws}
    quick = sae_glmm(formula, data, family=family, seed=1, **options)
    assert quick.converged
    assert sample_of_areas(quick._design.problem) is not None
    monkeypatch.setattr(likelihood, "sample_of_areas", lambda problem: None)
    monkeypatch.setattr(proposal, "emulate", lambda *arguments: None)
    long = sae_glmm(formula, data, family=family, seed=2, **options)
    a, b = quick.posterior, long.posterior
    error = np.sqrt(1 / quick.diagnostics["ess"] + 1 / long.diagnostics["ess"]).to_numpy()
    means = np.abs(a.mean() - b.mean()) / b.std() / error
    sds = np.abs(a.std() / b.std() - 1) / np.sqrt(stats.kurtosis(b) + 2) / error * 2
    print(f"{case}: means {means.max():.1f} and sds {sds.max():.1f} Monte Carlo errors apart")
    assert max(means.max(), sds.max()) < 4


def test_the_sample_estimates_a_weighted_likelihood():
    problem = dense.simulate("poisson", (0.5, 0.4, 0.3), top=3000, rows=2, weighted=True)
    part = sample_of_areas(problem)
    assert part.tree.sizes[0] == 125
    coef, sd = np.zeros((1, 3)), np.array([[0.5, 0.4, 0.3]])
    # An area's log-likelihood over its chance varies by no more than its mean.
    error = 1 / np.sqrt(125)
    assert Likelihood(part)(coef, sd) == pytest.approx(Likelihood(problem)(coef, sd), 3 * error)
    assert part.total_weight.sum() == pytest.approx(problem.total_weight.sum(), error)


def test_there_is_no_sample_when_a_covariate_lives_in_one_area():
    data, terms = households(600, homes=2)
    design = build_design(f"y ~ {terms} + one | ward/home", data.assign(one=data.ward == 7))
    assert sample_of_areas(design.problem) is None


@pytest.mark.parametrize("rows", [3, 3000])
def test_separation_is_found_in_a_long_table(rows):
    data, terms = households(1000)
    data["kind"] = data.index.isin(data.index[data.y == 1][1::2][:rows])
    with pytest.raises(ModelError, match=r"Separation: .*kind"):
        sae_glmm(f"y ~ {terms} + kind | ward/home", data)
