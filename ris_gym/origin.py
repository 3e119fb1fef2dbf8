"""Where channels came from: fingerprints that tell whether two sets of them overlap."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ris_gym.physics.cascade import Batch
from ris_gym.physics.channel import sample_channels
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import chunks
from ris_gym.support.errors import InputWarning
from ris_gym.support.settings import Options

Marks = NDArray[np.uint64]
TEST_CHANNELS = 200
"""What `evaluate` draws by default."""
MOST_ENTRIES_DRAWN = 2**22


class Origin(NamedTuple):
    """What a policy was trained on, as far as that is known.

    Attributes:
        settings: Of the task.
        seen: The given channels that training or validation used.
        held_out: Those of the same file that were kept for the test.
    """

    settings: Options
    seen: Marks | None = None
    held_out: Marks | None = None


class OverlapWarning(InputWarning):
    """Channels that are used for training are test channels too."""


def marks(channels: Batch) -> Marks:
    """Return a fingerprint of each channel [B, K, N, M]. It survives a file in single precision."""
    H = np.asanyarray(channels)
    size = 2 * H[0].size
    parts = [
        np.ascontiguousarray(H[rows], np.complex64).view(np.uint32).reshape(-1, size) @ _keys(size)
        for rows in chunks(len(H), size)
    ]
    return np.concatenate(parts)


def warn_of_test_channels(scenario: Scenario, own: Marks) -> None:
    """Warn if channels to train on are among those that `evaluate` draws by default."""
    count = max(1, min(TEST_CHANNELS, MOST_ENTRIES_DRAWN // scenario.channel_size))
    if shared := np.isin(marks(sample_channels(scenario, count, 0)), own).sum():
        message = (
            f"these channels overlap the test set: {shared} of them are evaluate's, so training "
            "on them spoils the score; draw yours with sample_channels(..., split='train')"
        )
        warnings.warn(message, OverlapWarning, stacklevel=2)


@functools.lru_cache(8)
def _keys(size: int) -> Marks:
    """Return odd multipliers. Run folders store marks, so these never change."""
    keys = np.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (keys ^ keys >> 31) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
