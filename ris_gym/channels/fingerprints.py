"""Where channels came from: fingerprints that tell whether two sets of them overlap."""

import dataclasses
import functools
import itertools
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ris_gym.channels.cascade import HOP_AXES, Batch, Cascade, as_cascade
from ris_gym.channels.rician import sample_channels
from ris_gym.settings.base import Options
from ris_gym.support.arrays import Bool, chunks
from ris_gym.support.errors import InputWarning

if TYPE_CHECKING:
    from ris_gym.task import Task

Fingerprints = NDArray[np.uint64]
TEST_SEEDS = range(5)
"""Those of the suites. `evaluate` takes the first by default."""
TEST_CHANNELS, TEST_CHANNELS_WITH_PILOTS = 200, 500
"""The most that either draws for a seed by default."""
MOST_ENTRIES_DRAWN = 2**20
"""For each seed, so that making an env stays cheap."""
HOP_KEYS = {"H": np.uint64(1), "T": np.uint64(0x94D049BB133111EB), "D": np.uint64(2**61 - 1)}


class Origin(NamedTuple):
    """What a policy was trained on, as far as that is known.

    Attributes:
        settings: Of the task.
        seen: The given channels that training or validation used.
        held_out: Those of the same file that were kept for the test.
    """

    settings: Options
    seen: Fingerprints | None = None
    held_out: Fingerprints | None = None


class OverlapWarning(InputWarning):
    """Channels that are used for training are test channels too."""


def fingerprints(channels: Batch) -> Fingerprints:
    """Return a fingerprint of each channel of a batch. It survives a file in single precision."""
    return np.sum(_hop_fingerprints(channels), 0)


def among(channels: Batch, known: Fingerprints) -> Bool:
    """Return which channels have one of these marks.

    A mark may leave out T or D: an env can draw those itself, and release 0.2.0 marked H alone.
    """
    of_H, *others = _hop_fingerprints(channels)
    subsets = (each for size in range(3) for each in itertools.combinations(others, size))
    return np.any([np.isin(sum(subset, of_H), known) for subset in subsets], 0)


def warn_of_test_channels(task: "Task") -> None:
    """Warn if a task's given channels are among those that `evaluate` or a suite draws."""
    if task.channels is None or task.marks is None:
        return
    # A cascade's H tells, whatever other hops came with it.
    own = fingerprints(task.channels.H) if isinstance(task.channels, Cascade) else task.marks
    drawing = dataclasses.replace(task, channels=None, objective="sum_rate")
    shared = np.isin(_test_fingerprints(drawing), own)
    if shared.any():
        seeds = ", ".join(str(seed) for seed in TEST_SEEDS if shared[seed].any())
        message = (
            f"these channels overlap the test set: {shared.sum()} of them are scored by evaluate "
            f"or a suite (seed {seeds}), so training on them spoils the score; draw yours with "
            "sample_channels(..., split='train')"
        )
        warnings.warn(message, OverlapWarning, stacklevel=2)


@functools.lru_cache(32)
def _test_fingerprints(task: "Task") -> Fingerprints:
    """Return those of H in the first test channels of each seed, [seeds, channels]."""
    most = TEST_CHANNELS_WITH_PILOTS if task.pilots else TEST_CHANNELS
    count = max(1, min(most, MOST_ENTRIES_DRAWN // (task.layout.size // 2)))
    rows = []
    for seed in TEST_SEEDS:
        H = as_cascade(task.episode.sample(task, None, count, seed, "test")).H
        if task.pilots:  # That env turns the phase of each user in the scenario's channels.
            H = np.concatenate([H, sample_channels(task.scenario, count, seed)])
        rows.append(fingerprints(H))
    return np.stack(rows)


def _hop_fingerprints(channels: Batch) -> list[Fingerprints]:
    """Return each hop's part of the marks, with that of H first."""
    hops, found = as_cascade(channels).parts(), []
    for name, hop in hops.items():
        draws = hop if hop.ndim > HOP_AXES[name] else hop[None]
        size = 2 * draws[0].size
        words = (
            np.ascontiguousarray(draws[rows], np.complex64).view(np.uint32).reshape(-1, size)
            for rows in chunks(len(draws), size)
        )
        own = np.concatenate([each @ _keys(size) for each in words])
        found.append(np.broadcast_to(own * HOP_KEYS[name], len(hops["H"])))
    return found


@functools.lru_cache(8)
def _keys(size: int) -> Fingerprints:
    """Return odd multipliers. Run folders store marks, so these never change."""
    keys = np.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (keys ^ keys >> 31) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
