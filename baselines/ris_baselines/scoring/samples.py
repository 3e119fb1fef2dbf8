"""What everyone in a benchmark is scored on, and the envs that play it."""

import copy
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from ris_baselines.scoring.slots import Metrics
from ris_gym.channels.cascade import Batch, Cascade, stacked
from ris_gym.channels.fingerprints import Fingerprints, OverlapWarning, fingerprints
from ris_gym.channels.user_model import UNREPEATABLE, ChannelModel, episode_of
from ris_gym.support import limits
from ris_gym.support.errors import InputError
from ris_gym.support.seeds import Split, split_seed
from ris_gym.task import Task

Unit = Literal["channel", "episode"]
MOST_AT_ONCE = 256
MOST_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Samples:
    """Channels to decide on one by one, or seeded episodes.

    Attributes:
        channels: [count, K, N, M], or None for episodes.
        episode_slots: In place of the env's usual length.
        traces: [count], the episode of the user's model that each of `channels` is from.
        metrics: What is scored beside the env's own figures.
        timed: Whether decisions are timed.
    """

    task: Task
    count: int
    seed: int = 0
    split: Split = "test"
    channels: Batch | None = None
    episode_slots: int | None = None
    traces: Fingerprints | None = None
    metrics: Metrics = field(default_factory=dict)
    timed: bool = False

    @classmethod
    def draw(
        cls, unit: Unit, task: Task, count: int, seed: int, split: Split, slots: int | None = None
    ) -> "Samples":
        """Return `count` samples. Of a task's own channels, take the first, or all there are."""
        count = limits.check_whole("count", count, 1, limits.MAX_BATCH)
        samples = cls(task, count, seed, split, episode_slots=slots)
        if task.channel_model is not None:
            samples._check_repeatable(task.channel_model)
        if unit == "episode":
            return samples
        if task.channel_model is not None:
            samples = samples._one_slot_each(task.channel_model)
        given = samples.channels if task.channels is None else task.channels[:count]
        channels = task.episode.sample(given, count, seed, split)
        return replace(samples, count=len(channels), channels=channels)

    @property
    def given(self) -> Batch:
        """The channels, for a baseline that cannot play episodes."""
        assert self.channels is not None
        return self.channels

    @property
    def length(self) -> int:
        """The slots of an episode."""
        return self.episode_slots or self.task.slots

    @property
    def slots(self) -> int:
        """The slots of a sample. A channel is played as the first slot of an episode."""
        return self.length if self.channels is None else 1

    @property
    def steps(self) -> int:
        """The steps of a sample: its slots, and any probes before them."""
        return self.slots + self.task.episode.csi.probes

    @property
    def first_seed(self) -> int:
        """Sample i begins with `reset(seed=first_seed + i)`."""
        return split_seed(self.split, self.seed)

    @property
    def shares_sources(self) -> bool:
        """Whether two samples can show the same channel or trace."""
        return self.task.channels is not None or self.task.channel_model is not None

    def sources(self, played: Fingerprints) -> Fingerprints:
        """Return what each slot was taken from, given its channel's fingerprint [count, slots]."""
        if self.traces is not None:
            return self.traces[:, None]
        if self.task.channel_model is not None:
            return np.broadcast_to(played.sum(1, keepdims=True), played.shape)
        return played

    def options(self, rows: slice | int) -> dict[str, Batch]:
        """Return the options of the reset that begins some samples."""
        return {} if self.channels is None else {"channel": self.channels[rows]}

    def env(self, count: int | None = None) -> Any:
        """Return a single env, or a vector env of `count`."""
        task, length = self._played_task, self.task.preset.time_limit and self.length
        with warnings.catch_warnings(action="ignore", category=OverlapWarning):
            if count is None:
                return gym.make(task.env_id, length, disable_env_checker=True, scenario=task)
            return gym.make_vec(task.env_id, count, scenario=task, max_episode_steps=length)

    def batches(self) -> Iterator[tuple[Any, Any]]:
        """Yield vector envs that have begun all the samples, each with its first observations."""
        fitting = max(1, MOST_ENTRIES_AT_ONCE // self.task.scenario.channel_size)
        size, envs = min(fitting, MOST_AT_ONCE), None
        for start in range(0, self.count, size):
            rows = slice(start, min(start + size, self.count))
            if envs is None or envs.num_envs != rows.stop - start:
                envs = self.env(rows.stop - start)
            with warnings.catch_warnings(action="ignore"):  # The whole set was checked before.
                obs, _ = envs.reset(seed=self.first_seed + start, options=self.options(rows))
            yield envs, obs

    @cached_property
    def _played_task(self) -> Task:
        if self.traces is None:
            return self.task
        # The hops say what an observation shows.
        hops = self.channels if isinstance(self.channels, Cascade) else None
        return replace(self.task, channel_model=None, channels=hops)

    def _episode(self, model: ChannelModel, index: int, slots: int) -> Batch:
        rng = np.random.default_rng(self.first_seed + index)
        return stacked(list(itertools.islice(episode_of(model, self.task.scenario, rng), slots)))

    def _check_repeatable(self, model: ChannelModel) -> None:
        first, again = (fingerprints(self._episode(model, 0, 2)) for _ in range(2))
        if not np.array_equal(first, again):
            raise InputError(
                f"{UNREPEATABLE}, so policies cannot be compared on it; draw only from the "
                "generator that it is given"
            )

    def _one_slot_each(self, model: ChannelModel) -> "Samples":
        """Take one slot of each episode, since the slots of one are not independent."""
        limits.check_sizes(self.count, *self.task.scenario.channel_shape)
        channels, traces = [], []
        for index in range(self.count):
            episode = self._episode(model, index, self.length)
            channels.append(copy.deepcopy(episode[index % len(episode)]))
            traces.append(fingerprints(episode).sum())
        return replace(self, channels=stacked(channels), traces=np.array(traces))
