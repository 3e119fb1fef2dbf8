"""Where an environment's channels come from, slot by slot.

A source serves a batch of links. Each episode of each link has a generator of its own, so its
channels do not depend on the size of the batch, on other links, or on how far a source draws ahead.
"""

import math
from typing import Protocol

import numpy as np

from ris_gym.physics.channel import Placement, complex_normal, elevations, place, rician_terms
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import CHUNK_ENTRIES, Complex, Objects, Real, Rows

SLOTS_AHEAD = 17
"""A third of the 51 channels that an episode of 50 slots shows."""


class ChannelSource(Protocol):
    """A channel model. `rngs` holds one NumPy generator for each of the links in `rows`."""

    def reset(self, rows: Rows, rngs: Objects) -> None:
        """Start new episodes."""

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        """Return the next slot's channels, [len(rngs), K, N, M]."""

    def placement(self, row: int, /) -> Placement | None:
        """Return where one link's users are, if that is known."""


def uniforms(rngs: Objects, shape: tuple[int, ...]) -> Real:
    """Return [len(rngs), *shape] float32 uniforms, each row from its own generator."""
    out = np.empty((len(rngs), *shape), np.float32)
    for rng, row in zip(rngs, out, strict=True):
        rng.random(dtype=np.float32, out=row)
    return out


class RicianSource:
    """The paper's model: users stay in place for an episode, and each slot scatters afresh."""

    def __init__(self, scenario: Scenario, links: int, slots_ahead: int = SLOTS_AHEAD) -> None:
        limits.check_bytes((links, *scenario.channel_shape))
        self.scenario = scenario
        self.uniform_shape = (2, *scenario.channel_shape)
        self.position = np.zeros((links, 3, scenario.n_users))
        self.heading_rad = np.zeros((links, scenario.n_users))
        self.elevation_rad = np.zeros((links, scenario.n_users))
        self.mean = np.zeros((links, *scenario.channel_shape), np.complex64)
        self.deviation = np.zeros((links, scenario.n_users, 1, 1), np.float32)
        # One small channel is too little work for a NumPy call, so a lone link draws ahead.
        self.draws_ahead = links == 1 < slots_ahead <= CHUNK_ENTRIES / scenario.channel_size
        self.ahead: list[Complex] = []

    def reset(self, rows: Rows, rngs: Objects) -> None:
        self.ahead.clear()
        # Still users get a heading too, so that they share their stream with walking ones.
        uniform = uniforms(rngs, (4, self.scenario.n_users))
        self.position[rows], self.heading_rad[rows] = uniform[:, :3], math.tau * uniform[:, 3]
        if self.scenario.surface_rows > 1:
            self.elevation_rad[rows] = elevations(uniforms(rngs, (self.scenario.n_users,)))
        self._locate(rows)

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        if not self.draws_ahead:
            return self._scatter(rows, uniforms(rngs, self.uniform_shape))
        if not self.ahead:
            uniform = uniforms(rngs, (SLOTS_AHEAD, 1, *self.uniform_shape))[0]
            self.ahead = list(self._scatter(rows, uniform)[::-1])
        return self.ahead.pop()

    def placement(self, rows: Rows | int) -> Placement:
        return self._placed(rows, self.position[rows])

    def _placed(self, rows: Rows | int, position: Real) -> Placement:
        return place(self.scenario, position)._replace(elevation_rad=self.elevation_rad[rows])

    def _scatter(self, rows: Rows, uniform: Real) -> Complex:
        channel = complex_normal(uniform, self.deviation[rows])
        channel += self.mean[rows]
        return channel

    def _locate(self, rows: Rows) -> None:
        self.mean[rows], self.deviation[rows] = rician_terms(self.scenario, self.placement(rows))


class PoolSource:
    """Each slot is drawn at random, with replacement, from given channels [B, K, N, M].

    Attributes:
        drawn: [links], the index of each link's last one.
    """

    def __init__(self, channels: Complex, links: int) -> None:
        self.channels, self.drawn = channels, np.zeros(links, int)

    def reset(self, rows: Rows, rngs: Objects) -> None:
        """Slots are independent, so an episode has no state."""

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        self.drawn[rows] = [rng.integers(len(self.channels)) for rng in rngs]
        return self.channels[self.drawn[rows]]

    def placement(self, row: int) -> None:
        return None
