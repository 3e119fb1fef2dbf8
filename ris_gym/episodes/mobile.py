"""The mobile episode: users move, the channel estimate is old, and changing the RIS costs."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.channels.motion import MovingSource
from ris_gym.episodes.static import StaticEpisodes, observation_sizes
from ris_gym.links.spaces import checked
from ris_gym.physics.slot import Terms
from ris_gym.settings.mobility import Mobility
from ris_gym.support.arrays import ALL, Complex, Real, Rows
from ris_gym.support.limits import OBSERVATION_BOUND

if TYPE_CHECKING:
    from ris_gym.task import Task


class Feedback(NamedTuple):
    """What an env with a switching cost shows beside the channel."""

    f: Complex
    """[..., M], the RIS setting now in place."""
    sinr: Real
    """[..., K], of the last slot. Zero at the start of an episode."""


class MobileEpisodes(StaticEpisodes):
    """Adds the feedback to the observation, and takes the switching cost from the reward."""

    refuses_channels = "moves its own users; give a channel_model, or use TransRIS-v0"
    model_settings = "speed_mps", "carrier_ghz", "slot_ms", "correlation"

    def __init__(self, task: Task, links: int) -> None:
        self.mobility = mobility = task.mobility or Mobility()
        source = None if task.channel_model else MovingSource(task.scenario, links, mobility)
        super().__init__(task, links, source, mobility.delay_slots)

    @classmethod
    def observation_size(cls, task: Task) -> int:
        return observation_sizes(task)[1]

    def blank_terms(self, *batch: int) -> Terms:
        return super().blank_terms(*batch) | {"switching_cost": np.zeros(batch)}

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        previous = self.f[rows].copy()
        reward, terms = super().apply(actions, rows)
        terms["switching_cost"] = cost = self.mobility.cost(self.f[rows], previous)
        return reward - cost, terms

    def observe(self, rows: Rows | int = ALL) -> Real:
        obs = super().observe(rows)
        obs[..., setting_entries(self.task)] = self.f[rows].view(float)
        obs[..., -self.scenario.n_users :] = np.minimum(self.sinr[rows], OBSERVATION_BOUND)
        return obs


def setting_entries(task: Task) -> slice:
    """Return where an observation shows the RIS setting in place."""
    return slice(task.layout.size, -task.scenario.n_users)


def feedback_in(task: Task, obs: ArrayLike) -> Feedback | None:
    """Return the feedback in an observation, or None if it shows the channel alone."""
    values = checked(obs, "observation", *observation_sizes(task))
    if values.shape[-1] == task.layout.size:
        return None
    f = values[..., setting_entries(task)].view(complex)
    return Feedback(f, values[..., -task.scenario.n_users :])
