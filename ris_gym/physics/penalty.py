"""The weight of the QoS penalty, under which breaking the QoS never pays."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ris_gym.channels.cascade import in_snr_units
from ris_gym.channels.rician import nearest_snr
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, Real, chunks

if TYPE_CHECKING:
    from ris_gym.task import Task


LEAST_PENALTY = 2.0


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
        np.square(np.abs(in_snr_units(scenario, H[rows]))).sum((-2, -1)).max(-1)
        for rows in chunks(len(H), scenario.channel_size)
    ]
    return np.log2(1 + scenario.n_elements * np.concatenate(energies))


def episode_penalty(task: Task, first: Complex | None = None) -> Any:
    """Return the weight for episodes; None if the task's reward pays nothing without the QoS.

    Args:
        first: [..., K, N, M], the channels that they start with, where those are the user's own.
    """
    if not task.has_penalty:
        return None
    if task.qos_penalty is not None:
        return task.qos_penalty
    if first is None:
        return task._usual_penalty
    rates = lone_user_rates(task.scenario, first.reshape(-1, *first.shape[-3:]))
    return np.maximum(task._usual_penalty, rates.reshape(first.shape[:-3]))
