"""Access schemes: from the received powers to each user's SINR.

S[k, j], of shape [..., K, J], is the power over the noise with which user k hears stream j.
"""

import functools
from collections.abc import Callable

import numpy as np

from ris_gym.support.arrays import ONE, Array, Real, like, total


def linear_sinr(S: Array) -> Array:
    """Each user decodes its own stream, and treats the others as noise."""
    return S.diagonal(0, -2, -1) / (total(S * like(_others(S.shape[-1]), S)) + like(ONE, S))


@functools.cache
def _others(users: int) -> Real:
    return 1 - np.eye(users)


ACCESS: dict[str, Callable[[Array], Array]] = {"linear": linear_sinr}
