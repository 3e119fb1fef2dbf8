"""The static episode, on which the others build: each slot shows its channel and is scored."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.channels.cascade import Batch, Cascade, Hops, as_cascade
from ris_gym.channels.geometry import GeometrySource
from ris_gym.channels.rician import Placement
from ris_gym.channels.sources import Ahead, ChannelSource, PoolSource, RicianSource, slot_uniforms
from ris_gym.channels.user_model import ModelSource
from ris_gym.episodes.further_hops import FurtherHops
from ris_gym.links.multi_feed import check_shown, warn_of_redrawn_hops
from ris_gym.links.spaces import checked
from ris_gym.physics.penalty import episode_penalty
from ris_gym.physics.slot import Terms, blank_terms, play_slot
from ris_gym.readers.batch import Channels, check_fit, fitting_batch
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Complex, Objects, Real, Rows, chunks, squared_abs
from ris_gym.support.errors import InputError, check_names, naming
from ris_gym.support.noise import complex_normal, with_error
from ris_gym.support.seeds import Split

if TYPE_CHECKING:
    from ris_gym.task import Task


class StaticEpisodes:
    """The episodes of a batch of links, each on its own random stream.

    The single and the vector env both step one of these. Its class methods say what an episode of
    this kind means for any task.

    Args:
        source: Of the channels, unless the user gave some.
        delay: The age of the observed channel, in slots.

    Attributes:
        refuses_channels: Why it cannot play given channels, if it cannot.
        model_settings: Its settings that a user's `channel_model` takes the place of.
        f: [links, M], the RIS setting in place.
        sinr: [links, K], of the last slot.
        qos_penalty: [links]
    """

    refuses_channels = ""
    model_settings: tuple[str, ...] = ()

    def __init__(
        self, task: Task, links: int, source: ChannelSource | None = None, delay: int = 0
    ) -> None:
        self.task, self.scenario = task, task.scenario
        shape = (delay + 1, links, *self.scenario.channel_shape)
        limits.check_bytes(shape)
        self.source = (
            _tasks_source(task, links, delay) or source or RicianSource(task.scenario, links)
        )
        # The present channel comes first, then those of the slots before it.
        self._history = np.zeros(shape, complex)
        self._estimate = np.zeros_like(self.channel) if task.impairments.estimation_error else None
        self._further = FurtherHops(task, links)
        self.f = np.ones((links, self.scenario.n_elements), complex)
        self.sinr = np.zeros((links, self.scenario.n_users))
        self.qos_penalty = np.full(links, episode_penalty(task) or 0.0)
        self._rngs: Objects = np.empty(links, object)
        self._error_rngs: Objects = np.empty(links, object)
        self._errors = Ahead(self.scenario, links)
        # Each part fits in the CPU cache.
        self._parts = list(chunks(links, 2 * self.scenario.channel_size))
        self._fixed: dict[int, Complex] = {}
        self._model_checked = task.channel_model is None
        self._obs_size = task.observation_size
        self._has_penalty = episode_penalty(task) is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "setup" in state:  # Release 0.2.0 kept T and D among its own attributes.
            type(self).__init__(self, state["setup"], len(state["f"]))
            names = {
                "true": "_moving",
                "shown": "_shown",
                "fixed": "_held_parts",
                "rngs": "_part_rngs",
            }
            vars(self._further).update(
                {new: state[old] for new, old in names.items() if old in state}
            )
            state["_fixed"] = state["_held"]
            kept = vars(self).keys() - ({"source"} if self.task.channels is not None else set())
            state = {name: state[name] for name in kept & state.keys()}
        vars(self).update(state)

    @classmethod
    def observation_size(cls, task: Task) -> int:
        return task.layout.size

    @classmethod
    def probes(cls, task: Task) -> int:
        """Return the steps that earn nothing before the slots. With any, an episode terminates."""
        return 0

    @classmethod
    def closed_form(cls, task: Task) -> str:
        """Return what the RIS-only action leaves to ris-gym, in words for a report."""
        return task.link.closed_form

    @classmethod
    def encode_observation(cls, task: Task, channels: Batch) -> Real:
        """Return the part of an observation that shows these channels."""
        hops = task.link.whole(task, channels)
        check_shown(task, channels)
        return task.layout.encode(hops._asdict(), task.layout.size)

    @classmethod
    def decode_observation(cls, task: Task, obs: ArrayLike) -> Batch:
        """Return the channel that an observation shows."""
        hops = task.layout.decode(checked(obs, "observation", *observation_sizes(task)))
        return hops.H if hops.T is None else Cascade(*hops)

    @classmethod
    def sample(cls, task: Task, given: Batch | None, count: int, seed: int, split: Split) -> Batch:
        """Return whole channels as this episode plays them. See `Link.sample`."""
        return task.link.sample(task, given, count, seed, split)

    @classmethod
    def fit(cls, task: Task, stated: Collection[str]) -> Task:
        """Return the task with what follows from its channels, or refuse settings that clash.

        Args:
            stated: The settings that the user has chosen.
        """
        return task

    @property
    def channel(self) -> Complex:
        """[links, K, N, M], on which the next action is scored."""
        return self._history[0]

    @property
    def observed(self) -> Complex:
        """[links, K, N, M], which the observation shows."""
        return self._history[-1] if self._estimate is None else self._estimate

    def truth(self, rows: Rows | int = ALL) -> Batch:
        """Return a copy of the whole channel that the next action is scored on."""
        return self._copied(self.channel, self._further.true, rows)

    def known(self, rows: Rows | int = ALL) -> Batch:
        """Return a copy of all that the observations show of the channel."""
        return self._copied(self.observed, self._further.shown, rows)

    def placement(self, row: int) -> Placement | None:
        """Return where one link's users are, or None if its channel was given."""
        return None if row in self._fixed else self.source.placement(row)

    def users_m(self, row: int) -> Real | None:
        """Return the positions [K, 3] of one link's users, if a geometry has placed them."""
        if isinstance(self.source, GeometrySource) and row not in self._fixed:
            return self.source.users_m[row]
        return None

    def blank_terms(self, *batch: int) -> Terms:
        """Return zeros with the names, types and shapes of a step's terms."""
        return blank_terms(self.task, *batch)

    def finished(self, rows: Rows | int = ALL) -> Any:
        """Return whether the episodes of `rows` have terminated. Most envs only truncate."""
        return False

    def fixed_channel(self, options: Mapping[str, Channels | None] | None) -> Batch | None:
        """Return the checked channels, one for each link, that a reset's options ask to keep."""
        check_names(options or {}, ["channel"], "reset option")
        if not options or options["channel"] is None:
            return None
        batch = fitting_batch(self.scenario, options["channel"])
        if len(batch) not in (1, len(self.f)):
            raise InputError(f"an episode holds one channel [K, N, M], not {len(batch)}; pass H[i]")
        check_shown(self.task, batch)
        warn_of_redrawn_hops(self.task, as_cascade(batch).parts(), "the held channel")
        return batch[np.arange(len(self.f)) % len(batch)]

    def reset(self, rows: Rows, rngs: Objects, fixed: Batch | None) -> None:
        """Start new episodes on some links, optionally with a `fixed_channel` for all slots."""
        for row, rng in zip(np.arange(len(self.f))[rows].tolist(), rngs, strict=True):
            # Errors get a stream of their own, so that the true channels never depend on them.
            channel_seed, error_seed = rng.bit_generator.random_raw(2).tolist()
            self._rngs[row] = np.random.Generator(np.random.SFC64(channel_seed))
            if self._estimate is not None:
                self._error_rngs[row] = np.random.default_rng(error_seed)
            self._further.begin(row, error_seed, fixed)
            self._seeded(row)
            if fixed is None:
                self._fixed.pop(row, None)
            else:
                self._fixed[row] = (fixed.H if isinstance(fixed, Cascade) else fixed)[row]
        self.f[rows] = self.task.impairments.realise(np.ones(1, complex))
        self.sinr[rows] = 0
        self._errors.waiting.clear()
        self.source.reset(rows, self._rngs[rows])
        for _ in self._history:
            self._draw(rows)
        if not self._model_checked:
            with naming("channel_model"):
                check_fit(self.scenario, self.truth(rows))
            self._model_checked = True
        if self._has_penalty:
            own = fixed is not None or self.task.channel_model is not None
            self.qos_penalty[rows] = episode_penalty(self.task, self.channel[rows] if own else None)

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        """Apply one `checked` action to each of `rows`. Return the rewards and their terms."""
        task, hops = self.task, self._hops(self.channel, self._further.true, rows)
        penalty = self.qos_penalty[rows] if self._has_penalty else None
        reward, terms, f = play_slot(task, hops, task.link.split_action(task, actions), penalty)
        self.f[rows], self.sinr[rows] = f, terms["sinr"]
        return reward, terms

    def advance(self, rows: Rows = ALL) -> None:
        """Move `rows` to their next slot."""
        self._draw(rows)

    def observe(self, rows: Rows | int = ALL) -> Real:
        """Return new arrays with the observations of `rows`."""
        hops = {name: hop[rows] for name, hop in self._further.shown.items()}
        return self.task.layout.encode(hops | {"H": self.observed[rows]}, self._obs_size)

    def _seeded(self, row: int) -> None:
        """Draw what an episode needs before its channels."""

    def _hops(self, H: Complex, further: dict[str, Complex], rows: Rows | int) -> Hops:
        T, D = further.get("T"), further.get("D")
        return Hops(
            H[rows], self.task.layout.T if T is None else T[rows], D if D is None else D[rows]
        )

    def _copied(self, H: Complex, further: dict[str, Complex], rows: Rows | int) -> Batch:
        hops = self._hops(H, further, rows)
        if hops.T is None:
            return hops.H.copy()
        return Cascade(*map(copy.copy, hops))

    def _draw(self, rows: Rows) -> None:
        history = self._history
        for part in self._parts if rows is ALL else [rows]:
            if len(history) > 1:
                history[1:, part] = history[:-1, part]
            history[0, part] = self.source.draw(part, self._rngs[part])
        for row, channel in self._fixed.items():
            history[0, row] = channel
        if self._estimate is not None:
            variance = self.task.impairments.estimation_error
            for part in self._parts if rows is ALL else [rows]:
                error = self._errors.next(self._draw_errors, part, self._error_rngs[part])
                self._estimate[part] = with_error(history[-1, part], error, variance)
        if self._further.true:
            self._further.draw(rows, self.source.hops(rows), self._path_gains(rows))

    def _draw_errors(self, rows: Rows, rngs: Objects, slots: int) -> Complex:
        return complex_normal(slot_uniforms(rngs, slots, self.scenario))

    def _path_gains(self, rows: Rows) -> Real:
        """Where the users' distances are unknown, the mean power of their channels stands in."""
        gains = squared_abs(self.channel[rows]).mean((-2, -1))
        if isinstance(self.source, RicianSource):
            placed = [row not in self._fixed for row in np.arange(len(self.f))[rows].tolist()]
            gains[placed] = self.scenario.path_gain(self.source.placement(rows).distance_m)[placed]
        return gains


def observation_sizes(task: Task) -> tuple[int, ...]:
    """Return the sizes of an observation that shows the channel, without and with feedback."""
    return task.layout.size, task.layout.size + 2 * task.scenario.n_elements + task.scenario.n_users


def _tasks_source(task: Task, links: int, delay: int) -> ChannelSource | None:
    """Return the source that a task asks for in place of its episode's own, if any."""
    if task.channel_model is not None:
        hops = {name: hop.shape[1:] for name, hop in task.given_hops.items()}
        return ModelSource(task.channel_model, task.scenario, links, delay, hops)
    if task.channels is not None:
        return PoolSource(task.channels, links)
    return None if task.geometry_model is None else GeometrySource(task.geometry_model, links)
