"""The state and the step of a batch of independent links. Every environment is a shell over it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ris_gym import spaces
from ris_gym.files.batch import fitting_batch
from ris_gym.physics import link
from ris_gym.physics.channel import Placement
from ris_gym.physics.reward import default_qos_penalty, reward_terms
from ris_gym.physics.sources import ChannelSource, MovingSource, PoolSource, RicianSource, uniforms
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Complex, Real, Rows, chunks
from ris_gym.support.errors import InputError, check_names
from ris_gym.task import Task


def make_source(task: Task, links: int) -> ChannelSource:
    """Return the channel model that `task` asks for."""
    if task.channels is not None:
        return PoolSource(task.channels)
    if task.mobility is not None:
        return MovingSource(task.scenario, links, task.mobility)
    return RicianSource(task.scenario, links)


class Simulator:
    """Links that advance together, each on its own random stream.

    Attributes:
        channel: [links, K, N, M], on which the next action is scored.
        observed: [links, K, N, M], which the observation shows.
        f: [links, M], the RIS setting in place.
        sinr: [links, K], of the last slot.
        qos_penalty: [links]
    """

    def __init__(self, task: Task, links: int) -> None:
        scenario = task.scenario
        delay = task.mobility.delay_slots if task.mobility else 0
        limits.check_bytes((delay + 1, links, *scenario.channel_shape))
        self.task, self.scenario = task, scenario
        self.source = make_source(task, links)
        # The present channel comes first, then those of the slots before it.
        self._history = np.zeros((delay + 1, links, *scenario.channel_shape), complex)
        self._estimate = np.zeros_like(self.channel) if task.impairments.estimation_error else None
        self._played = None if task.channels is None else np.zeros_like(self.channel)
        self.f = np.ones((links, scenario.n_elements), complex)
        self.sinr = np.zeros((links, scenario.n_users))
        self._usual_penalty = self._penalty(task.channels)
        self.qos_penalty = np.full(links, self._usual_penalty)
        self._scale = np.repeat(spaces.observation_scale(scenario), 2 * self.channel[0, 0].size)
        self._rngs: Any = np.empty(links, object)
        self._error_rngs: Any = np.empty(links, object)
        self._parts = list(chunks(links, 4 * scenario.channel_size))  # Each fits in the CPU cache.
        self._held: dict[int, Complex] = {}

    @property
    def channel(self) -> Complex:
        return self._history[0]

    @property
    def observed(self) -> Complex:
        return self._history[-1] if self._estimate is None else self._estimate

    def last_channel(self, row: int) -> Complex:
        """Return a channel with the users of a link's last step; a pool's next one has others."""
        return (self.channel if self._played is None else self._played)[row]

    def placement(self, row: int) -> Placement | None:
        """Return where one link's users are, or None if its channel was given."""
        return None if row in self._held else self.source.placement(row)

    def held_channel(self, options: Mapping[str, Any] | None) -> Complex | None:
        """Return the checked channel [K, N, M] that the options of a reset ask to hold, if any."""
        check_names(options or {}, ["channel"], "reset option")
        if not options or options["channel"] is None:
            return None
        batch = fitting_batch(self.scenario, options["channel"])
        if len(batch) > 1:
            raise InputError(f"an episode holds one channel [K, N, M], not {len(batch)}; pass H[i]")
        return np.array(batch[0], complex)

    def reset(self, rows: Rows, rngs: Sequence[Generator], held: Complex | None = None) -> None:
        """Start new episodes on some links, optionally with one channel for all their slots."""
        for row, rng in zip(np.arange(len(self.f))[rows].tolist(), rngs, strict=True):
            # Errors get a stream of their own, so that the true channels never depend on them.
            channel_seed, error_seed = rng.bit_generator.random_raw(2).tolist()
            self._rngs[row] = np.random.Generator(np.random.SFC64(channel_seed))
            if self._estimate is not None:
                self._error_rngs[row] = np.random.default_rng(error_seed)
            if held is None:
                self._held.pop(row, None)
            else:
                self._held[row] = held
        self.qos_penalty[rows] = self._usual_penalty
        if held is not None:
            self.qos_penalty[rows] = max(self._usual_penalty, self._penalty(held[None]))
        self.f[rows] = self.task.impairments.realise(np.ones(1, complex))
        self.sinr[rows] = 0
        self.source.reset(rows, self._rngs[rows])
        for _ in self._history:
            self.advance(rows)
        if self._played is not None:
            self._played[rows] = self.channel[rows]

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, dict[str, Any]]:
        """Apply one `spaces.checked` action to each of `rows` in the present slot.

        Returns:
            The rewards, and their terms as in `info`.
        """
        scenario, task = self.scenario, self.task
        f, shares, w = spaces.split_action(scenario, actions)
        f = task.impairments.realise(f)
        gains = link.combined_gains(self._history[0, rows], f, w) * scenario.transmit_snr
        sinr = link.shared_beam_sinr(gains, shares)
        info = reward_terms(scenario, sinr, self.qos_penalty[rows])
        reward = info["sum_rate"] - info["penalty"]
        if task.mobility is not None:
            info["switching_cost"] = task.mobility.cost(f, self.f[rows])
            reward -= info["switching_cost"]
        self.f[rows], self.sinr[rows] = f, sinr
        if self._played is not None:
            self._played[rows] = self.channel[rows]
        return reward, info

    def observe(self, rows: Rows | int = ALL) -> Real:
        """Return new arrays with the observations of `rows`."""
        pairs = self.observed[rows].view(float)
        pairs = pairs.reshape(pairs.shape[:-3] + self._scale.shape)
        obs = np.multiply(pairs, self._scale, np.empty(pairs.shape, np.float32))
        if self.task.mobility is None:
            return obs
        sinr = np.minimum(self.sinr[rows], spaces.OBSERVATION_BOUND)
        return np.concatenate([obs, spaces.as_pairs(self.f[rows]), sinr], -1, dtype=np.float32)

    def advance(self, rows: Rows = ALL) -> None:
        """Move `rows` to their next slot."""
        history = self._history
        if len(history) > 1:
            history[1:, rows] = history[:-1, rows]
        for part in self._parts if rows is ALL else [rows]:
            history[0, part] = self.source.draw(part, self._rngs[part])
        for row, channel in self._held.items():
            history[0, row] = channel
        if self._estimate is not None:
            uniform = uniforms(self._error_rngs[rows], (2, *self.scenario.channel_shape))
            self._estimate[rows] = self.task.impairments.estimate(history[-1, rows], uniform)

    def _penalty(self, channels: Complex | None) -> float:
        if self.task.qos_penalty is not None:
            return self.task.qos_penalty
        return default_qos_penalty(self.scenario, channels)
