"""What everyone in a contest is scored on."""

from dataclasses import dataclass
from typing import Literal

from ris_gym.physics.channel import sample_channels
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.seeds import Split
from ris_gym.task import Task

Unit = Literal["channel", "episode"]


@dataclass(frozen=True, eq=False)
class Samples:
    """Channels to decide on one by one, or seeded episodes.

    Attributes:
        channels: [count, K, N, M], or None for episodes.
    """

    task: Task
    count: int
    seed: int = 0
    split: Split = "test"
    channels: Complex | None = None

    @classmethod
    def draw(cls, unit: Unit, task: Task, count: int, seed: int, split: Split) -> "Samples":
        """Return `count` samples. Of a task's own channels, take the first, or all there are."""
        if unit == "episode":
            return cls(task, limits.check_whole("count", count, 1, limits.MAX_BATCH), seed, split)
        if task.channels is None:
            H = sample_channels(task.scenario, count, seed, split=split)
        else:
            H = task.channels[:count]
        return cls(task, len(H), seed, split, H)
