"""The rates of the dual uplink in nats with their exact gradient, for channels h [K, L, ...].

All is in SNR units. The batch comes last, since NumPy is slow on many tiny matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ris_gym.support.arrays import Complex, Real

TINY = 1e-200
Variables = dict[str, Any]
"""Arrays by name, with the batch last."""


class Rates(NamedTuple):
    """The rates [K, ...], and a function from their weights to the gradient of the weighted sum.

    That gradient is in "h", in "log_power", and in any "directions" and "log_split". A complex
    entry is the gradient in the real part, plus j times that in the imaginary part.
    """

    nats: Real
    gradient: Callable[[Real], Variables]


def uplink_rates(h: Complex, power: Real) -> Rates:
    """Linear access, through the dual uplink. The best precoder then needs no search."""
    amplitude = np.sqrt(power)[:, None]
    g = amplitude * h
    Q = _inverse((g[:, None] * g.conj()).sum(2))
    mse = np.minimum(np.maximum(np.einsum("kk...->k...", Q).real, TINY), 1 - 1e-15)

    def gradient(weights: Real) -> Variables:
        receivers = (Q[:, :, None] * g).sum(1) * (weights / mse)[:, None]
        by_g = (Q[:, :, None] * receivers).sum(1)
        return {"h": 2 * amplitude * by_g, "log_power": (by_g.conj() * g).real.sum(1)}

    return Rates(-np.log(mse), gradient)


def _inverse(gram: Complex) -> Complex:
    """Return (I + gram)^-1 by Gauss-Jordan elimination, in the place of `gram`."""
    diagonal = np.einsum("kk...->k...", gram)
    diagonal += 1 + 1e-14 * diagonal.real
    for k in range(len(gram)):
        pivot = 1 / gram[k, k].real
        row, column = gram[k] * pivot, gram[:, k].copy()
        gram -= column[:, None] * row
        gram[k], gram[:, k] = row, -pivot * column
        gram[k, k] = pivot
    return gram
