"""The beam iteration that the fast solver, the upper bound and AO's start share.

Everything is in SNR units. `G` is [B, K, N, M], and S candidate beams are rows, [B, S, M].
"""

import numpy as np

from ris_gym.physics import link
from ris_gym.support.arrays import Complex, Real, squared_norm, total, unit_modulus

DAMPING = 0.8
"""The old weights' part in the geometric mean with the new ones. Undamped, they oscillate."""


def signals(G: Complex, beams: Complex) -> Complex:
    """Return G_k f for every beam and user, [B, S, K, N]."""
    B, K, N, M = G.shape
    return (beams @ G.reshape(B, K * N, M).mT).reshape(B, -1, K, N)


def pull(G: Complex, weighted_signals: Complex) -> Complex:
    """Return sum_k G_k^H y_k, [B, S, M], for y [B, S, K, N]."""
    B, K, N, M = G.shape
    return (weighted_signals.reshape(B, -1, K * N).conj() @ G.reshape(B, K * N, M)).conj()


def dominant_directions(G: Complex) -> tuple[Complex, Real]:
    """Return each user's first right singular vector [B, K, M] and singular value [B, K].

    The free phase is fixed by making the vector's sum real, whatever LAPACK returns.
    """
    values, vectors = np.linalg.eigh(G @ G.conj().mT)
    directions = link.unit_rows(np.matvec(G.conj().mT, vectors[..., -1]))
    turn = np.exp(-1j * np.angle(directions.sum(-1, keepdims=True)))
    return directions * turn, np.sqrt(np.maximum(values[..., -1], link.LEAST_GAIN))


def blends(G: Complex, count: int, seed: int) -> Complex:
    """Return the phases of `count` sums of the users' own beams, [B, count, M].

    The sums differ in their relative phases, and in how far weak users are weighted up. All
    channels use the same draws, so a result does not depend on the rest of its batch.
    """
    directions, strengths = dominant_directions(G)
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((count, G.shape[1])))
    weights = strengths[:, None] ** -np.linspace(0, 0.5, count)[:, None]
    return unit_modulus((phases * weights) @ directions)


def floored_gains(received: Complex) -> Real:
    """Return |G_k f|^2, kept above zero."""
    return np.maximum(squared_norm(received), link.LEAST_GAIN)


def ideal_log_weights(gains: Real, needs: Real, is_leader: np.ndarray, threshold: float) -> Real:
    """Return log(a_k / g_k^2), the weights that would make the present beam stationary.

    With t = 1 + the leader's SINR, a_k is t - 1 for the leader and t c for the others. An
    infeasible beam counts as t = 1 + threshold, where all a_k agree and the iteration lowers the
    total power that the QoS needs.
    """
    growth = (link.leader_growth(gains, needs) * is_leader).sum(-1, keepdims=True)
    growth = np.maximum(growth, 1 + threshold + 1e-12)
    a = np.where(is_leader, growth - 1, growth * (threshold / (1 + threshold)))
    return np.log(np.maximum(a, 1e-300)) - 2 * np.log(gains)


def damped(old: Real | None, new: Real) -> Real:
    """Return log weights part of the way from `old` to `new`, with their largest at 0."""
    mixed = new if old is None else DAMPING * old + (1 - DAMPING) * new
    return mixed - mixed.max(-1, keepdims=True)


def merit(gains: Real, threshold: float) -> Real:
    """Rank gains [..., K] by their best sum-rate, or by minus the power that the QoS needs."""
    needs = link.needed_shares(gains, threshold)
    needed = total(needs)
    followers = (gains.shape[-1] - 1) * np.log2(1 + threshold)
    return np.where(
        needed <= 1, np.log2(link.leader_growth(gains, needs).max(-1)) + followers, -needed
    )
