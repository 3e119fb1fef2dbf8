"""What every env's step shares: a batch of links whose channels advance slot by slot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ris_gym.files.batch import Channels, check_fit, fitting_batch
from ris_gym.physics.cascade import Batch, as_cascade
from ris_gym.physics.channel import Placement, complex_normal, with_error
from ris_gym.physics.own_model import ModelSource
from ris_gym.physics.reward import Terms
from ris_gym.physics.sources import Ahead, ChannelSource, PoolSource, slot_uniforms
from ris_gym.problems.setup import Setup
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Complex, Objects, Real, Rows, chunks
from ris_gym.support.errors import InputError, check_names, naming


def given_source(setup: Setup, links: int, delay: int = 0) -> ChannelSource | None:
    """Return the source of the user's channels or model, if there is either."""
    if setup.channel_model is not None:
        hops = {name: hop.shape[1:] for name, hop in setup.given_hops.items()}
        return ModelSource(setup.channel_model, setup.scenario, links, delay, hops)
    return None if setup.channels is None else PoolSource(setup.channels, links)


class Simulator(ABC):
    """Links that advance together, each on its own random stream.

    A problem adds how an action is scored and what is observed. The single and the vector env are
    shells over the result.

    Args:
        delay: The age of the observed channel, in slots.

    Attributes:
        channel: [links, K, N, M], on which the next action is scored.
        observed: [links, K, N, M], which the observation shows.
        f: [links, M], the RIS setting in place.
        sinr: [links, K], of the last slot.
        qos_penalty: [links]
    """

    def __init__(self, setup: Setup, links: int, source: ChannelSource, delay: int = 0) -> None:
        self.setup, self.scenario, self.source = setup, setup.scenario, source
        shape = (delay + 1, links, *self.scenario.channel_shape)
        limits.check_bytes(shape)
        # The present channel comes first, then those of the slots before it.
        self._history = np.zeros(shape, complex)
        self._estimate = np.zeros_like(self.channel) if setup.impairments.estimation_error else None
        self._played = None if setup.channels is None else np.zeros_like(self.channel)
        self.f = np.ones((links, self.scenario.n_elements), complex)
        self.sinr = np.zeros((links, self.scenario.n_users))
        self.qos_penalty = np.zeros(links)
        self._rngs: Objects = np.empty(links, object)
        self._error_rngs: Objects = np.empty(links, object)
        self._errors = Ahead(self.scenario, links)
        # Each part fits in the CPU cache.
        self._parts = list(chunks(links, 2 * self.scenario.channel_size))
        self._held: dict[int, Complex] = {}
        self._model_checked = setup.channel_model is None

    @abstractmethod
    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        """Apply one `spaces.checked` action to each of `rows`. Return the rewards and terms."""

    def blank_terms(self, *batch: int) -> dict[str, np.ndarray]:
        """Return zeros with the names, types and shapes of a step's terms."""
        sum_rate, penalty = np.zeros(batch), np.zeros(batch)
        users = (*batch, self.scenario.n_users)
        rates, sinr = np.zeros(users), np.zeros(users)
        qos_met = np.zeros(batch, bool)
        return {
            "sum_rate": sum_rate,
            "rates": rates,
            "sinr": sinr,
            "qos_met": qos_met,
            "penalty": penalty,
        }

    @abstractmethod
    def observe(self, rows: Rows | int = ALL) -> Real:
        """Return new arrays with the observations of `rows`."""

    def upcoming(self) -> Real | None:
        """Return a lone link's observation and some that will follow, if no action changes them."""
        return None

    @property
    def channel(self) -> Complex:
        return self._history[0]

    @property
    def observed(self) -> Complex:
        return self._history[-1] if self._estimate is None else self._estimate

    def last_channel(self, row: int) -> Complex:
        """Return a channel with the users of a link's last step; a pool's next one has others."""
        return (self.channel if self._played is None else self._played)[row]

    def finished(self, rows: Rows | int = ALL) -> Any:
        """Return whether the episodes of `rows` have terminated. Most envs only truncate."""
        return False

    def truth(self, rows: Rows | int = ALL) -> Batch:
        """Return a copy of the whole channel that the next action is scored on."""
        return self.channel[rows].copy()

    def known(self, rows: Rows | int = ALL) -> Batch:
        """Return a copy of all that the observations show of the channel."""
        return self.observed[rows].copy()

    def apertures(self, row: int) -> Complex:
        """Return what each of a link's streams radiated from each element in its last step."""
        return self.f[row][None]

    def placement(self, row: int) -> Placement | None:
        """Return where one link's users are, or None if its channel was given."""
        return None if row in self._held else self.source.placement(row)

    def held_channel(self, options: Mapping[str, Channels | None] | None) -> Batch | None:
        """Return the checked channels, [links, K, N, M], that a reset's options ask to hold."""
        check_names(options or {}, ["channel"], "reset option")
        if not options or options["channel"] is None:
            return None
        batch = fitting_batch(self.scenario, options["channel"])
        if len(batch) not in (1, len(self.f)):
            raise InputError(f"an episode holds one channel [K, N, M], not {len(batch)}; pass H[i]")
        return batch[np.arange(len(self.f)) % len(batch)]

    def reset(self, rows: Rows, rngs: Objects, held: Batch | None) -> None:
        """Start new episodes on some links, optionally with a `held_channel` for all slots."""
        for row, rng in zip(np.arange(len(self.f))[rows].tolist(), rngs, strict=True):
            # Errors get a stream of their own, so that the true channels never depend on them.
            channel_seed, error_seed = rng.bit_generator.random_raw(2).tolist()
            self._rngs[row] = np.random.Generator(np.random.SFC64(channel_seed))
            if self._estimate is not None:
                self._error_rngs[row] = np.random.default_rng(error_seed)
            self._seeded(row, error_seed)
            if held is None:
                self._held.pop(row, None)
            else:
                self._held[row] = as_cascade(held).H[row]
        self.f[rows] = self.setup.impairments.realise(np.ones(1, complex))
        self.sinr[rows] = 0
        self._errors.waiting.clear()
        self.source.reset(rows, self._rngs[rows])
        for _ in self._history:
            self._draw(rows)
        if self._played is not None:
            self._played[rows] = self.channel[rows]
        if not self._model_checked:
            with naming("channel_model"):
                check_fit(self.scenario, self.truth(rows))
            self._model_checked = True

    def _seeded(self, row: int, seed: int) -> None:  # noqa: B027
        """Begin any further random stream of a link's episode."""

    def advance(self, rows: Rows = ALL) -> None:
        """Move `rows` to their next slot."""
        self._draw(rows)

    def _draw(self, rows: Rows) -> None:
        history = self._history
        if self._played is not None:
            self._played[rows] = history[0, rows]
        for part in self._parts if rows is ALL else [rows]:
            if len(history) > 1:
                history[1:, part] = history[:-1, part]
            history[0, part] = self.source.draw(part, self._rngs[part])
        for row, channel in self._held.items():
            history[0, row] = channel
        if self._estimate is not None:
            variance = self.setup.impairments.estimation_error
            for part in self._parts if rows is ALL else [rows]:
                error = self._errors.next(self._draw_errors, part, self._error_rngs[part])
                self._estimate[part] = with_error(history[-1, part], error, variance)

    def _draw_errors(self, rows: Rows, rngs: Objects, slots: int) -> Complex:
        return complex_normal(slot_uniforms(rngs, slots, self.scenario))
