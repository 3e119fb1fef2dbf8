"""The reward: the sum-rate, less a penalty under which breaking the QoS never pays."""

import math
from typing import TypedDict

import numpy as np

from ris_gym.physics import link
from ris_gym.physics.channel import nearest_snr
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import ZERO, Bool, Complex, Real, chunks, total

LEAST_PENALTY = 2.0


class Terms(TypedDict):
    """The `info` of a step. `rates` and `sinr` are [..., K], and the rest [...]."""

    sum_rate: Real
    rates: Real
    sinr: Real
    qos_met: Bool
    penalty: Real


def default_qos_penalty(scenario: Scenario, channels: Complex | None = None) -> float:
    """Return the penalty for one dropped user: the rate of a lone user with the best gain.

    The best gain is M |G_k|^2: the largest of `channels` [B, K, N, M], or else its mean at the
    ring's inner edge. No fixed weight would do, since the prize for cheating grows with power.
    """
    if channels is not None:
        return max(LEAST_PENALTY, float(lone_user_rates(scenario, channels).max()))
    energy = nearest_snr(scenario) * scenario.n_antennas * scenario.n_elements
    return max(LEAST_PENALTY, math.log2(1 + scenario.n_elements * energy))


def lone_user_rates(scenario: Scenario, H: Complex) -> Real:
    """Return log2(1 + M max_k |G_k|^2), [B], which no lone user passes on channels [B, K, N, M]."""
    energies = [
        np.square(np.abs(link.in_snr_units(scenario, H[rows]))).sum((-2, -1)).max(-1)
        for rows in chunks(len(H), scenario.channel_size)
    ]
    return np.log2(1 + scenario.n_elements * np.concatenate(energies))


def served_terms(threshold: float, sinr: Real, weights: Real) -> Terms:
    """Return the `info` of an env that pays only where every user meets the QoS.

    Elsewhere the penalty takes the sum-rate away, and the mean relative shortfall too.
    """
    rates = link.rates(sinr)
    sum_rate = rates @ weights
    met = np.minimum.reduce(sinr, -1) >= threshold * (1 - link.QOS_TOLERANCE)
    shortfall = total(np.maximum(threshold - sinr, ZERO)) / (len(weights) * (threshold or 1))
    penalty = (sum_rate + shortfall) * ~met
    return {"sum_rate": sum_rate, "rates": rates, "sinr": sinr, "qos_met": met, "penalty": penalty}


def reward_terms(scenario: Scenario, sinr: Real, qos_penalty: Real | float) -> Terms:
    """Return a step's `info` for SINRs [..., K]. The reward is `sum_rate - penalty`."""
    threshold = scenario.sinr_threshold
    rates = link.rates(sinr)
    shortfall = total(np.maximum(threshold - sinr, ZERO))
    return {
        "sum_rate": total(rates),
        "rates": rates,
        "sinr": sinr,
        "qos_met": link.qos_met(scenario, sinr),
        "penalty": shortfall * (qos_penalty / (threshold or 1)),
    }
