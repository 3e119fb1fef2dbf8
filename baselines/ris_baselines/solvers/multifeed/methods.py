"""Each method's surface, fitted to the hardware and given its precoder."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ris_baselines.solvers.cached import solve_cached
from ris_baselines.solvers.multifeed import fast, wmmse
from ris_baselines.solvers.solution import Solution, Status
from ris_baselines.solvers.solver import (
    Request,
    Solver,
    solution_of,
)
from ris_baselines.solvers.surface import Surface
from ris_gym.channels.cascade import Batch
from ris_gym.links.multi_feed import MULTI_FEED
from ris_gym.physics import precoding
from ris_gym.physics.design import PrecodedDesign
from ris_gym.physics.precoding import RateTarget
from ris_gym.physics.uplink import downlink, first_uplink, precode, uplink_step
from ris_gym.settings.impairments import TURNS, Impairments, turned
from ris_gym.support.arrays import Complex, Real, total, unit_rows, vecmat
from ris_gym.support.old_paths import renamed
from ris_gym.task import Task

ENTRIES_AT_ONCE = 2**16
PRECODING_STEPS = 60


class Candidates(NamedTuple):
    """Candidates f [B, S, M], V [B, S, L, K] and w [B, S, K, N], and wmmse's own record."""

    f: Complex
    V: Complex
    w: Complex
    result: wmmse.Result | None = None


Method = Callable[[Surface, Impairments, int], Candidates]


def _fast(surface: Surface, hardware: Impairments, seed: int) -> Candidates:
    f, uplink = fast.candidates(surface, seed)
    if not hardware.ideal_hardware:
        uplink = uplink.of((slice(None), np.arange(f.shape[1]).repeat(TURNS)))
        f = _turned(f, hardware)
    E = surface.heard(f)
    for _ in range(PRECODING_STEPS // 3):
        uplink, _, _ = uplink_step(E, uplink, surface.goal)
    return Candidates(f, *downlink(E, uplink, surface.goal))


def _wmmse(surface: Surface, hardware: Impairments, seed: int) -> Candidates:
    result = wmmse.alternate(surface, seed)
    f, goal = result.f[:, None], surface.goal
    if hardware.ideal_hardware:
        V, w = precoding.meeting_qos(surface.heard(f), result.V[:, None], goal.threshold)
        return Candidates(f, V, w, result)
    f = _turned(f, hardware)
    return Candidates(f, *precode(surface.heard(f), goal, PRECODING_STEPS), result)


def _zero_forcing(surface: Surface, hardware: Impairments, seed: int) -> Candidates:
    f = surface.holograms(1, seed)
    uplink = first_uplink(surface.heard(f), surface.goal)
    f, uplink, _ = fast.ascend(surface, f, uplink, PRECODING_STEPS)
    f = f if hardware.ideal_hardware else _turned(f, hardware)
    E = surface.heard(f)
    h = vecmat(uplink.w, E)
    directions = unit_rows(np.linalg.pinv(h).astype(complex).mT)
    gains = np.square(np.abs((h * directions).sum(-1)))
    V = directions.mT * np.sqrt(_water_filled(gains, surface.goal))[..., None, :]
    return Candidates(f, *precoding.meeting_qos(E, V, surface.goal.threshold))


def _turned(f: Complex, hardware: Impairments) -> Complex:
    """Return what the hardware applies for each candidate at several common phases."""
    return hardware.realise(turned(hardware, f))


def _water_filled(gains: Real, goal: RateTarget) -> Real:
    """Return the best shares for streams that do not interfere, each at least on its threshold."""
    floors = 1 / np.maximum(gains, precoding.TINY)
    low, high = (
        np.zeros_like(floors[..., :1]),
        (1 + floors.max(-1, keepdims=True)) / goal.weights.max(),
    )
    for _ in range(150):
        level = (low + high) / 2
        shares = np.maximum(level * goal.weights - floors, goal.threshold * floors + precoding.TINY)
        over = total(shares)[..., None] > 1
        low, high = np.where(over, low, level), np.where(over, level, high)
    return shares / total(shares)[..., None]


def _run(name: str, method: Method, task: Task, channels: Batch, request: Request) -> Solution:
    size = max(1, ENTRIES_AT_ONCE // task.scenario.channel_size)
    return solve_cached(name, partial(_solve, method), task, channels, size, request)


def _solve(method: Method, task: Task, channels: Batch, seed: int) -> Solution:
    started, surface = time.perf_counter(), Surface(task, channels)
    f, V, w, result = method(surface, task.impairments, seed)
    reward = surface.goal.reward(precoding.precoded_sinr(surface.heard(f), V, w))
    best = np.arange(len(f)), reward.argmax(-1)
    design = PrecodedDesign(f[best], V[best] * task.scenario.power_w**0.5, w[best].mT)
    seconds = np.full(len(f), (time.perf_counter() - started) / len(f))
    if result is None:
        return solution_of(task, channels, design, seconds)
    status = np.where(result.rounds < wmmse.MAX_ROUNDS, Status.CONVERGED, Status.MAX_ROUNDS)
    earlier = [rates[:rounds] for rates, rounds in zip(result.rates, result.rounds, strict=True)]
    return solution_of(task, channels, design, seconds, status, earlier)


def _solver(name: str, method: Method, description: str, title: str = "") -> Solver:
    run = partial(_run, name, method)
    return Solver(name, description, run, [MULTI_FEED], title=title, batched=True)


WMMSE = _solver(
    "wmmse",
    _wmmse,
    "The field's alternation of MMSE combiners, the weighted-MMSE precoder and phase steps, from "
    "one start. It is a local method, so an agent can pass it.",
    "WMMSE",
)
FAST = _solver(
    "fast", _fast, "This project's solver: gradient ascent on the RIS phases, from many starts."
)
ZERO_FORCING = _solver(
    "zero_forcing", _zero_forcing, "Zero-forcing with water-filling, on one start of fast."
)


__getattr__ = renamed  # For pickles of release 0.2.0.
