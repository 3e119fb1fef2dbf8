"""(P3): the combiners, in spherical coordinates with two quadratic surrogates."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from ris_baselines.solvers.ao import sphere
from ris_baselines.solvers.ao.convex import Subproblem, compiled
from ris_baselines.solvers.ao.iterate import Iterate
from ris_baselines.solvers.ao.settings import AOSettings
from ris_gym.physics import one_beam
from ris_gym.support.arrays import Real, squared_norm


class CombinerProblem(Subproblem):
    """(P3) in the change of the angles. m^1 bounds a gain from above, and -m^2 from below."""

    def __init__(self, users: int, angles: int) -> None:
        self.change = change = cp.Variable((users, angles))
        self.values = [cp.Parameter(users) for _ in range(2)]
        self.slopes = [cp.Parameter((users, angles)) for _ in range(2)]
        self.curvatures = [cp.Parameter(users, nonneg=True) for _ in range(2)]
        half_square = cp.hstack([cp.sum_squares(change[k]) for k in range(users)]) / 2

        def surrogate(side: int, sign: int) -> cp.Expression:
            linear = self.values[side] + cp.sum(cp.multiply(self.slopes[side], change), 1)
            return linear + sign * cp.multiply(self.curvatures[side], half_square)

        lower, upper = surrogate(0, -1), surrogate(1, 1)
        super().__init__(users, signal=lower, interference=upper, constraints=[])

    def step(self, point: Iterate, gradient: Real, delta: Real) -> Real:
        """Return the change of the angles, [K, 2N - 1], that solves (P3) at `point`."""
        level = self.linearise(point)
        for side, power in enumerate((point.shares / level, point.interfering / level)):
            self.program.assign(
                {
                    self.values[side]: power * point.gains,
                    self.slopes[side]: power[:, None] * gradient,
                    self.curvatures[side]: power * delta,
                }
            )
        return self.program.solve(self.change)


def combiner_steps(point: Iterate, settings: AOSettings) -> Iterator[Iterate]:
    """Yield the iterates of the second inner loop."""
    theta = sphere.to_angles(point.w)
    problem = compiled(CombinerProblem, *theta.shape)
    signal = one_beam.received(point.G, point.f)
    safe = sphere.safe_curvature(signal)
    delta = safe if settings.curvature == "safe" else 2 * squared_norm(signal)
    for _ in range(settings.max_combiner_steps):
        gradient = sphere.gain_gradient(theta, signal)
        while True:
            change = problem.step(point, gradient, delta)
            error = sphere.gain(theta + change, signal) - point.gains - np.vecdot(gradient, change)
            allowed = delta / 2 * np.vecdot(change, change) + 1e-12 * point.gains
            broken = (np.abs(error) > allowed) & (delta < safe)
            if not broken.any():
                break
            delta = np.where(broken, np.minimum(2 * delta, safe), delta)
        theta = theta + change
        previous, point = point, point.improved(w=sphere.to_combiner(theta))
        yield point
        if point is previous or np.linalg.norm(change) <= settings.combiner_tolerance:
            return
