"""The users' rates in nats with their exact gradient, given the combined channels h [K, L, ...].

All is in SNR units. The candidates come last, since NumPy is slow on many tiny matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ris_gym.physics.access import Decoding
from ris_gym.support.arrays import Complex, Real

TINY = 1e-200
Variables = dict[str, Any]
"""Arrays by name, whose last two axes are the channel and the candidate."""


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


def downlink_rates(
    h: Complex,
    power: Real,
    directions: Complex,
    split: Real | None,
    decoding: Decoding,
    softness: float,
) -> Rates:
    """Any access scheme. In the gradient, the least among a stream's decoders is softened.

    Args:
        directions: [J, L, ...], of unit norm.
        softness: Decoders within this relative distance of the least one share its gradient.
    """
    (decoders, interferers), K = decoding, len(h)
    amplitudes = (h[:, None] * directions).sum(2)
    S = energy(amplitudes) * power
    rest = 1 + np.einsum("ki...,ji...->kj...", S, interferers)
    decodable = np.where(decoders > 0, np.log1p(S / rest) + TINY, np.inf)
    streams = decodable.min(0)

    def gradient(weights: Real) -> Variables:
        result = {}
        if split is not None:
            common = (weights * split).sum(0)
            result["log_split"] = split * (weights - common) * streams[K]
            weights = np.concatenate([weights, common[None]])
        part = np.exp(np.maximum((1 - decodable / streams) / softness, -50))
        by_own = part * (weights / part.sum(0)) / (rest + S)
        by_S = by_own - np.einsum("kj...,ji...->ki...", by_own * S / rest, interferers)
        by_amplitude = (2 * power * by_S * amplitudes)[:, :, None]
        return result | {
            "h": (by_amplitude * directions.conj()).sum(1),
            "directions": (by_amplitude * h.conj()[:, None]).sum(0),
            "log_power": (by_S * S).sum(0),
        }

    return Rates(streams if split is None else streams[:K] + split * streams[K], gradient)


def energy(x: Complex) -> Real:
    return np.square(x.real) + np.square(x.imag)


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
