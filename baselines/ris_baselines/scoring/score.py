"""One contestant's results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_gym.physics import link
from ris_gym.physics.reward import Terms, default_qos_penalty, reward_terms
from ris_gym.support.arrays import Complex, Real, chunks
from ris_gym.support.settings import Options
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
        settings: What a baseline ran with, for the report.
    """

    served_rate: Real
    sum_rate: Real
    qos: Real
    reward: Real
    rates: Real
    seconds: float = 0.0
    closed_form: str = ""
    status: np.ndarray | None = None
    settings: Mapping[str, Options] | None = None

    def means(self) -> dict[str, float]:
        """Return the figures that training logs and sweeps keep."""
        arrays = {"served_rate": self.served_rate, "qos_share": self.qos, "reward": self.reward}
        return {name: float(values.mean()) for name, values in arrays.items()}


class Outcomes(NamedTuple):
    """The arrays that a `Score` starts with."""

    served_rate: Real
    sum_rate: Real
    qos: Real
    reward: Real
    rates: Real


def design_outcomes(task: Task, H: Complex, design: link.Design) -> Outcomes:
    """Return what designs earn on channels [B, K, N, M]."""
    scenario = task.scenario
    weight = task.qos_penalty
    if weight is None:
        weight = default_qos_penalty(scenario, task.channels)
    parts = chunks(len(H), scenario.channel_size)
    sinr = np.concatenate([link.sinr(scenario, H[rows], design[rows]) for rows in parts])
    info = reward_terms(scenario, sinr, weight)
    return outcomes(info["sum_rate"] - info["penalty"], info)


def outcomes(reward: Real, terms: Terms) -> Outcomes:
    """Return what is kept of a batch of rewards and their terms."""
    qos = terms["qos_met"].astype(float)
    return Outcomes(terms["sum_rate"] * qos, terms["sum_rate"], qos, reward, terms["rates"])
