"""Separate random streams for training, validation and test."""

from typing import Literal, get_args

import numpy as np

from ris_gym.support.errors import unknown
from ris_gym.support.limits import check_seed

Split = Literal["test", "validation", "train"]


def split_seed(split: Split, seed: int, *keys: int) -> int:
    """Return a 62-bit seed, unrelated to that of any other split, seed or keys.

    A vector env seeds its members with consecutive numbers, so seeds 0 and 1 would share all
    streams but one. Seeds from here lie far apart.
    """
    if split not in get_args(Split):
        raise unknown("split", split, get_args(Split))
    sequence = np.random.SeedSequence(
        check_seed(seed), spawn_key=(get_args(Split).index(split), *keys)
    )
    return int(sequence.generate_state(1, np.uint64)[0]) >> 2
