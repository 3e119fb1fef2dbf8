"""The link with a stream for each user, over any leading batch axes. docs/multifeed.md derives it.

In SNR units, E [..., K, N, L] is what each user hears of each feed, the precoder V [..., L, K] has
norm at most 1, and the combiners w are rows, [..., K, N].
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ris_gym.physics import link
from ris_gym.support.arrays import Bool, Complex, Real, matvec, squared_norm, total, vecmat

TINY = 1e-30
LEAST_SHARE = 1e-12
LEAST_LEFT = 0.1
DAMPING = 0.6
"""The old weights' part in the geometric mean with the new ones. Undamped, they oscillate."""
MOST_WEIGHT = 1e3
"""Of a user who misses the QoS, relative to the largest of the given weights."""
HEADROOM = 1 + 1e-5
"""Keeps a user on its threshold through a float32 action."""


@dataclass(frozen=True, eq=False)
class PrecodedDesign:
    """What the transmitter and the users choose for a slot, with several feeds.

    Attributes:
        f: [..., M], the RIS coefficients, |f_m| <= 1.
        V: [..., L, K], one column for each user's stream, in sqrt(W); sum |V|^2 <= Pt.
        W: [..., N, K], one unit-norm combiner per column.
    """

    f: Complex
    V: Complex
    W: Complex

    def __post_init__(self) -> None:
        for name in ("f", "V", "W"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), complex))

    @property
    def p(self) -> Real:
        """[..., K], the streams' powers in watts."""
        return squared_norm(self.V.mT)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "PrecodedDesign":
        """Return some members of a batch of designs."""
        return PrecodedDesign(self.f[rows], self.V[rows], self.W[rows])


class Goal(NamedTuple):
    """The users' weights [K] in the sum-rate, and the SINR that each must reach."""

    weights: Real
    threshold: float


class Uplink(NamedTuple):
    """The dual uplink, in which the users send, and the best precoder is the MMSE receiver.

    Attributes:
        w: [..., K, N]
        q: [..., K], the users' shares of the power.
        weights: [..., K], the given ones plus a multiplier for each user on its threshold.
    """

    w: Complex
    q: Real
    weights: Real

    def of(self, rows: Any) -> "Uplink":
        """Return some members of a batch."""
        return Uplink(self.w[rows], self.q[rows], self.weights[rows])


def effective(H: Complex, f: Complex, T: Complex, D: Complex | None) -> Complex:
    """Return E_k = H_k diag(f) T + D_k, [..., K, N, L]."""
    rows = H.reshape(*H.shape[:-3], -1, H.shape[-1]) @ (f[..., None] * T)
    E = rows.reshape(*rows.shape[:-2], *H.shape[-3:-1], -1)
    return E if D is None else E + D


def precoded_sinr(E: Complex, V: Complex, w: Complex) -> Real:
    """Return |w_k^H E_k v_k|^2 / (sum_{i != k} |w_k^H E_k v_i|^2 + |w_k|^2), [..., K]."""
    w, energy = link.nonzero_rows(w)
    heard = np.square(np.abs(vecmat(w, E) @ V))
    signal = heard.diagonal(0, -2, -1)
    return signal / (total(heard) - signal + energy)


def mmse_combiners(E: Complex, V: Complex) -> Complex:
    """Return the combiners that give each user its best SINR. They are not normalised."""
    streams = E @ V[..., None, :, :]
    own = streams.diagonal(0, -3, -1).mT
    return np.linalg.solve(with_noise(streams @ streams.conj().mT), own[..., None])[..., 0]


def with_noise(gram: Complex) -> Complex:
    """Return I + gram. At an extreme SNR the I grows, so that the sum stays invertible."""
    noise = 1 + 1e-14 * np.trace(gram, axis1=-2, axis2=-1).real
    return gram + noise[..., None, None] * np.eye(gram.shape[-1])


def first_uplink(E: Complex, goal: Goal) -> Uplink:
    """Return equal powers, with each user on its strongest direction."""
    w = np.linalg.eigh(E @ E.conj().mT)[1][..., -1]
    shares = np.full(E.shape[:-2], 1 / E.shape[-3])
    return Uplink(w, shares, np.broadcast_to(goal.weights, shares.shape))


def uplink_step(E: Complex, uplink: Uplink, goal: Goal) -> tuple[Uplink, Complex, Real]:
    """Move the combiners, the powers and the multipliers one step up the weighted sum-rate.

    Returns:
        The next uplink; the gradient in conj(E), [..., K, N, L]; and the present weighted
        sum-rate in nats, less a charge for any shortfall, [...].
    """
    w, q, weights = uplink
    h = np.sqrt(q)[..., None] * vecmat(w, E)
    Q = np.linalg.inv(with_noise(h @ h.conj().mT))
    mse = Q.diagonal(0, -2, -1).real.clip(TINY, 1 - 1e-15)
    scaled = weights / mse
    Z = (Q * scaled[..., None, :]) @ (Q @ h)
    nats = -np.log(mse)
    value = nats @ goal.weights - np.vecdot(weights, np.maximum(np.log1p(goal.threshold) - nats, 0))

    # What a user's power costs: its part of the budget, and the harm that it does to the others.
    coupling = np.square(np.abs(Q))
    harm = np.maximum(matvec(coupling, scaled) - weights * mse, 0)
    price = np.maximum(total(weights * (1 - mse) - harm), 0)[..., None]
    shares = np.maximum(q * weights * (1 - mse) / (price * q + harm + TINY), LEAST_SHARE)
    lack = goal.threshold * HEADROOM * mse / (1 - mse)
    pinned = (lack > 1) | (weights > goal.weights)
    if pinned.any():
        pinned &= lack > lack.min(-1, keepdims=True)  # Someone must take what is left.
        # The whole step would swing to and fro.
        halfway = np.sqrt(q * _with_pinned(shares, q * np.minimum(lack, 4), pinned))
        shares = np.where(pinned.any(-1, keepdims=True), halfway, shares)
        weights = _multipliers(coupling / mse[..., None, :], uplink, pinned, goal)

    following = Uplink(
        link.unit_rows(matvec(E, Z.conj())), shares / total(shares)[..., None], weights
    )
    return following, (np.sqrt(q)[..., None] * w)[..., None] * Z[..., None, :], value


