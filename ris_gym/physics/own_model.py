"""Channels from the user's own model: a time trace, or fading of their own."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex, Objects, Rows
from ris_gym.support.errors import InputError
from ris_gym.support.user_code import users_code

ChannelModel = Callable[[np.random.Generator], Iterable[ArrayLike]]
"""Yields one episode's channels [K, N, M] in physical units, slot by slot."""


def episode_of(
    model: ChannelModel, scenario: Scenario, rng: np.random.Generator
) -> Iterator[Complex]:
    """Yield checked copies of one episode's channels, at least one."""
    slot = -1
    with users_code("channel_model"):
        for slot, given in enumerate(model(rng)):
            H = np.array(given, complex)
            if H.shape != scenario.channel_shape:
                raise InputError(
                    f"channel_model gave shape {H.shape}, but the scenario's (K, N, M) is "
                    f"{scenario.channel_shape}; yield one channel for each slot, and set n_users, "
                    "n_antennas and n_elements to match"
                )
            if not np.isfinite(H).all():
                raise InputError(f"channel_model gave NaN or infinity in slot {slot}")
            yield H
    if slot < 0:
        raise InputError("channel_model gave no channel; yield one for each slot")


class ModelSource:
    """Plays the user's model. Before an episode's first slot, its channel has stood still.

    Args:
        delay: How many draws come before that first slot.
    """

    def __init__(self, model: ChannelModel, scenario: Scenario, links: int, delay: int = 0) -> None:
        self.model, self.scenario, self.delay = model, scenario, delay
        self.episodes: Objects = np.empty(links, object)

    def reset(self, rows: Rows, rngs: Objects) -> None:
        for row, rng in zip(np.arange(len(self.episodes))[rows], rngs, strict=True):
            self.episodes[row] = self._padded(episode_of(self.model, self.scenario, rng))

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        return np.array([next(episode) for episode in self.episodes[rows]])

    def placement(self, row: int) -> None:
        return None

    def _padded(self, episode: Iterator[Complex]) -> Iterator[Complex]:
        slots = 0
        for H in episode:
            yield from itertools.repeat(H, 1 if slots else 1 + self.delay)
            slots += 1
        yield H  # The observation after the last step shows it. No action is scored on it.
        raise InputError(
            f"channel_model ended after {slots} slots, before the episode did; yield more, or "
            f"make the env with max_episode_steps={slots}"
        )
