"""The link with a stream for each user, over any leading batch axes. docs/multifeed.md derives it.

In SNR units, E [..., K, N, L] is what each user hears of each feed, the precoder V [..., L, K] has
norm at most 1, and the combiners w are rows, [..., K, N].
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ris_gym.physics import link
from ris_gym.support.arrays import Complex, Real, matvec, squared_norm, total, vecmat

TINY = 1e-30
LEAST_SHARE = 1e-12
HEADROOM = 1 + 1e-5
"""Keeps a user on its threshold through a float32 action."""


@dataclass(frozen=True, eq=False)
class PrecodedDesign:
    """What the transmitter and the users choose for a slot, with several feeds.

    Attributes:
        f: [..., M], the RIS coefficients, |f_m| <= 1.
        V: [..., L, K], one column for each user's stream, in sqrt(W); sum |V|^2 <= Pt.
        W: [..., N, K], one unit-norm combiner per column.
        applied: f is what the hardware applies, and not what it is asked for.
    """

    f: Complex
    V: Complex
    W: Complex
    applied: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name in ("f", "V", "W"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), complex))

    @property
    def p(self) -> Real:
        """[..., K], the streams' powers in watts."""
        return squared_norm(self.V.mT)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "PrecodedDesign":
        """Return some members of a batch of designs."""
        return PrecodedDesign(self.f[rows], self.V[rows], self.W[rows], applied=self.applied)


class Goal(NamedTuple):
    """The users' weights [K] in the sum-rate, and the SINR that each must reach."""

    weights: Real
    threshold: float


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


def meeting_qos(E: Complex, V: Complex, threshold: float) -> tuple[Complex, Complex]:
    """Return V and its combiners, once the users below the threshold are put just on it.

    The others give up power in proportion. For fixed directions that is a linear system, and where
    it has no solution V stays as it is.
    """
    w, given = link.unit_rows(mmse_combiners(E, V)), np.maximum(squared_norm(V.mT), LEAST_SHARE)
    directions, K = link.unit_rows(V.mT).mT, V.shape[-1]
    gains = np.square(np.abs(vecmat(w, E) @ directions))
    target = np.full(given.shape, threshold * HEADROOM)
    balance, p, pinned = balance_of(gains, target), given, np.zeros(given.shape, bool)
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


def balance_of(gains: Real, sinr: Real) -> Real:
    """Return A, [..., K, K], such that A p >= sinr where the powers p reach these SINRs."""
    own = np.eye(gains.shape[-1], dtype=bool)
    return np.where(own, gains * (1 + 1e-12) + TINY, -sinr[..., None] * gains)
