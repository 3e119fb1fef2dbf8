"""One beam that all users share: its gains and its closed forms, over any leading batch axes.

A *gain* is |w_k^H H_k f|^2 Pt / sigma_k^2, the SNR that user k would have with all the power.
A *share* is a power divided by Pt. docs/model.md derives the closed forms.
"""

import numpy as np

from ris_gym.physics.access import linear_sinr
from ris_gym.physics.design import Design
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import (
    ONE,
    Array,
    Complex,
    Real,
    identity,
    inner,
    nonzero_rows,
    spread_total,
    squared_abs,
    squared_norm,
    unit_rows,
)

LEAST_GAIN = 1e-30
"""Stands in for a gain of zero where a gain is inverted."""


def received(H: Array, f: Array) -> Array:
    """Return H_k f for every user: [..., K, N, M] and [..., M] give [..., K, N]."""
    signals = H.reshape(*H.shape[:-3], -1, H.shape[-1]) @ f[..., None]
    return signals.reshape(*signals.shape[:-2], *H.shape[-3:-1])


def combined_gains(H: Array, f: Array, w: Array) -> Array:
    """Return |w_k^H H_k f|^2 / |w_k|^2, [..., K], for combiners in rows, [..., K, N]."""
    w, energy = nonzero_rows(w)
    return squared_abs(inner(w, received(H, f))) / energy


def shared_powers(gains: Array, shares: Array) -> Array:
    """Return S, [..., K, K]. A user hears every stream through the same gain."""
    return gains[..., None] * shares[..., None, :]


def shared_beam_sinr(gains: Real, shares: Real) -> Real:
    """Return the SINRs under linear access, [..., K]."""
    return linear_sinr(shared_powers(gains, shares))


def needed_shares(gains: Real, threshold: float) -> Real:
    """Return the share of a fully spent budget that puts each user on the threshold, [..., K].

    That is c (1 + 1 / g_k), with c = threshold / (1 + threshold). The QoS can be met exactly
    when these add up to at most 1.
    """
    return threshold / (1 + threshold) * (ONE + ONE / np.maximum(gains, LEAST_GAIN))


def leader_growth(gains: Real, needs: Real) -> Real:
    """Return 1 + SINR of each user, [..., K], if it takes all that the others do not need."""
    others = spread_total(needs) - needs
    return (ONE + gains) / (ONE + gains * others)


def optimal_shares(gains: Real, threshold: float) -> Real:
    """Return the sum-rate-optimal power shares, [..., K].

    Every user gets what it needs and the best leader takes the rest. Where the QoS cannot be
    met, the budget is split in proportion to need.
    """
    needs = np.minimum(needed_shares(gains, threshold), ONE)
    needed = spread_total(needs)
    spent = np.maximum(needed, ONE)
    is_leader = identity(gains.shape[-1])[leader_growth(gains, needs).argmax(-1)]
    return needs / spent + (spent - needed) * is_leader


def closed_forms(scenario: Scenario, H: Complex, f: Complex) -> tuple[Real, Complex]:
    """Return the optimal power shares [..., K], and unscaled matched combiners [..., K, N]."""
    signal = received(H, f)
    gains = squared_norm(signal) * scenario.transmit_snr
    return optimal_shares(gains, scenario.sinr_threshold), signal


def complete_design(scenario: Scenario, H: Complex, f: Complex) -> Design:
    """Return the best design with the applied coefficients f: matched combiners, optimal powers."""
    shares, w = closed_forms(scenario, H, f)
    return Design(f, shares * scenario.power_w, unit_rows(w).mT, applied=True)
