"""The speed of the solvers and the agents."""

from functools import partial

import numpy as np
from manifold import conjugate_gradient
from timing import SLOTS, Work, back_to_back, single

import ris_agents
import ris_baselines
import ris_gym
from ris_baselines.reports.table import Table

PAPER = ris_gym.Scenario()


def decisions() -> Table:
    H = ris_gym.sample_channels(PAPER, 200, 0)
    obs, predict = ris_gym.encode_observation(PAPER, H), ris_agents.load("default").predict
    fast = partial(ris_baselines.solve, PAPER, method="fast")
    cases: dict[str, tuple[Work, int]] = {
        "`fast`, in a batch": (partial(fast, H), len(H)),
        "`fast`, alone": (lambda: list(map(fast, H[:20])), 20),
        "Pymanopt": (lambda: [conjugate_gradient(PAPER, each) for each in H[:20]], 20),
        "`default`, in a batch": (partial(predict, obs), len(H)),
        "`default`, alone": (lambda: list(map(predict, obs[:20])), 20),
    }
    works, counts = zip(*cases.values(), strict=True)
    each = back_to_back([single("Pendulum-v1"), *works], 15) / [SLOTS, *counts]

    found = ris_gym.complete_design(
        PAPER, H, np.array([conjugate_gradient(PAPER, one) for one in H])
    )
    designs = [fast(H).design] * 2 + [found] + [ris_gym.decode_action(PAPER, predict(obs)[0])] * 2
    rows = [
        [
            name,
            f"{ris_gym.served_rate(PAPER, H, design).mean():.4f}",
            f"{np.median(seconds) * 1000:.2f}",
            f"{np.median(seconds / each[:, 0]):.1f}",
            f"{np.median(each[:, 3] / seconds):.1f}",
        ]
        for name, design, seconds in zip(cases, designs, each.T[1:], strict=True)
    ]
    return Table(
        ["Method", "Served rate", "ms", "Pendulum-v1 steps", "Pymanopt's time over its"], rows
    )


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
