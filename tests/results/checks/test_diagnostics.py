"""Diagnostics of chains whose properties are known."""

import numpy as np
import pytest
from scipy import signal, stats

from saeglm.core.priors import Parameter
from saeglm.results.checks.diagnostics import convergence_problem, diagnose
from saeglm.results.parameters import Parameters


def chains(count, length, parameters, correlation=0.0, seed=0):
    """Stationary AR(1) chains of unit variance."""
    noise = np.random.default_rng(seed).normal(size=(count, length + 200, parameters))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 200:]


def table(draws, ess=None):
    names = [f"b{i}" for i in range(draws.shape[2] - 1)]
    return diagnose(Parameters(names, [Parameter("ward")], None, None, None, None, draws, ess))


@pytest.mark.parametrize("unit", [1, 1e-18])
def test_effective_size_and_error_are_those_of_the_process(unit):
    found = table(unit * chains(4, 1000, 30, correlation=0.6))
    # (1 - 0.6) / (1 + 0.6) of the draws; one estimate errs by 10%, and the mean of 30 by 2%.
    assert found.ess.mean() == pytest.approx(1000, rel=0.08)
    assert found.mcse.mean() / unit == pytest.approx(1000**-0.5, rel=0.04)


def test_gewekes_test_keeps_its_level_and_sees_a_slow_start():
    draws = chains(2, 1000, 300, correlation=0.5)
    assert stats.kstest(table(draws).geweke_p, "uniform").pvalue > 0.001
    draws[:, :100] += 1
    assert (table(draws[..., :5]).geweke_p < 0.001).all()


def test_a_stray_chain_or_a_stuck_parameter_is_named():
    draws = chains(4, 500, 3)
    assert convergence_problem(table(draws), 4, 500) is None
    draws[0, :, 1] += 1
    assert "for b1 (good: 1.01 or less)" in convergence_problem(table(draws), 4, 500)
    draws[..., 2] = 0.5
    assert "sd(ward)" in convergence_problem(table(draws), 4, 500)


def test_one_chain_is_judged_by_its_halves():
    draws = chains(1, 2001, 2)
    assert table(draws).rhat.max() < 1.01
    draws[:, 1000:] += 1
    assert table(draws).rhat.min() > 1.05


def test_short_paths_count_as_one_draw_each():
    many, few = table(chains(100, 1, 2)), table(chains(4, 5, 2))
    assert list(many) == ["ess", "mcse"]
    assert (many.ess == 100).all()
    assert convergence_problem(many, 100, 1) is None
    assert "too few" in convergence_problem(few, 4, 5)


def test_weighted_draws_use_the_engines_effective_size():
    draws = chains(1, 500, 2)
    found = table(draws, ess=np.array([100.0, 400.0]))
    np.testing.assert_allclose(found.mcse, draws[0].std(axis=0, ddof=1) / [10, 20])
