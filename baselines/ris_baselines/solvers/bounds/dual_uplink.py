"""A bound on the weighted sum-rate that knows the surface is diagonal. docs/model.md proves it.

Any 0 < Lambda <= I, weights mu > 0 and scales y > 0 give a valid bound. The iteration only makes it
tight.
"""

import numpy as np

from ris_baselines.solvers.bounds.one_beam import CHECK_EVERY, gain_cap
from ris_gym.support.arrays import Complex, Real, squared_norm, total

RANK = 6
"""Of the matrix V with unit rows that takes the place of f, as in a semidefinite relaxation."""
DAMPING, SLOW_DAMPING = 0.6, 0.85
"""The old value's part in the next weights, and in the next Lambda."""
BISECTIONS = 60


def dual_uplink_bound(paths: Complex, weights: Real, iterations: int) -> Real:
    """Return the bound in bit/s/Hz, [B], for paths [B, K, N, L, M] and positive weights [K]."""
    (B, K, N, L, M), shares = paths.shape, weights / weights.sum()
    rows = paths.reshape(B, -1, M)
    V = np.random.default_rng(0).standard_normal((M, 2 * RANK)).view(complex)
    inverse, mu, bound = np.zeros((B, L, L), complex), None, np.full(B, np.inf)
    scales = np.sqrt(squared_norm(V))
    for step in range(iterations + 1):
        values, vectors = np.linalg.eigh(inverse)
        values = np.maximum(values, 1)
        root = vectors[:, None] / np.sqrt(values)[:, None, None]  # Lambda = root root^H
        E = (rows @ (V / scales[..., None])).reshape(B, K, N, L, RANK).mT.reshape(B, K, -1, L)
        whitened = E @ root
        slopes = weights * shares / (1 + shares * total(squared_norm(whitened)))
        mu = slopes if mu is None else mu**DAMPING * slopes ** (1 - DAMPING)
        gradient = (mu[..., None, None] * whitened @ root.conj().mT).reshape(B, K, N, RANK, L)
        V = (gradient.mT.reshape(B, -1, RANK).conj().mT @ rows).conj().mT
        scales = np.sqrt(squared_norm(V))
        scales = np.maximum(scales, 1e-12 * scales.max(-1, keepdims=True) + 1e-100)
        if (iterations - step) % CHECK_EVERY == 0:
            factor = (root.mT[:, None] @ paths).reshape(B, K, -1, M)
            cap = gain_cap(factor, mu[:, None], scales[:, None])
            nats = _best_split(cap / mu, weights) + weights.max() * total(np.log(values))
            bound = np.minimum(bound, nats / np.log(2))
        best = (slopes[..., None, None] * E.conj().mT @ E).sum(1) / weights.max()
        inverse = SLOW_DAMPING * inverse + (1 - SLOW_DAMPING) * best
    return bound


def _best_split(gains: Real, weights: Real) -> Real:
    """Bound sum_k weights_k log(1 + gains_k x_k^2) over sum(x) <= 1, by its Lagrange dual."""
    gains = np.maximum(gains, 1e-100)

    def dual(price: Real) -> tuple[Real, Real]:
        """Return the dual function, and the sum of the x that give it."""
        price = price[:, None]
        x = np.minimum((weights + np.sqrt(np.maximum(weights**2 - price**2 / gains, 0))) / price, 1)
        profit = weights * np.log1p(gains * x * x) - price * x
        return price[:, 0] + total(np.maximum(profit, 0)), total(x * (profit > 0))

    low, high = np.full(len(gains), 1e-120), (weights * np.sqrt(gains)).max(-1)
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        cheap = dual(middle)[1] > 1
        low, high = np.where(cheap, middle, low), np.where(cheap, high, middle)
    return dual(high)[0]
