"""A flight as `Schedule` shows it: from the UAV, with the first axis towards the nearest user."""

from typing import NamedTuple

import numpy as np

from ris_gym.episodes.uav import LEAST_LENGTH_M, Uav, length
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.task import Task

VELOCITY_SPAN = 2
NEAR = 0.25
"""A distance is shown as the asinh of its ratio to this share of the UAV's `scale_m`."""


class Bearings(NamedTuple):
    """Of a batch of B links.

    Attributes:
        distance_m: [B, K], in the plane.
        users: [B, K, 2], their positions as they are shown.
        common: [B, n], the `landmarks` likewise, and then the time left from 1 down to -1.
        axis: [B], the first axis as a complex number of modulus 1.
        mirrored: [B], where the second axis points to the right, as the next nearest user is there.
        slots_left: [B]
    """

    distance_m: Real
    users: Real
    common: Real
    axis: Complex
    mirrored: Bool
    slots_left: np.ndarray

    @classmethod
    def of(cls, task: Task, uav: Uav, obs: Real) -> "Bearings":
        position_m, users_m, slots_left = uav.read(obs, task.episode.observation)
        (B, K, _), marks_m = users_m.shape, landmarks(task)
        places_m = np.concatenate([users_m[..., :2], np.tile(marks_m, (B, 1, 1))], 1)
        offsets = places_m - position_m[:, None]
        distance_m, towards = length(offsets), offsets[..., 0] + 1j * offsets[..., 1]
        axis = np.exp(1j * np.angle(towards[np.arange(B), distance_m[:, :K].argmin(-1)]))
        shrunk = np.arcsinh(distance_m / (NEAR * uav.scale_m)) / (distance_m + LEAST_LENGTH_M)
        turned = towards * shrunk * axis.conj()[:, None]
        second = distance_m[:, :K].argsort(-1, kind="stable")[:, min(1, K - 1)]
        mirrored = (turned[np.arange(B), second].imag < 0) & (K > 1)
        shown = np.where(mirrored[:, None], turned.conj(), turned).view(float)
        common = np.c_[shown[:, 2 * K :], 2 * slots_left / uav.slots - 1]
        return cls(
            distance_m[:, :K],
            shown[:, : 2 * K].reshape(B, K, 2),
            common,
            axis,
            mirrored,
            slots_left,
        )

    def velocity(self, action: Real) -> Real:
        """Return the env's velocity [B, 2] for the view's."""
        across = np.where(self.mirrored, -action[:, 1], action[:, 1])
        turned = VELOCITY_SPAN * (action[:, 0] + 1j * across) * self.axis
        return (turned / np.maximum(np.abs(turned), 1))[:, None].view(float)


def landmarks(task: Task) -> Real:
    """Return (x, y) of the node of a geometry that stays on the ground, and of any end, [n, 2]."""
    places = [task.fixed_node_m, task.flight.end_m if task.flight else None]
    return np.array([place[:2] for place in places if place is not None]).reshape(-1, 2)
