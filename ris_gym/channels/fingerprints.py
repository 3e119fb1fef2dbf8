"""Where channels came from: fingerprints that tell whether two sets of them overlap."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ris_gym.channels.cascade import HOP_AXES, Batch, as_cascade
from ris_gym.settings.base import Options
from ris_gym.support.arrays import Bool, chunks
from ris_gym.support.errors import InputWarning

Fingerprints = NDArray[np.uint64]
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
