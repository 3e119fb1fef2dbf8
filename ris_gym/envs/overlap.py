"""The warning for an env that is given test channels to train on."""

import dataclasses
import functools
import warnings

import numpy as np

from ris_gym.channels.cascade import Cascade, as_cascade
from ris_gym.channels.fingerprints import Fingerprints, OverlapWarning, fingerprints
from ris_gym.channels.rician import sample_channels
from ris_gym.task import Task

TEST_SEEDS = range(5)
"""Those of the suites. `evaluate` takes the first by default."""
TEST_CHANNELS, TEST_CHANNELS_WITH_PILOTS = 200, 500
"""The most that either draws for a seed by default."""
MOST_ENTRIES_DRAWN = 2**20
"""For each seed, so that making an env stays cheap."""


def warn_of_test_channels(task: Task) -> None:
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
def _test_fingerprints(task: Task) -> Fingerprints:
    """Return those of H in the first test channels of each seed, [seeds, channels]."""
    most = TEST_CHANNELS_WITH_PILOTS if task.episode.csi.probes else TEST_CHANNELS
    count = max(1, min(most, MOST_ENTRIES_DRAWN // (task.layout.size // 2)))
    rows = []
    for seed in TEST_SEEDS:
        H = as_cascade(task.episode.sample(None, count, seed, "test")).H
        if (
            task.episode.csi.probes
        ):  # That env turns the phase of each user in the scenario's channels.
            H = np.concatenate([H, sample_channels(task.scenario, count, seed)])
        rows.append(fingerprints(H))
    return np.stack(rows)
