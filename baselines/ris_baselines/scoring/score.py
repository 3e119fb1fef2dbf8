"""One contestant's results."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ris_gym.physics import link
from ris_gym.physics.reward import default_qos_penalty, reward_terms
from ris_gym.support.arrays import Complex, Real, chunks
from ris_gym.task import Task


@dataclass(frozen=True, eq=False)
class Score:
    """Arrays hold one entry for each channel, or each episode's mean over its slots.

    Attributes:
        qos: 1 where the QoS is met; for an episode, the share of such slots.
        rates: [B, K]
        seconds: The median time of one decision, made alone rather than in a batch.
        closed_form: Which parts of the action come from closed forms.
        status: A solver's `Status` for each channel.
    """

    served_rate: Real
    sum_rate: Real
    qos: Real
    reward: Real
    rates: Real
    seconds: float = 0.0
    closed_form: str = ""
    status: np.ndarray | None = None


def design_outcomes(task: Task, H: Complex, design: link.Design) -> dict[str, Any]:
    """Return the arrays of a `Score` for designs on channels [B, K, N, M]."""
    scenario = task.scenario
    weight = task.qos_penalty
    if weight is None:
        weight = default_qos_penalty(scenario, task.channels)
    parts = chunks(len(H), scenario.channel_size)
    sinr = np.concatenate([link.sinr(scenario, H[rows], design[rows]) for rows in parts])
    info = reward_terms(scenario, sinr, weight)
    return outcomes(info["sum_rate"] - info["penalty"], info)


def outcomes(reward: Real, info: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays of a `Score` for a batch of rewards and their terms."""
    return {
        "served_rate": info["sum_rate"] * info["qos_met"],
        "sum_rate": info["sum_rate"],
        "qos": info["qos_met"].astype(float),
        "reward": reward,
        "rates": info["rates"],
    }
