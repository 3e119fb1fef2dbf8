"""Print the multi-feed solvers' cost against M, and the agent's quality at other sizes."""

from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import back_to_back, peak_bytes

import ris_agents
import ris_baselines
import ris_gym
from ris_baselines.reports.table import Table, percent

CHANGES = [
    {},
    {"n_elements": 32},
    {"n_elements": 256},
    {"n_users": 2},
    {"n_users": 6, "n_feeds": 8},
]
CHANGES += [
    {"n_feeds": 9},
    {"n_antennas": 1},
    {"n_antennas": 4},
    {"power_dbm": 14},
    {"power_dbm": 35},
]
CHANGES += [
    {"n_feeds": 2, "sinr_threshold": 0.1},
    {"feed": "rayleigh", "direct_gain_db": 10, "power_dbm": 0},
]


def case(count: int, **changes: object) -> tuple[ris_gym.Task, ris_gym.Cascade]:
    task = ris_gym.Task.build(env="TransRISMultiFeed-v0", **changes)
    return task, task.episode.sample(None, count, 0, "test")


def scaling() -> Table:
    rows = []
    for elements in (64, 640, 6400):
        task, cascade = case(4, n_elements=elements)
        works = [
            partial(ris_baselines.solve, task, cascade[:1], name) for name in ("fast", "wmmse")
        ]
        works.append(partial(ris_baselines.upper_bound, task, cascade[:1]))
        times = np.median(back_to_back(works, 2), 0) * 1000
        cells = (
            f"{ms:,.1f}; {peak_bytes(work) / 2**20:.1f}"
            for ms, work in zip(times, works, strict=True)
        )
        rows.append([f"{elements:,}", *cells])
    return Table(["M", "fast (ms; MiB)", "wmmse", "upper_bound"], rows)


def speed() -> Table:
    task, cascade = case(128)
    works = {name: partial(ris_baselines.solve, task, cascade, name) for name in ("fast", "wmmse")}
    obs = ris_gym.encode_observation(task, cascade)
    works["multifeed"] = partial(ris_agents.load("multifeed").predict, obs)
    seconds = back_to_back(list(works.values()), 1)[0]
    rows = [
        [n, f"{1000 * s / 128:.2f}", f"{s / seconds[0]:.2f}"]
        for n, s in zip(works, seconds, strict=True)
    ]
    return Table(["In a batch", "ms a channel", "Over fast"], rows)


def transfer() -> Table:
    rows = []
    for changes in CHANGES:
        task, cascade = case(100, **changes)
        fast = ris_baselines.solve(task, cascade, "fast").sum_rate.mean()
        cells = [", ".join(f"{k} = {v}" for k, v in changes.items()) or "none", f"{fast:.2f}"]
        for weights in ("best", "untrained"):
            agent = ris_agents.load("multifeed", task, weights=weights)
            design = ris_gym.decode_action(
                task, agent.predict(ris_gym.encode_observation(task, cascade))[0]
            )
            cells.append(percent(ris_gym.served_rate(task, cascade, design).mean() / fast))
        rows.append(cells)
    return Table(["Change", "fast", "Agent, of fast", "Untrained, of fast"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for section in (transfer, scaling, speed):
            print(f"\n{section()}", flush=True)
