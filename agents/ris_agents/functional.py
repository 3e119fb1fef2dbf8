"""The link with gradients, for a loss of your own.

Each function is the PyTorch twin of its namesake in `ris_gym`: the same physical units, and any
leading batch axes. Channels are complex tensors [..., K, N, M].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ris_agents.networks import link
from ris_agents.networks.link import realise
from ris_gym import spaces
from ris_gym.physics.link import check_shape
from ris_gym.physics.reward import default_qos_penalty
from ris_gym.scenario import Scenario

__all__ = [
    "Design",
    "complete_design",
    "decode_action",
    "decode_observation",
    "realise",
    "reward",
    "sinr",
    "sum_rate",
]


class Design(NamedTuple):
    """f [..., M], the powers p [..., K] in watts, and the combiners W [..., N, K]."""

    f: Tensor
    p: Tensor
    W: Tensor


def decode_observation(scenario: Scenario, obs: Tensor) -> Tensor:
    """Return the channel that an observation shows."""
    pairs = obs[..., : spaces.channel_entries(scenario)]
    check_shape("the observation", pairs, (spaces.channel_entries(scenario),))
    scaled = link.as_complex(pairs).unflatten(-1, scenario.channel_shape)
    return scaled / obs.new_tensor(spaces.observation_scale(scenario))


def decode_action(scenario: Scenario, action: Tensor) -> Design:
    """Return the design of a full action, which meets every constraint."""
    check_shape("the action", action, (spaces.action_size(scenario),))
    f, shares, w = link.split_action(scenario, action)
    return Design(f, shares * scenario.power_w, w.mT)


def sinr(scenario: Scenario, H: Tensor, design: Design) -> Tensor:
    """Return each user's linear SINR, [..., K]."""
    f, p, W = design
    heard = (link.unit_rows(W.mT).conj() * _signals(scenario, H, f)).sum(-1)
    return link.shared_beam_sinr(link.squared_abs(heard), p / scenario.power_w)


def sum_rate(scenario: Scenario, H: Tensor, design: Design) -> Tensor:
    """Return the users' total rate in bit/s/Hz, [...], whether or not they meet the QoS."""
    return torch.log2(1 + sinr(scenario, H, design)).sum(-1)


def reward(
    scenario: Scenario, H: Tensor, design: Design, qos_penalty: float | None = None
) -> Tensor:
    """Return TransRIS-v0's reward, [...]: the sum-rate less the QoS penalty."""
    weight = default_qos_penalty(scenario) if qos_penalty is None else qos_penalty
    return link.penalised_rate(sinr(scenario, H, design), scenario.sinr_threshold, weight)


def complete_design(scenario: Scenario, H: Tensor, f: Tensor) -> Design:
    """Return the best design with the RIS coefficients `f`: matched combiners, optimal powers."""
    signals = _signals(scenario, H, f)
    gains = link.squared_norm(signals)
    needs = link.needed_shares(gains, scenario.sinr_threshold)
    shares = link.fill_the_budget(gains, needs.clamp(max=1))
    return Design(f, shares * scenario.power_w, link.unit_rows(signals).mT)


def _signals(scenario: Scenario, H: Tensor, f: Tensor) -> Tensor:
    """Return G_k f in SNR units, [..., K, N]."""
    check_shape("the channel", H, scenario.channel_shape)
    check_shape("f", f, (scenario.n_elements,))
    scale = H.real.new_tensor(scenario.transmit_snr**0.5)[:, None]
    return (H * f[..., None, None, :]).sum(-1) * scale
