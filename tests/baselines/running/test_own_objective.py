"""The cache and the workers never use another objective than the caller's."""

import os
import types
from functools import partial

import numpy as np
import pytest

import ris_gym
from ris_baselines import Compute, solve
from ris_baselines.running.jobs import run_jobs
from ris_gym import Task
from ris_gym.physics.own_objective import ObjectiveFunction


@pytest.mark.parametrize("seen_in_values", [True, False])
def test_an_edited_objective_is_solved_again(seen_in_values, small, empty_cache, monkeypatch):
    if not seen_in_values:
        monkeypatch.setattr(ObjectiveFunction, "digest", lambda self: "the same")
    config = types.ModuleType("config")
    config.WEIGHTS = [10, 0.1]
    task = Task.build(small, objective=lambda rates, _: rates @ config.WEIGHTS)
    H = ris_gym.sample_channels(task, 2, 0)
    solve(task, H, cache=True)
    config.WEIGHTS = [0.1, 10]
    fresh, served = solve(task, H), solve(task, H, cache=True)
    assert served.score == pytest.approx(fresh.score)
    assert (solve(task, H, cache=True).seconds == served.seconds).all()


def test_a_job_runs_here_if_its_objective_has_other_values_on_a_worker(small):
    def value_of(task):
        return task.objective.function(np.ones((1, 2)), 0).item()

    here = os.getpid()
    task = Task.build(small, objective=lambda r, _: r.sum(-1) + (os.getpid() == here))
    with pytest.warns(ris_gym.InputWarning, match="other values on a worker"):
        assert dict(run_jobs([partial(value_of, task)] * 2, Compute(2), "test")) == {0: 3, 1: 3}
