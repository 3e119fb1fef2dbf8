"""(P2): the RIS coefficients, by successive convex approximation."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from ris_baselines.solvers.ao.convex import Subproblem, compiled
from ris_baselines.solvers.ao.iterate import Iterate
from ris_baselines.solvers.ao.settings import AOSettings
from ris_gym.support.arrays import Complex, onto_disc, vecmat


class RisProblem(Subproblem):
    """(P2) in alpha = [Re f; Im f]."""

    def __init__(self, users: int, elements: int) -> None:
        self.alpha = alpha = cp.Variable(2 * elements)
        self.tangent, self.real, self.imag = (cp.Parameter((users, 2 * elements)) for _ in range(3))
        self.tangent_offset = cp.Parameter(users)
        disc = cp.SOC(cp.Constant(np.ones(elements)), cp.reshape(alpha, (2, elements), order="C"))
        super().__init__(
            users,
            signal=self.tangent @ alpha - self.tangent_offset,
            interference=cp.square(self.real @ alpha) + cp.square(self.imag @ alpha),
            constraints=[disc],
        )

    def step(self, point: Iterate) -> Complex:
        """Return the f that solves (P2) linearised at `point`."""
        level = self.linearise(point)
        rows = vecmat(point.w, point.G)  # w_k^H G_k, [K, M]
        slope = 2 * ((rows @ point.f).conj() * point.shares / level)[:, None] * rows
        rows = rows * np.sqrt(point.interfering / level)[:, None]
        self.program.assign(
            {
                self.tangent: np.concatenate([slope.real, -slope.imag], 1),
                self.tangent_offset: point.shares * point.gains / level,
                self.real: np.concatenate([rows.real, -rows.imag], 1),
                self.imag: np.concatenate([rows.imag, rows.real], 1),
            }
        )
        real, imag = self.program.solve(self.alpha).reshape(2, -1)
        return onto_disc(real + 1j * imag)


def ris_steps(point: Iterate, settings: AOSettings) -> Iterator[Iterate]:
    """Yield the iterates of the first inner loop."""
    problem = compiled(RisProblem, len(point.shares), len(point.f))
    for _ in range(settings.max_ris_steps):
        previous, point = point, point.improved(f=problem.step(point))
        yield point
        if np.linalg.norm(point.f - previous.f) <= settings.ris_tolerance:
            return
