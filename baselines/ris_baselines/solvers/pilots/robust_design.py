"""The data slot's design under a posterior: it climbs the served rate that is to be expected.

The beam so hedges between a user's likely directions, and each user's margin follows its doubt.
"""

from typing import NamedTuple

import numpy as np

from ris_gym.channels.posterior import Particles
from ris_gym.settings.impairments import TURNS, Impairments, turned
from ris_gym.support.arrays import (
    GOLDEN_RATIO,
    Complex,
    Real,
    matvec,
    squared_norm,
    unit_modulus,
    vecmat,
)

STARTS, STEPS, REFITS = 2, 60, 8
INERTIA, MOMENTUM, PACE = 8.0, 0.7, 0.15
FIRST_SHARPNESS = 0.3
"""The thresholds are blurred at first, so that a user who is far from its own still pulls."""
LOGISTIC_SCALE = 1.7
"""With this, the logistic function is within 0.01 of the normal distribution's."""


class ExpectedRate(NamedTuple):
    """For each beam: the log of its expected served rate [B, C], and that figure's slopes.

    Attributes:
        by_signal: [B, K, C, S], in the conjugate of what each guess receives.
        by_spare: [B, K, C], in the log of each user's part of the spare power.
    """

    value: Real
    by_signal: Complex
    by_spare: Real


def robust_design(
    particles: Particles, threshold: float, hardware: Impairments
) -> tuple[Complex, Real, Complex]:
    """Return f [B, M] to ask for, the power shares [B, K] and the combiners [B, K, N]."""
    w, rows = particles.combined()
    B, K = rows.shape[:2]
    f = before = _first_beams(rows).repeat(K, 1)  # Each start tries each leader.
    spare = np.tile((np.eye(K) + 0.15) / (1 + 0.15 * K), (B, 1, STARTS))
    for step in range(STEPS):
        sharpness = FIRST_SHARPNESS ** max(0, 1 - 1.5 * step / STEPS)
        expected_rate = _expected_rate(particles, rows, f, spare, threshold, sharpness)
        gradient = (expected_rate.by_signal @ rows.conj()).sum(1)
        ahead = INERTIA * np.abs(gradient).mean(-1, keepdims=True) * (f + MOMENTUM * (f - before))
        f, before = unit_modulus(gradient + ahead), f
        spare = _shifted(spare, expected_rate)
    applied = f
    if not hardware.ideal_hardware:
        f = turned(hardware, f)
        applied, spare = hardware.realise(f), spare.repeat(TURNS, -1)
    for _ in range(REFITS):
        spare = _shifted(spare, _expected_rate(particles, rows, applied, spare, threshold))
    each, best = (
        np.arange(B),
        _expected_rate(particles, rows, applied, spare, threshold).value.argmax(-1),
    )
    floor = threshold / (1 + threshold)
    return f[each, best], floor + (1 - K * floor) * spare[each, :, best], w


def _first_beams(rows: Complex) -> Complex:
    """Return sums of the users' strongest directions, at several phases."""
    beams = rows[:, :, rows.shape[2] // 2].conj() + 1e-30
    for _ in range(4):
        beams = vecmat(matvec(rows, beams), rows).conj() + 1e-30
        beams /= np.sqrt(squared_norm(beams))[..., None]
    users = np.arange(rows.shape[1])
    turns = np.outer(np.arange(STARTS), users * GOLDEN_RATIO**users)
    return unit_modulus(np.exp(2j * np.pi * turns) @ beams)


def _expected_rate(
    particles: Particles,
    rows: Complex,
    f: Complex,
    spare: Real,
    threshold: float,
    sharper: float = 1,
) -> ExpectedRate:
    """A guess's gain is |signal + scattering|^2, whose root is close to normal."""
    signal = f[:, None] @ rows.mT
    known = squared_norm(f[:, None] @ particles.measured.conj().mT)
    unknown = np.maximum(squared_norm(f)[:, None] - known, 1e-3)
    doubt = (particles.scattered[..., None] * unknown)[..., None]
    floor, spare = threshold / (1 + threshold), spare[..., None]
    extra = (1 - rows.shape[1] * floor) * spare
    p, power = floor + extra, np.square(np.abs(signal))
    size, needed = np.sqrt(power + doubt / 2), np.sqrt(floor / extra)
    sharpness = LOGISTIC_SCALE * sharper * np.sqrt(2 / doubt)
    served = (
        1 / (1 + np.exp(np.clip(sharpness * (needed - size), -30, 30)))
        if threshold
        else np.ones_like(size)
    )
    gain = power + doubt
    rest = 1 + (1 - p) * gain
    rate = np.log((1 + gain) / rest)

    chance = served.sum(-1, keepdims=True)
    mean_rate = (served * rate).sum(-1, keepdims=True) / chance
    total = mean_rate.sum(1, keepdims=True)
    # Being served counts for the chance that all are, and shifts the mean rate where they are.
    edge = (
        sharpness * served * (1 - served) * np.maximum(1 + (rate - mean_rate) / total, 0) / chance
    )
    share = served / (chance * total)
    by_power = edge / (2 * size) + share * p / ((1 + gain) * rest)
    by_spare = (edge * needed / 2 + share * extra * gain / rest).sum(-1)
    value = np.log(chance).sum(1) + np.log(total[:, 0])
    return ExpectedRate(value[..., 0], by_power * signal, by_spare)


def _shifted(spare: Real, expected_rate: ExpectedRate) -> Real:
    """Move spare power to the users to whom a little of it is worth most."""
    worth = expected_rate.by_spare / (spare * expected_rate.by_spare.sum(1, keepdims=True) + 1e-300)
    spare = np.maximum(spare * worth.clip(0.2, 5) ** PACE, 1e-9)
    return spare / spare.sum(1, keepdims=True)
