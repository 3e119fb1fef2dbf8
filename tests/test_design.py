"""A new env or solver is its own modules and a line in each table."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

from ris_agents.envs import NETWORKS
from ris_baselines import Compute, Expert, evaluate, solve
from ris_baselines.contests import CONTESTS
from ris_baselines.solvers.expert import PLAYS
from ris_baselines.solvers.fast import FAST
from ris_baselines.solvers.methods import SOLVERS, TOOLBOXES
from ris_gym import sample_channels
from ris_gym.problems import PROBLEMS


def test_every_env_is_defined_on_every_floor():
    assert list(PROBLEMS) == list(CONTESTS) == list(NETWORKS) == list(PLAYS)
    assert set(TOOLBOXES) == set(PROBLEMS)
    assert [gym.spec(env_id).max_episode_steps for env_id in PROBLEMS] == [
        problem.time_limit for problem in PROBLEMS.values()
    ]


def test_one_entry_puts_a_solver_into_solve_expert_and_the_report(small, monkeypatch, tmp_path):
    twin = dataclasses.replace(FAST, name="twin", description="The same again.")
    monkeypatch.setitem(SOLVERS, "twin", twin)
    expected = solve(small, sample_channels(small, 3, 0), "twin").sum_rate
    policies = {"mine": Expert(small, "twin")}
    result = evaluate(policies, small, count=3, schemes=False, compute=Compute(1))
    assert result.values("twin") == pytest.approx(expected)
    assert np.allclose(result.values("mine"), expected, atol=1e-3)
    assert "The same again." in result.save(tmp_path).read_text()
