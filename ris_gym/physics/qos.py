"""Rates, and the quality of service: a least SINR for every user."""

from ris_gym.support.arrays import ONE, ZERO, Array, at_least, least, like, namespace, total

QOS_TOLERANCE = 1e-4
"""The relative shortfall that still meets the QoS, so that the threshold survives float32."""


def rates_of(sinr: Array) -> Array:
    """Return log2(1 + SINR), in bit/s/Hz."""
    return namespace(sinr).log2(like(ONE, sinr) + sinr)


def qos_met(threshold: float, sinr: Array) -> Array:
    """Return whether every user reaches the threshold: [..., K] gives [...]."""
    return least(sinr) >= threshold * (1 - QOS_TOLERANCE)


def shortfall(threshold: float, sinr: Array) -> Array:
    """Return sum_k max(0, 1 - SINR_k / threshold), [...]."""
    return total(at_least(threshold - sinr, ZERO)) / (threshold or 1)
