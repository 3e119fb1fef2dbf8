"""The link: gains, SINR, rates and the closed forms, over any leading batch axes.

A *gain* is |w_k^H H_k f|^2 Pt / sigma_k^2, the SNR that user k would have with all the power.
A *share* is a power divided by Pt. docs/model.md derives the closed forms.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ris_gym.physics.cascade import Batch, single_hop
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import (
    ONE,
    Bool,
    Complex,
    Real,
    identity,
    matvec,
    spread_total,
    squared_norm,
)
from ris_gym.support.errors import InputError

QOS_TOLERANCE = 1e-4
"""The relative shortfall that still meets the QoS, so that the threshold survives float32."""
LEAST_ENERGY = np.array(1e-200)
"""A combiner below this counts as zero."""
LEAST_GAIN = 1e-30
"""Stands in for a gain of zero where a gain is inverted."""


@dataclass(frozen=True, eq=False)
class Design:
    """What the transmitter and the users choose for a slot.

    Attributes:
        f: [..., M], the RIS coefficients, |f_m| <= 1.
        p: [..., K], the users' powers in watts, sum(p) <= Pt.
        W: [..., N, K], one unit-norm combiner per column.
        applied: f is what the hardware applies, and not what it is asked for.
    """

    f: Complex
    p: Real
    W: Complex
    applied: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name, dtype in (("f", complex), ("p", float), ("W", complex)):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype))

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Design":
        """Return some members of a batch of designs."""
        return Design(self.f[rows], self.p[rows], self.W[rows], applied=self.applied)


def check_design(scenario: Scenario, design: Design) -> None:
    """Refuse a design that is not finite or whose sizes are not the scenario's."""
    K, N, M = scenario.channel_shape
    if not scenario.shares_one_beam or hasattr(design, "V"):
        raise InputError("with several feeds, give the env's task in place of its scenario")
    check_parts(design, {"f": (M,), "p": (K,), "W": (N, K)})


def check_parts(design: object, shapes: dict[str, tuple[int, ...]]) -> None:
    """Refuse a design whose parts are not finite, or not of these shapes."""
    for name, shape in shapes.items():
        value = getattr(design, name)
        check_shape(f"the design's {name}", value, shape)
        if not np.isfinite(value).all():
            raise InputError(f"the design's {name} holds NaN or infinity")


def check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    """Refuse an array whose last axes are not `shape`."""
    if array.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but the scenario needs [..., {wanted}]"
        )


def in_snr_units(scenario: Scenario, H: Batch) -> Complex:
    """Return G_k = H_k sqrt(Pt) / sigma_k, for which the power budget and the noise are both 1."""
    return np.asarray(single_hop(H), complex) * np.sqrt(scenario.transmit_snr)[:, None, None]


def received(H: Complex, f: Complex) -> Complex:
    """Return H_k f for every user: [..., K, N, M] and [..., M] give [..., K, N]."""
    return matvec(H, f[..., None, :])


def combined_gains(H: Complex, f: Complex, w: Complex) -> Real:
    """Return |w_k^H H_k f|^2 / |w_k|^2, [..., K], for combiners in rows, [..., K, N]."""
    w, energy = nonzero_rows(w)
    return np.square(np.abs(np.vecdot(w, received(H, f)))) / energy


def shared_beam_sinr(gains: Real, shares: Real) -> Real:
    """Return each user's SINR, [..., K]. Signal and interference come through the same gain."""
    others = spread_total(shares) - shares
    return shares * gains / (others * gains + ONE)


def sinr(scenario: Scenario, H: Batch, design: Design) -> Real:
    """Return SINR_k = p_k |w_k^H H_k f|^2 / (sum_{i != k} p_i |w_k^H H_k f|^2 + sigma_k^2 |w_k|^2).

    Args:
        H: [..., K, N, M], in physical units.

    Returns:
        [..., K], linear.
    """
    H = single_hop(H)
    check_shape("the channel", H, scenario.channel_shape)
    check_design(scenario, design)
    gains = combined_gains(H, design.f, design.W.mT)
    return shared_beam_sinr(gains * scenario.transmit_snr, design.p / scenario.power_w)


def rates(sinr: Real) -> Real:
    """Return log2(1 + SINR), in bit/s/Hz."""
    return np.log2(ONE + sinr)


def sum_rate(scenario: Scenario, H: Complex, design: Design) -> Real:
    """Return the users' total rate in bit/s/Hz, [...], whether or not they meet the QoS."""
    return rates(sinr(scenario, H, design)).sum(-1)


def qos_met(scenario: Scenario, sinr: Real) -> Bool:
    """Return whether every user reaches the threshold: [..., K] gives [...]."""
    return np.minimum.reduce(sinr, -1) >= scenario.sinr_threshold * (1 - QOS_TOLERANCE)


def served_rate(scenario: Scenario, H: Complex, design: Design) -> Real:
    """Return the sum-rate where every user meets the QoS, and 0 elsewhere."""
    achieved = sinr(scenario, H, design)
    return rates(achieved).sum(-1) * qos_met(scenario, achieved)


def unit_rows(w: Complex) -> Complex:
    """Normalise over the last axis. A zero vector becomes the first unit vector."""
    w, energy = nonzero_rows(w)
    return w / np.sqrt(energy)[..., None]


def nonzero_rows(w: Complex) -> tuple[Complex, Real]:
    """Return `w` with the first unit vector in place of each zero row, and each row's |w|^2."""
    energy = squared_norm(w)
    vanishes = energy < LEAST_ENERGY
    if not np.count_nonzero(vanishes):
        return w, energy
    first = np.eye(1, w.shape[-1])[0]
    return np.where(vanishes[..., None], first, w), np.where(vanishes, 1.0, energy)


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


def complete_design(scenario: Scenario, H: Batch, f: Complex) -> Design:
    """Return the best design with the RIS coefficients `f`: matched combiners, optimal powers.

    Args:
        H: [..., K, N, M], in physical units.
        f: [..., M]
    """
    H, f = single_hop(H), np.asarray(f, complex)
    check_shape("the channel", H, scenario.channel_shape)
    check_shape("f", f, (scenario.n_elements,))
    shares, w = closed_forms(scenario, H, f)
    return Design(f, shares * scenario.power_w, unit_rows(w).mT, applied=True)


def closed_forms(scenario: Scenario, H: Complex, f: Complex) -> tuple[Real, Complex]:
    """Return the optimal power shares [..., K], and unscaled matched combiners [..., K, N]."""
    signal = received(H, f)
    gains = squared_norm(signal) * scenario.transmit_snr
    return optimal_shares(gains, scenario.sinr_threshold), signal
