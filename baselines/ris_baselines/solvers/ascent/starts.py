"""Where the search begins. All channels use the same draws, so a batch changes no result."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ris_baselines.solvers.ascent.rates import Variables
from ris_baselines.solvers.beams import dominant_directions
from ris_baselines.solvers.surface import Surface
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls
from ris_gym.physics.precoding import LEAST_SHARE, with_noise
from ris_gym.support.arrays import Complex, Real, squared_norm, total, unit_rows, vecmat
from ris_gym.task import Task

TILT = 0.5
"""How far a start favours the users that its decoding order calls the strongest."""
HIGH_SNR = 150.0
COMMON_SHARES = np.array([1e-9, 0.01, 0.1, 0.4])
"""Of the power, in the starts that add a common stream to a linear design."""


class Given(NamedTuple):
    """What a search need not find.

    Attributes:
        f: [B, M], the phases of every start.
        fixed: The surface must keep them.
        inertia: How hard the surface is pulled back to them. The search is then a short one.
        linear: The best design under linear access, from which some starts of rate-splitting begin.
    """

    f: Complex | None = None
    fixed: bool = False
    inertia: float | None = None
    linear: Controls | None = None


def in_the_uplink(task: Task, surface: Surface) -> bool:
    """Return whether the precoder follows from the dual uplink, and so is no variable."""
    return task.access == "linear" and surface.shape[-1] > 1


def starts(task: Task, surface: Surface, count: int, seed: int, given: Given) -> Variables:
    """Return the `point` of an `Ascent`."""
    access, K, rng = ACCESS[task.access], surface.shape[0], np.random.default_rng(seed)
    strengths = dominant_directions(surface.G)[1]
    B, J, each = len(strengths), K + access.common_streams, np.arange(count)[:, None]
    weights = strengths[:, None] ** -np.linspace(0, 0.7, count)[:, None]
    point: Variables = {"multipliers": np.zeros((B, count, K + (K - 1) * access.ordered))}
    if access.ordered:
        point["order"] = strengths.argsort(-1)[:, _orders(K, count, rng)]
        weights = weights * np.exp(TILT * point["order"].argsort(-1) / K)
    if given.f is None:
        f = surface.holograms(count, seed, weights)
    else:
        f = given.f[:, None].repeat(count, 1)
    if given.linear is not None:
        f[:, : len(COMMON_SHARES)] = given.linear.f[:, None]
    E = surface.heard(task.impairments.realise(f))
    point |= {"phases": np.angle(f).astype(np.float32), "w": _strongest(E)}
    h = vecmat(point["w"], E)
    if access.ordered and given.f is not None:  # A given surface suggests its own order.
        point["order"][:, ::2] = squared_norm(h[:, ::2]).argsort(-1, kind="stable")

    shares = rng.uniform(0.3, 1, (count, J)) + J * (each % (2 * J) == np.arange(J))
    point["log_shares"] = np.tile(np.log(shares / total(shares)[:, None]), (B, 1, 1))
    # With a budget far above the need, the best power may lie too far below it to walk there.
    surplus = np.log(squared_norm(h) / (K * HIGH_SNR) + 1e-30).mean(-1, keepdims=True).clip(0)
    point["log_spent"] = -(0.7 + surplus / 2) * (each % 3) * task.scoring.saves_power
    if not in_the_uplink(task, surface):
        point["directions"] = _mmse_directions(h, np.full(K, 1 / K))
    if access.common_streams:
        common = _strongest(unit_rows(h).conj().mT)[:, :, None]
        point["directions"] = np.concatenate([point["directions"], common], -2)
        point["log_split"] = np.full((B, count, K), -math.log(K))
    if given.linear is not None:
        _begin_at(point, given.linear)
    return {name: np.moveaxis(x, (0, 1), (-2, -1)) for name, x in point.items()}


def _mmse_directions(h: Complex, q: Real) -> Complex:
    """Return the unit rows [..., K, L] of the dual uplink's MMSE receiver."""
    sent = np.sqrt(q)[..., None] * h
    return unit_rows(np.linalg.solve(with_noise(sent @ sent.conj().mT), sent).conj())


def _begin_at(point: Variables, linear: Controls) -> None:
    first, K = len(COMMON_SHARES), linear.w.shape[-2]
    private = linear.streams.mT[:, None, :K]
    power = np.maximum(squared_norm(private), LEAST_SHARE)
    point["w"][:, :first] = unit_rows(linear.w)[:, None]
    point["directions"][:, :first, :K] = unit_rows(private)
    point["log_spent"][:, :first, 0] = np.log(total(power))
    shares = (1 - COMMON_SHARES[:, None]) * power / total(power)[..., None]
    point["log_shares"][:, :first, :K] = np.log(shares)
    point["log_shares"][:, :first, K] = np.log(COMMON_SHARES)


def _strongest(E: Complex) -> Complex:
    """Return the first left singular vector of each matrix."""
    return np.linalg.eigh(E @ E.conj().mT)[1][..., -1]


def _orders(users: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return permutations [count, K]: all if they are few, and else some near the plain one."""
    if math.factorial(users) <= count:
        return np.resize(list(itertools.permutations(range(users))), (count, users))
    noise = np.linspace(0, users / 2, count)[:, None] * rng.standard_normal((count, users))
    return (np.arange(users) + noise).argsort(-1)
