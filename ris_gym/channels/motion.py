"""Users who walk, and whose scattering fades from slot to slot."""

import math

import numpy as np

from ris_gym.channels.rician import Placement, rician_terms, stepped_response
from ris_gym.channels.sources import RicianSource, slot_uniforms
from ris_gym.settings.mobility import Mobility
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, Objects, Real, Rows
from ris_gym.support.noise import complex_normal


def fold(position: Real) -> Real:
    """Reflect positions at 0 and 1 until they lie between them."""
    return np.abs(position - 2 * np.rint(position / 2))


def walk(
    scenario: Scenario, position: Real, heading_rad: Real, stride_m: float, strides: int
) -> Real:
    """Return the users' positions after each stride, [strides, ..., 3, K].

    Each keeps its own fixed angle to the direction away from the RIS.

    Args:
        position: [..., 3, K], such that `place(scenario, fold(position))` is the placement.
            Folding makes users turn back at the ring's edges and keeps their spread uniform.
        heading_rad: [..., K]
    """
    near, far = scenario.distance_m
    moves = np.empty((1 + strides, *position.shape))
    moves[0] = position
    moves[1:, ..., 0, :] = stride_m * np.cos(heading_rad) / (far - near or math.inf)
    distance_m = near + (far - near) * fold(moves[:-1, ..., 0, :].cumsum(0))
    moves[1:, ..., 1:, :] = (stride_m * np.sin(heading_rad) / distance_m / np.pi)[..., None, :]
    return moves.cumsum(0)[1:]


class MovingSource(RicianSource):
    """Users walk, and the scattering is a stationary first-order autoregression."""

    has_memory = True

    def __init__(self, scenario: Scenario, mobility: Mobility) -> None:
        super().__init__(scenario)
        self.mobility = mobility

    def _allocate(self, links: int) -> None:
        super()._allocate(links)
        self.scattering = np.zeros_like(self.mean)
        self.memory = np.zeros((links, 1, 1, 1), np.float32)
        self.path = np.zeros((self.ahead.slots, *self.position.shape))

    def placement(self, rows: Rows | int) -> Placement:
        return self._placed(rows, fold(self.path[-1 - len(self.ahead.waiting), rows]))

    def _begin(self, rows: Rows) -> None:
        self.memory[rows] = 0  # An episode's first slot owes nothing to the one before it.

    def _slots(self, rows: Rows, rngs: Objects, slots: int) -> Complex:
        scenario, stride_m = self.scenario, self.mobility.stride_m
        path = walk(scenario, self.position[rows], self.heading_rad[rows], stride_m, slots)
        self.path[:, rows], self.position[rows] = path, path[-1]
        mean, deviation = rician_terms(scenario, self._placed(rows, fold(path)), stepped_response)
        channels = self._faded(rows, slot_uniforms(rngs, slots, scenario))
        parts = channels.view(np.float32)
        parts *= deviation
        channels += mean
        return channels

    def _faded(self, rows: Rows, uniform: Real) -> Complex:
        memory = np.full((*uniform.shape[:2], 1, 1, 1), self.mobility.slot_correlation, np.float32)
        memory[0], self.memory[rows] = self.memory[rows], self.mobility.slot_correlation
        scattering, last = complex_normal(uniform, np.sqrt(1 - memory**2)), self.scattering[rows]
        for fresh, kept in zip(scattering.view(np.float32), memory, strict=True):
            fresh += kept * last.view(np.float32)
            last = fresh
        self.scattering[rows] = scattering[-1]
        return scattering
