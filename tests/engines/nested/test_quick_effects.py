"""Interpolated draws of the effects, against the true quantile at the same normal number."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from saeglm.engines.nested import quick_effects
from saeglm.engines.nested.likelihood import LOOSE, workspace
from saeglm.engines.nested.quick_effects import Interpolation
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.quantiles import NODES, ORDER, draw_quantiles, find_quantiles
from tests.engines.nested.surveys import CASES, fitted

LIMIT = 0.05


@pytest.fixture(autouse=True)
def _however_small(monkeypatch):
    monkeypatch.setattr(quick_effects, "_LITTLE_WORK", 0)


def interpolated(fit, monkeypatch):
    """The draws, every group's effects, and the groups whose effects were interpolated."""
    rows, draw = [np.empty(0, int)], Interpolation.draw
    monkeypatch.setattr(
        Interpolation, "draw", lambda *arguments: rows.append(draw(*arguments)) or rows[-1]
    )
    draws = fit._draws()
    effects = draws.effects(0, np.arange(len(fit._design.problem.tree.parent)))
    return draws, effects, np.sort(np.concatenate(rows))


def normal_numbers(draws, groups):
    """What the kernel draws when each group's quantile function is the identity."""
    count, out = len(groups), np.empty((len(groups), len(draws.coef)))
    identity = np.tile(np.eye(ORDER)[:, 1:2], (count, 1, 1))
    terms = np.ones((out.shape[1] // WIDTH, 1, WIDTH)), np.zeros(1, int), np.ones((count, 2))
    places = draws._place[groups], np.arange(count), np.full(count, -1)
    draw_quantiles(identity, *terms, *places, draws._seed, out)
    return out


def without_interpolation(draws, groups, above, normal):
    """The own effects of some groups of one level, when every draw is a pilot."""
    likelihood, places = draws._likelihood, draws._place[groups]
    tops, starts = np.unique(likelihood.top_of(places), return_index=True)
    found, room = np.empty((len(groups), ORDER + 1, above.shape[1])), np.zeros((4, NODES, WIDTH))
    model = likelihood.model, tops, draws._packed
    given = places, np.append(starts, len(groups)), above
    find_quantiles(*model, *workspace(*model[:2], likelihood.nodes), LOOSE, *given, room, found)
    return sum(found[:, power] * normal**power for power in range(ORDER))


def brute_force(problem, coef, sd, group, above, normal):
    """A group's own effect at this normal score, by the trapezoid rule. For one or two levels."""
    tree, z, inner = problem.tree, np.linspace(-9, 9, 1801), np.linspace(-6, 6, 61)
    level, eta = int(group >= tree.sizes[0]), problem.x @ coef + problem.offset

    def log_likelihood(leaf, effect):
        y, at = problem.y[tree.leaf == leaf], eta[tree.leaf == leaf] + effect[..., None]
        if problem.family.is_normal:
            return -0.5 * (((y - at) / sd[-1]) ** 2).sum(axis=-1)
        rest = np.exp(at) if problem.family.link == "log" else np.logaddexp(0, at)
        return (y * at - rest).sum(axis=-1)

    total, homes = above + sd[level] * z, np.flatnonzero(tree.parent == group)
    log_mass = log_likelihood(group, total) - z**2 / 2
    for home in homes:
        values = log_likelihood(home, total[:, None] + sd[1] * inner)
        log_mass += special.logsumexp(values - inner**2 / 2, axis=1)
    below = integrate.cumulative_trapezoid(np.exp(log_mass - log_mass.max()), initial=0)
    return sd[level] * np.interp(stats.norm.cdf(normal), below / below[-1], z)


@pytest.mark.parametrize("most", [12, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_every_draw_is_close_to_the_true_quantile(case, most, monkeypatch):
    problem = fitted(case)._design.problem
    tree, (draws, effects, quick) = problem.tree, interpolated(fitted(case), monkeypatch)
    if case == "200 rows":
        assert not quick.size
        return
    for level in range(tree.depth):
        groups = np.intersect1d(quick, np.arange(*tree.level_start[level : level + 2]))
        share, groups = len(groups) / tree.sizes[level], groups[:most]
        if level and not share:
            continue
        above = effects[tree.parent[groups]] * level
        own, normal = effects[groups] - above, normal_numbers(draws, groups)
        sd = effects[groups].std(axis=1)
        gaps = np.abs(own - without_interpolation(draws, groups, above, normal)) / sd[:, None]
        # Brute force takes the draws that look worst, and those farthest in the tails.
        worst = gaps.max()
        for cell in np.append(gaps.argsort(None)[-2:], [normal.argmin(), normal.argmax()]):
            at, d = np.unravel_index(cell, gaps.shape)
            given = draws.coef[d], draws.theta[d], groups[at], above[at, d], normal[at, d]
            worst = max(worst, abs(own[at, d] - brute_force(problem, *given)) / sd[at])
        print(f"{case}, level {level}: {share:.0%} interpolated, off by {worst:.3f} sd at most")
        assert worst < LIMIT


def test_a_polynomial_that_is_too_simple_gives_way(monkeypatch):
    monkeypatch.setattr(quick_effects, "_MOST_DEGREE", 1)
    assert not interpolated(fitted("rare outcome"), monkeypatch)[2].size


def test_draws_depend_on_neither_company_nor_threads_when_the_two_ways_mix(monkeypatch):
    fit = fitted("counts")
    _, effects, quick = interpolated(fit, monkeypatch)
    assert 0.5 < len(quick) / len(effects) < 1
    some = np.random.default_rng(0).permutation(len(effects))[:60]
    monkeypatch.setenv("SAEGLM_NUM_THREADS", "3")
    np.testing.assert_array_equal(fit._draws().effects(0, some), effects[some])
    np.testing.assert_array_equal(fit._draws().effects(0, some[:1]), effects[some[:1]])


def test_a_sampled_household_follows_its_interpolated_ward(monkeypatch):
    """Gaussian effects take the same normal numbers either way, so they can be compared."""
    fit, of = fitted("amounts"), Interpolation.of
    groups = np.arange(fit._design.problem.tree.sizes[0] + 200)
    found = []
    for levels in ([], [0], [0, 1]):
        monkeypatch.setattr(
            Interpolation, "of", lambda *given, at=levels: of(*given) if given[-1] in at else None
        )
        found.append(fit._draws().effects(0, groups))
    for other in found[1:]:
        gaps = np.abs(other - found[0]).max(axis=1) / found[0].std(axis=1)
        assert gaps[-200:].mean() > 1e-6
        assert gaps.max() < LIMIT
