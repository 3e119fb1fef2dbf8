"""The Schedule view: its quick design against the fast solver, and how a step scales."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from refine import beside_ppo
from timing import Work, back_to_back

import ris_baselines
import ris_gym
from ris_baselines.reports.table import Table
from ris_gym.links.quick_design import QuickDesign

TRAFFIC, ENVS = "TransRISTraffic-v0", 128


def schedule() -> Table:
    return beside_ppo(ris_gym.Schedule, TRAFFIC, ENVS, "traffic-ppo", steps=100)


def quick_design() -> Table:
    return Table(
        ["Users", "Of fast's sum-rate", "Of fast's time, in a batch"],
        list(map(_against_fast, (4, 6))),
    )


def _against_fast(users: int) -> list[str]:
    task = ris_gym.Task.build(env="TransRISMultiFeed-v0", n_users=users, sinr_threshold=0)
    channels = ris_gym.sample_channels(task, ENVS, 0)

    def quick() -> Any:
        return QuickDesign(task.link, channels).design(np.ones((ENVS, users)))[0]

    fast = partial(ris_baselines.solve, task, channels, "fast")
    seconds = back_to_back([quick, fast], 2)
    rate = ris_gym.score(task, channels, task.link.design_of(quick())).mean() / fast().score.mean()
    return [str(users), f"{rate:.1%}", f"1/{np.median(seconds[:, 1] / seconds[:, 0]):.0f}"]


def _steps(num_envs: int = ENVS, **options: Any) -> Work:
    envs = ris_gym.Schedule(gym.make_vec(TRAFFIC, num_envs, **options))
    envs.reset(seed=0)
    return lambda: envs.step(np.zeros(envs.action_space.shape))


def schedule_scaling() -> Table:
    cases: dict[str, dict[str, Any]] = {
        "usual": {},
        "1,280 envs": {"num_envs": 1280},
        "K = 60": {"n_users": 60},
        "M = 640": {"n_elements": 640},
    }
    seconds = back_to_back([_steps(**options) for options in cases.values()], 7)
    times = np.median(seconds / seconds[:, :1], 0)
    rows = [[name, f"{time:.1f}"] for name, time in zip(cases, times, strict=True)]
    return Table(["Schedule, ten times the size", "Time, times usual"], rows[1:])
