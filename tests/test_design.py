"""A new solver or objective is its own module and a line in one table."""

import dataclasses
import importlib

import gymnasium as gym
import numpy as np
import pytest

from ris_agents.envs import NETWORKS
from ris_baselines import Compute, Expert, evaluate, solve
from ris_baselines.solvers import table
from ris_baselines.solvers.fast import FAST
from ris_gym import Task, sample_channels
from ris_gym.physics.objectives import OBJECTIVES, Objective
from ris_gym.registry import PROBLEMS
from ris_gym.support import old_paths


def test_every_env_is_registered_and_has_its_networks():
    assert list(PROBLEMS) == list(NETWORKS)
    assert [gym.spec(env_id).max_episode_steps for env_id in PROBLEMS] == [50, 200, 50, None]


def test_one_entry_puts_a_solver_into_solve_expert_and_the_report(small, monkeypatch, tmp_path):
    twin = dataclasses.replace(FAST, name="twin", description="The same again.")
    monkeypatch.setattr(table, "SOLVERS", [*table.SOLVERS, twin])
    expected = solve(small, sample_channels(small, 3, 0), "twin").sum_rate
    policies = {"mine": Expert(small, "twin")}
    result = evaluate(policies, small, count=3, schemes=False, compute=Compute(1))
    assert result.values("twin") == pytest.approx(expected)
    assert np.allclose(result.values("mine"), expected, atol=1e-3)
    assert "The same again." in result.save(tmp_path).read_text()


def test_one_entry_puts_an_objective_into_the_env_and_the_report(small, monkeypatch, tmp_path):
    first = Objective(
        "First rate", "bananas", "user 1's rate", lambda task, rates, _: rates[..., 0]
    )
    monkeypatch.setitem(OBJECTIVES, "first", first)
    task = Task(small, objective="first")
    env = gym.make("TransRIS-v0", scenario=task)
    expert = Expert(task, "fast")
    _, reward, _, _, info = env.step(expert.predict(env.reset(seed=0)[0])[0])
    assert reward == pytest.approx(info["rates"][0], abs=1e-3) and info["score"] == info["rates"][0]
    result = evaluate({"mine": expert}, task, count=3, schemes=False, compute=Compute(1))
    assert result["mine"]["score"] == pytest.approx(result.scores["fast"].rates[:, 0].mean(), 1e-3)
    assert "First rate: user 1&#39;s rate in bananas" in result.save(tmp_path).read_text()


def test_every_old_path_leads_somewhere():
    for old, new in old_paths.MOVED.items():
        name = next(
            name for name in vars(importlib.import_module(new)) if name.islower() and name[0] != "_"
        )
        assert hasattr(importlib.import_module(old), name)
    assert all(map(old_paths.renamed, old_paths.RENAMED))
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ris_gym.problems.absent")
