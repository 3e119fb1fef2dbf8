"""Where an index flies: nowhere, to the users' centroid, or to one that it weighs."""

import numpy as np

from ris_gym.episodes.uav import LEAST_LENGTH_M, Uav, Whereabouts, length
from ris_gym.support.arrays import Real

COURSES = HOVER, CENTROID, GREEDY = "hover", "centroid", "greedy"


def log_distances(uav: Uav, place: Whereabouts) -> Real:
    """Return the logarithm of each user's distance from the UAV, [B, K]."""
    return np.log(
        np.linalg.norm(place.users_m - uav.flight.aloft(place.position_m)[:, None], axis=-1)
    )


def weighted_centroid(place: Whereabouts, logarithms: Real) -> Real:
    """Return the users' centroid [B, 2] under the weights with these logarithms [B, K]."""
    weights = np.exp(logarithms - logarithms.max(-1, keepdims=True))
    return (weights[:, None] @ place.users_m[..., :2])[:, 0] / weights.sum(-1, keepdims=True)


def towards(
    uav: Uav, position_m: Real, target_m: Real, cruise: Real | float = 0.0, limit: float = 1.0
) -> Real:
    """Return the velocity [..., 2] that leads straight to a target, as near as the area allows.

    Args:
        cruise: The least speed, over the greatest. The UAV then passes the target to and fro,
            which takes less power than a hover.
        limit: The share of the greatest speed that it never passes.
    """
    offset = target_m.clip(*uav.flight.corners) - position_m
    distance_m = length(offset)
    speed = (distance_m / max(uav.flight.stride_m, LEAST_LENGTH_M)).clip(
        np.minimum(cruise, limit), limit
    )
    heading = np.arctan2(offset[..., 1], offset[..., 0])
    return speed[..., None] * np.stack([np.cos(heading), np.sin(heading)], -1)
