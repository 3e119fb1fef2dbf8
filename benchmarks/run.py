"""Print the speed of the envs, the solvers and the agents, as ratios within this run."""

import os
import platform
import re
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import Work, back_to_back, peak_bytes

import ris_agents
import ris_baselines
import ris_gym
from ris_baselines.reports.table import Table

SLOTS = 200
"""Whole episodes of every env here, so that resets are in every timing."""
PAPER = ris_gym.Scenario()


def single(env_id: str) -> Work:
    env = gym.make(env_id)
    env.reset(seed=0)
    action = env.action_space.sample()

    def work() -> None:
        for _ in range(SLOTS):
            if env.step(action)[3]:
                env.reset()

    return work


def batched(env_id: str, num_envs: int, slots: int = SLOTS, **options: Any) -> Work:
    envs = gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **options)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, envs.action_space.shape).astype(np.float32)

    def work() -> None:
        for _ in range(slots):
            envs.step(actions)

    return work


def normal_draws() -> Work:
    rng = np.random.default_rng(0)

    def work() -> None:
        for _ in range(SLOTS):
            rng.standard_normal((256, 720), dtype=np.float32)

    return work


def environments() -> Table:
    ids, rows = ("TransRIS-v0", "TransRISMobile-v0"), []
    for kind, yardstick, works, rounds in (
        ("one env", "Pendulum-v1 step", [single(each) for each in ("Pendulum-v1", *ids)], 100),
        ("256 envs", "(256, 720) normals", [normal_draws(), *(batched(e, 256) for e in ids)], 7),
    ):
        seconds = back_to_back(works, rounds)
        for column, env_id in enumerate(ids, 1):
            ratio = np.median(seconds[:, column] / seconds[:, 0])
            micro = np.median(seconds[:, column]) / SLOTS * 1e6
            rows.append([f"{env_id}, {kind}", f"{micro:,.0f}", yardstick, f"{ratio:.2f}"])
    return Table(["Step", "Microseconds", "Yardstick", "Ratio"], rows)


def scaling() -> Table:
    cases: dict[str, dict[str, Any]] = {
        "usual": {},
        "2,560 envs": {"num_envs": 2560},
        "M = 300": {"n_elements": 300},
        "N = 40": {"n_antennas": 40},
        "K = 30": {"n_users": 30, "sinr_threshold": 0.01},
    }
    makers = [
        partial(batched, "TransRIS-v0", slots=50, **{"num_envs": 256} | c) for c in cases.values()
    ]
    seconds = back_to_back([make() for make in makers], 5)
    times = np.median(seconds / seconds[:, :1], 0)
    memory = np.array([peak_bytes(lambda make=make: make()()) for make in makers])
    rows = zip(cases, times, memory / memory[0], strict=True)
    cells = [[name, f"{time:.1f}", f"{size:.1f}"] for name, time, size in rows]
    return Table(["Ten times the size", "Time, times usual", "Memory, times usual"], cells[1:])


def solvers() -> Table:
    rows = []
    for elements, count, ao_count in ((30, 200, 20), (300, 40, 3), (3000, 8, 0)):
        scenario = PAPER.replace(n_elements=elements)
        H = ris_gym.sample_channels(scenario, count, 0)
        works: list[Work] = [
            partial(ris_baselines.solve, scenario, H, "fast"),
            partial(ris_baselines.upper_bound, scenario, H),
        ]
        counts = [count, count]
        if ao_count:
            works.append(partial(ris_baselines.solve, scenario, H[:ao_count], "ao"))
            counts.append(ao_count)
        each = back_to_back(works, 3) / counts * 1000
        cells = [f"{milliseconds:,.2f}" for milliseconds in np.median(each, 0)]
        cells += [f"{np.median(each[:, 2] / each[:, 0]):,.0f}"] if ao_count else ["not run", "-"]
        rows.append([f"{elements:,}", *cells])
    return Table(["M", "fast (ms)", "upper_bound (ms)", "AO (ms)", "AO / fast"], rows)


def agents() -> Table:
    names = [name for name in ris_agents.shipped_agents() if ris_agents.load(name).task.ideal]
    H = ris_gym.sample_channels(PAPER, 1024, 0)
    obs = ris_gym.encode_observation(PAPER, H)
    works: list[Work] = [partial(ris_baselines.solve, PAPER, H[:20], "ao")]
    for predict in (ris_agents.load(name).predict for name in names):
        works += [partial(predict, obs), lambda predict=predict: list(map(predict, obs[:50]))]
    each = back_to_back(works, 5) / [20, *[len(obs), 50] * len(names)] * 1000
    times = np.median(each[:, 1:], 0).reshape(-1, 2)
    gains = np.median(each[:, :1] / each[:, 1:], 0).reshape(-1, 2)
    rows = [
        [name, f"{time[0]:.3f}", f"{gain[0]:,.0f}", f"{time[1]:.2f}", f"{gain[1]:,.0f}"]
        for name, time, gain in zip(names, times, gains, strict=True)
    ]
    return Table(["Agent", "In a batch (ms)", "AO / agent", "Alone (ms)", "AO / agent"], rows)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, one thread of {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, "
        f"Gymnasium {gym.__version__}, PyTorch {torch.__version__}"
    )


if __name__ == "__main__":
    print(hardware())
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for section in (environments, scaling, solvers, agents):
            print(f"\n{section()}", flush=True)
