"""The closed-form powers, against a grid over all powers."""

import itertools

import numpy as np
import pytest

from ris_gym import Task
from ris_gym.physics.power_rules import RULES, best_shares, shared_beam_rates, shares_for

GRID = np.array([*itertools.product(np.geomspace(1e-3, 1, 50), repeat=3)])
GRID = GRID / np.maximum(GRID.sum(-1, keepdims=True), 1)


def score(task, gains, shares):
    rates = shared_beam_rates(task.goal, np.broadcast_to(gains, shares.shape), shares)
    met = (2**rates - 1).min(-1) >= task.scenario.sinr_threshold * (1 - 1e-9)
    return met * task.goal.value(rates, shares.sum(-1) * task.scenario.power_w)


@pytest.mark.parametrize("access", ["linear", "noma"])
@pytest.mark.parametrize("objective", RULES)
def test_no_powers_on_a_grid_pass_the_rule(objective, access):
    task = Task.build(objective=objective, access=access)
    gains = np.array([[30, 4, 9], [1, 2, 100], [5, 5, 5], [0.1, 0.1, 9], [0, 1, 1]])
    shares = best_shares(task.goal, gains)
    assert (shares >= 0).all() and (shares.sum(-1) <= 1 + 1e-12).all()
    for own, each in zip(shares, gains, strict=True):
        searched = score(task, each, GRID).max()
        assert searched * (1 - 1e-6) <= score(task, each, own) <= searched * 1.1
        assert best_shares(task.goal, each) == pytest.approx(own)


@pytest.mark.parametrize("access", ["linear", "noma"])
def test_the_shares_for_some_sinrs_give_those_sinrs(access, rng):
    gains, sinr = rng.uniform(1, 50, (5, 3)), rng.uniform(0, 0.4, (5, 3))
    rates = shared_beam_rates(
        Task.build(access=access).goal, gains, shares_for(access, gains, sinr)
    )
    assert 2**rates - 1 == pytest.approx(sinr)