def _with_pinned(shares: Real, needs: Real, pinned: Bool) -> Real:
    """Return what pinned users need, and for the others the rest in the ratio of their shares."""
    left = np.maximum(1 - total(needs * pinned), LEAST_LEFT) / total(shares * ~pinned)
    return np.maximum(np.where(pinned, needs, shares * left[..., None]), LEAST_SHARE)


def _multipliers(coupling: Real, uplink: Uplink, pinned: Bool, goal: Goal) -> Real:
    """Move the pinned users' weights towards those at which their present powers are the best.

    With slope[k, j] = d rate_j / d log q_k, power must be worth as much to each of them as to the
    others together. That is a linear system in the weights.
    """
    q, eye = uplink.q, np.eye(pinned.shape[-1])
    slope = eye - coupling
    others = (slope * ~pinned[..., None]).sum(-2) / total(q * ~pinned)[..., None]
    system = np.where(
        pinned[..., None], slope / q[..., None] - others[..., None, :] + 1e-9 * eye, eye
    )
    exact = np.linalg.solve(system, (goal.weights * ~pinned)[..., None])[..., 0]
    most = MOST_WEIGHT * goal.weights.max()
    damped = np.maximum(uplink.weights, 1e-3) ** DAMPING * exact.clip(TINY, most) ** (1 - DAMPING)
    return np.where(
        pinned & (exact > goal.weights), np.maximum(damped, goal.weights * 1.001), goal.weights
    )


def downlink(E: Complex, uplink: Uplink, goal: Goal) -> tuple[Complex, Complex]:
    """Return V and w, with the uplink's SINRs or better, and with the QoS met where it can be."""
    h = vecmat(uplink.w, E)
    sent = np.sqrt(uplink.q)[..., None] * h
    Q = np.linalg.inv(with_noise(sent @ sent.conj().mT))
    directions = link.unit_rows((Q @ sent).conj()).mT
    gains = np.square(np.abs(h @ directions))
    sinr = np.maximum(1 / Q.diagonal(0, -2, -1).real - 1, 0)
    p = np.linalg.solve(_balance(gains, sinr), sinr[..., None])[..., 0].clip(LEAST_SHARE, 1)
    return meeting_qos(
        E, directions * np.sqrt(p / total(p)[..., None])[..., None, :], goal.threshold
    )


def meeting_qos(E: Complex, V: Complex, threshold: float) -> tuple[Complex, Complex]:
    """Return V and its combiners, once the users below the threshold are put just on it.

    The others give up power in proportion. For fixed directions that is a linear system, and where
    it has no solution V stays as it is.
    """
    w, given = link.unit_rows(mmse_combiners(E, V)), np.maximum(squared_norm(V.mT), LEAST_SHARE)
    directions, K = link.unit_rows(V.mT).mT, V.shape[-1]
    gains = np.square(np.abs(vecmat(w, E) @ directions))
    target = np.full(given.shape, threshold * HEADROOM)
    balance, p, pinned = _balance(gains, target), given, np.zeros(given.shape, bool)
    for _ in range(K if threshold else 0):
        short = (matvec(balance, p) < target) & ~pinned
        if not short.any():
            break
        pinned |= short
        # The powers are fixed + t * growing, where t scales the users who are not pinned.
        system = np.where(pinned[..., None], balance, np.eye(K))
        sides = np.stack([target * pinned, given * ~pinned], -1)
        fixed, growing = np.moveaxis(np.linalg.solve(system, sides), -1, 0)
        growing = np.where(pinned.all(-1, keepdims=True), fixed, growing)
        p = fixed + ((1 - total(fixed)) / np.maximum(total(growing), TINY))[..., None] * growing
    works = ((p > 0) & (matvec(balance, p) >= target * (1 - 1e-6))).all(-1, keepdims=True)
    p = np.where(works, p, given)
    return directions * np.sqrt(p / total(p)[..., None])[..., None, :], w


def precode(E: Complex, goal: Goal, steps: int) -> tuple[Complex, Complex]:
    """Return V and w for a fixed surface. It is a local method, so they need not be the best."""
    uplink = first_uplink(E, goal)
    for _ in range(steps):
        uplink, _, _ = uplink_step(E, uplink, goal)
    return downlink(E, uplink, goal)


def _balance(gains: Real, sinr: Real) -> Real:
    """Return A, [..., K, K], such that A p >= sinr where the powers p reach these SINRs."""
    own = np.eye(gains.shape[-1], dtype=bool)
    return np.where(own, gains * (1 + 1e-12) + TINY, -sinr[..., None] * gains)
