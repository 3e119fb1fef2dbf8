"""The speed of the envs."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from timing import SLOTS, Work, back_to_back, peak_bytes, single

import ris_gym
from ris_baselines.reports.table import Table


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


def steps() -> Table:
    alone = {
        "TransRIS-v0": single("TransRIS-v0"),
        "RisOnlyAction": single("TransRIS-v0", ris_gym.RisOnlyAction),
        "Beamspace": single("TransRIS-v0", ris_gym.Beamspace),
        **{
            f"TransRIS{kind}-v0": single(f"TransRIS{kind}-v0")
            for kind in ("Mobile", "MultiFeed", "Pilot")
        },
    }
    together = {
        f"{name}, 256 envs": batched(name, 256) for name in ("TransRIS-v0", "TransRISMobile-v0")
    }
    rows = []
    for yardstick, first, works, rounds in (
        ("Pendulum-v1 step", single("Pendulum-v1"), alone, 100),
        ("(256, 720) normals", normal_draws(), together, 7),
    ):
        seconds = back_to_back([first, *works.values()], rounds)
        for column, name in enumerate(works, 1):
            ratio = np.median(seconds[:, column] / seconds[:, 0])
            micro = np.median(seconds[:, column]) / SLOTS * 1e6
            rows.append([name, f"{micro:,.0f}", yardstick, f"{ratio:.2f}"])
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
