"""Where an environment's channels come from, slot by slot.

A source serves a batch of links. Each episode of each link has a generator of its own, so its
channels do not depend on the size of the batch, on other links, or on how far a source draws ahead.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ris_gym.channels.cascade import Batch, as_cascade
from ris_gym.channels.rician import Placement, elevations, place, rician_terms
from ris_gym.settings.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import CHUNK_ENTRIES, Complex, Objects, Real, Rows
from ris_gym.support.noise import complex_normal

SLOTS_AHEAD = 51
"""The channels that an episode of 50 slots shows."""


class ChannelSource(Protocol):
    """A channel model. `rngs` holds one NumPy generator for each of the links in `rows`."""

    def reset(self, rows: Rows, rngs: Objects) -> None:
        """Start new episodes."""

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        """Return the next slot's channels, [len(rngs), K, N, M]."""

    def hops(self, rows: Rows) -> dict[str, Complex]:
        """Return the hops that the user gave for the last draw, by name."""

    def placement(self, row: int, /) -> Placement | None:
        """Return where one link's users are, if that is known."""


def uniforms(rngs: Objects, shape: tuple[int, ...]) -> Real:
    """Return [len(rngs), *shape] float32 uniforms, each row from its own generator."""
    out = np.empty((len(rngs), *shape), np.float32)
    for rng, row in zip(rngs, out, strict=True):
        rng.random(dtype=np.float32, out=row)
    return out


def slot_uniforms(rngs: Objects, slots: int, scenario: Scenario) -> Real:
    """Return what `complex_normal` needs for some slots' channels, [slots, len(rngs), ...]."""
    # These are the numbers that `uniforms` gives, two from each word, in two thirds of its time.
    count = slots * scenario.channel_size
    bits = np.concatenate([rng.bit_generator.random_raw(count) for rng in rngs]).view(np.uint32)
    bits >>= 8
    values = bits.view(np.int32).astype(np.float32)
    values *= 2**-24
    return values.reshape(len(rngs), slots, 2, *scenario.channel_shape).swapaxes(0, 1)


class Ahead:
    """One small channel is too little work for a NumPy call, so a lone link draws several slots.

    Attributes:
        waiting: The slots that are drawn and still to come, with the next one last.
    """

    def __init__(self, scenario: Scenario, links: int, slots: int = SLOTS_AHEAD) -> None:
        self.slots = max(1, min(slots, CHUNK_ENTRIES // scenario.channel_size)) if links == 1 else 1
        self.waiting: list[Complex] = []

    def next(
        self, draw: Callable[[Rows, Objects, int], Complex], rows: Rows, rngs: Objects
    ) -> Complex:
        """Return the next slot. `draw(rows, rngs, slots)` makes more when they run out."""
        if not self.waiting:
            self.waiting = list(draw(rows, rngs, self.slots)[::-1])
        return self.waiting.pop()


class RicianSource:
    """The paper's model: users stay in place for an episode, and each slot scatters afresh."""

    def __init__(self, scenario: Scenario, links: int, slots_ahead: int = SLOTS_AHEAD) -> None:
        limits.check_bytes((links, *scenario.channel_shape))
        self.scenario, self.ahead = scenario, Ahead(scenario, links, slots_ahead)
        self.position = np.zeros((links, 3, scenario.n_users))
        self.heading_rad = np.zeros((links, scenario.n_users))
        self.elevation_rad = np.zeros((links, scenario.n_users))
        self.mean = np.zeros((links, *scenario.channel_shape), np.complex64)
        self.deviation = np.zeros((links, scenario.n_users, 1, 1), np.float32)

    def reset(self, rows: Rows, rngs: Objects) -> None:
        self.ahead.waiting.clear()
        # Still users get a heading too, so that they share their stream with walking ones.
        uniform = uniforms(rngs, (4, self.scenario.n_users))
        self.position[rows], self.heading_rad[rows] = uniform[:, :3], math.tau * uniform[:, 3]
        if self.scenario.surface_rows > 1:
            self.elevation_rad[rows] = elevations(uniforms(rngs, (self.scenario.n_users,)))
        self._begin(rows)

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        return self.ahead.next(self._slots, rows, rngs)

    def hops(self, rows: Rows) -> dict[str, Complex]:
        return {}

    def placement(self, rows: Rows | int) -> Placement:
        return self._placed(rows, self.position[rows])

    def _placed(self, rows: Rows | int, position: Real) -> Placement:
        return Placement(*place(self.scenario, position)[:3], self.elevation_rad[rows])

    def _begin(self, rows: Rows) -> None:
        self.mean[rows], self.deviation[rows] = rician_terms(self.scenario, self.placement(rows))

    def _slots(self, rows: Rows, rngs: Objects, slots: int) -> Complex:
        channels = complex_normal(slot_uniforms(rngs, slots, self.scenario), self.deviation[rows])
        channels += self.mean[rows]
        return channels


class PoolSource:
    """Each slot is drawn at random, with replacement, from given channels [B, K, N, M].

    Attributes:
        drawn: [links], the index of each link's last one.
    """

    def __init__(self, channels: Batch, links: int) -> None:
        self.channels, self.drawn = as_cascade(channels), np.zeros(links, int)

    def reset(self, rows: Rows, rngs: Objects) -> None:
        """Slots are independent, so an episode has no state."""

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        self.drawn[rows] = [rng.integers(len(self.channels)) for rng in rngs]
        return self.channels.H[self.drawn[rows]]

    def hops(self, rows: Rows) -> dict[str, Complex]:
        return self.channels[self.drawn[rows]].parts()

    def placement(self, row: int) -> None:
        return None
