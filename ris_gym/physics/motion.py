"""Users who walk, and whose scattering fades from slot to slot."""

import math

import numpy as np

from ris_gym.mobility import Mobility
from ris_gym.physics.channel import Placement, complex_normal
from ris_gym.physics.sources import RicianSource, uniforms
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex, Objects, Real, Rows


def fold(position: Real) -> Real:
    """Reflect positions at 0 and 1 until they lie between them."""
    return np.abs(position - 2 * np.round(position / 2))


def walk(scenario: Scenario, position: Real, heading_rad: Real, stride_m: float) -> Real:
    """Move users one stride, each at its own fixed angle to the direction away from the RIS.

    Args:
        position: [..., 3, K], such that `place(scenario, fold(position))` is the placement.
            Folding makes users turn back at the ring's edges and keeps their spread uniform.
        heading_rad: [..., K]
    """
    near, far = scenario.distance_m
    distance_m = near + (far - near) * fold(position[..., 0, :])
    outward = stride_m * np.cos(heading_rad) / (far - near or math.inf)
    around = stride_m * np.sin(heading_rad) / distance_m / np.pi
    return position + np.stack([outward, around, around], axis=-2)


class MovingSource(RicianSource):
    """Users walk, and the scattering is a stationary first-order autoregression."""

    def __init__(self, scenario: Scenario, links: int, mobility: Mobility) -> None:
        super().__init__(scenario, links)
        self.mobility = mobility
        self.scattering = np.zeros_like(self.mean)
        self.memory = np.zeros((links, 1, 1, 1), np.float32)

    def reset(self, rows: Rows, rngs: Objects) -> None:
        super().reset(rows, rngs)
        self.memory[rows] = 0  # An episode's first slot owes nothing to the one before it.

    def draw(self, rows: Rows, rngs: Objects) -> Complex:
        self.position[rows] = walk(
            self.scenario, self.position[rows], self.heading_rad[rows], self.mobility.stride_m
        )
        self._locate(rows)
        memory = self.memory[rows]
        scattering = complex_normal(uniforms(rngs, self.uniform_shape), np.sqrt(1 - memory**2))
        scattering += memory * self.scattering[rows]
        self.scattering[rows], self.memory[rows] = scattering, self.mobility.slot_correlation
        return self.mean[rows] + self.deviation[rows] * scattering

    def placement(self, rows: Rows | int) -> Placement:
        return self._placed(rows, fold(self.position[rows]))
