"""One feed, as in the paper: all users share the surface's beam, and differ in their power.

The observation is H. The action is f (2M), the powers (K) and the combiners (2NK).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ris_gym.channels.cascade import Batch, Hops, single_hop
from ris_gym.links.link import Layout, Link, check_parts, flat_pairs, in_box
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls, Design
from ris_gym.physics.one_beam import combined_gains, received, shared_powers
from ris_gym.physics.power_rules import best_shares, has_power_rule, shares_for
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import (
    ONE,
    TWO,
    ZERO,
    Array,
    Complex,
    Real,
    as_complex,
    at_least,
    like,
    onto_disc,
    spread_total,
    squared_norm,
    total,
    unit_rows,
)
from ris_gym.support.errors import InputError, check_shape

if TYPE_CHECKING:
    from ris_gym.task import Task


HALF_STEP = 2.0**-25
"""Of float32 near -1. Rounding up by it keeps a user with a tiny share on its threshold."""
LEAST_FLOAT32_SHARE = 1e-4
"""Of the budget. With less, the rounding of a float32 action changes the power that is spent."""
HARMLESS_INTERFERENCE = 2e-5
"""Over the noise. The tolerance of the QoS covers it."""


class OneBeam(Link):
    name, closed_form, circuit_power_dbm = "one beam", "p, W", -8.0
    learned_powers = "Beamspace and powers='learned', or with the env's own action"

    def layout(self, task: Task) -> Layout:
        return Layout.of({"H": (task.scenario.channel_shape, observation_scale(task.scenario))})

    def action_size(self, task: Task) -> int:
        K, N, M = task.scenario.channel_shape
        return 2 * M + K + 2 * N * K

    def split_action(self, task: Task, action: Array) -> Controls:
        K, N, M = task.scenario.channel_shape
        doubled = at_least(action[..., 2 * M : 2 * M + K] + like(ONE, action), ZERO)
        shares = doubled / at_least(spread_total(doubled), TWO)
        w = as_complex(action[..., 2 * M + K :]).reshape((*action.shape[:-1], K, N))
        return Controls(onto_disc(as_complex(action[..., : 2 * M])), shares, w)

    def join_action(self, controls: Controls) -> Real:
        f, shares, w, _ = controls
        return in_box([flat_pairs(f[..., None, :]), 2 * shares + (HALF_STEP - 1), flat_pairs(w)])

    def exact_action(self, controls: Controls) -> Real:
        action, spent = self.join_action(controls), total(controls.streams)
        if not ((spent > 0) & (spent < LEAST_FLOAT32_SHARE)).any():
            return action
        action, start = action.astype(float), 2 * controls.f.shape[-1]
        shares = np.nextafter(2 * controls.streams - 1, 1)
        action[..., start : start + shares.shape[-1]] = shares
        return action

    def received_powers(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        return shared_powers(self.gains(task, hops, f, controls), controls.streams)

    def gains(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        gains = combined_gains(hops.H, f, controls.w)
        return gains * like(task.scenario.transmit_snr, gains)

    def spent(self, controls: Controls) -> Array:
        return total(controls.streams)

    def design_of(self, task: Task, controls: Controls) -> Design:
        f, shares, w, _ = controls
        return Design(f, shares * task.scenario.power_w, unit_rows(w).mT)

    def streams_of(self, task: Task, design: Any) -> tuple[Real, None]:
        if hasattr(design, "V"):
            raise InputError(NEEDS_THE_TASK)
        check_parts(design, {"p": (task.scenario.n_users,)})
        return design.p / task.scenario.power_w, None

    def complete(self, task: Task, channels: Hops, f: Complex) -> Controls:
        signal = received(channels.H, f)
        return Controls(
            f, self.shares(task, squared_norm(signal) * task.scenario.transmit_snr), signal
        )

    def completes(self, task: Task) -> bool:
        return has_power_rule(task)

    def shares(self, task: Task, gains: Real) -> Real:
        """Return the best shares for these gains that still meet the QoS as a float32 action."""
        self.check_completes(task)
        shares = best_shares(task, gains)
        if not task.scoring.saves_power:
            return shares
        # An action rounds each share up. At a high SNR, tiny shares must outgrow that interference.
        rounding = gains.shape[-1] * HALF_STEP * gains.max(-1, keepdims=True)
        raised = shares * (1 + np.maximum(rounding - HARMLESS_INTERFERENCE, 0))
        return raised / np.maximum(spread_total(raised), 1)

    def whole(self, task: Task, channels: Batch) -> Hops:
        H = single_hop(channels)
        check_shape("the channel", H, task.scenario.channel_shape)
        return Hops(H)

    def check(self, task: Task) -> None:
        if ACCESS[task.access].common_streams:
            raise InputError(
                f"access = {task.access!r} needs several feeds. With one beam NOMA is already "
                "optimal, so use access='noma', or the env TransRISMultiFeed-v0"
            )


ONE_BEAM = OneBeam()
NEEDS_THE_TASK = "with several feeds, give the env's task in place of its scenario"


def through_float32(task: Task, gains: Real, shares: Real) -> Real:
    """Return shares with which the users who meet the QoS still do once an action has rounded them.

    The rounding acts as a little more noise. Shares too tiny for float32 stay as they are.
    """
    if not task.scoring.saves_power:
        return shares
    access, noisier = ACCESS[task.access], gains / (1 + 2 * gains.shape[-1] * HALF_STEP * gains)
    exact, rounded = (access.sinr(shared_powers(x, shares), gains, None) for x in (gains, noisier))
    wanted = np.maximum(rounded, np.minimum(exact, task.scenario.sinr_threshold))
    raised = shares_for(task.access, noisier, wanted)
    usable = (total(shares) >= LEAST_FLOAT32_SHARE) & (total(raised) <= 1)
    return np.where(usable[..., None], raised, shares)


def observation_scale(scenario: Scenario) -> Real:
    """Return sqrt(N M Pt) / sigma_k, [K, 1, 1], the factor from a channel to its observation."""
    return np.sqrt(scenario.transmit_snr * scenario.n_antennas * scenario.n_elements)[:, None, None]
