"""What the networks' layers compute, in SNR units. A slot's reward is `Link.play`'s."""

import math

import torch
from torch import Tensor

from ris_gym.physics import one_beam
from ris_gym.settings.impairments import Impairments
from ris_gym.settings.scenario import Scenario

TINY = 1e-20
# An operation takes these twice as quickly as Python numbers, on any device and in any precision.
ONE, TINY_0D, LEAST_GAIN = (torch.tensor(each, device="cpu") for each in (1.0, TINY, 1e-8))


def as_pairs(values: Tensor) -> Tensor:
    """Return complex [B, ...] as real [B, 2n]."""
    return torch.view_as_real(values.resolve_conj()).flatten(1)


def squared_abs(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()


def squared_norm(x: Tensor) -> Tensor:
    """Return |x|^2 over the last axis."""
    return torch.view_as_real(x).square().sum((-2, -1))


def unit_rows(x: Tensor) -> Tensor:
    return x * torch.rsqrt(squared_norm(x) + TINY_0D)[..., None]


def observed_channel(scenario: Scenario, obs: Tensor) -> Tensor:
    """Return G, [B, K, N, M], from a batch of observations."""
    K, N, M = scenario.channel_shape
    pairs = obs[:, : 2 * K * N * M] / math.sqrt(N * M)
    return torch.view_as_complex(pairs.reshape(-1, K, N, M, 2).contiguous())


def received(G: Tensor, f: Tensor) -> Tensor:
    """Return G_k f, [B, S, K, N], for S beams in rows, [B, S, M]."""
    return torch.bmm(f, G.flatten(1, 2).mT).unflatten(-1, G.shape[1:3])


def needed_shares(gains: Tensor, threshold: float) -> Tensor:
    """As for arrays, with a floor under the gains that keeps the gradient finite."""
    return one_beam.needed_shares(gains + LEAST_GAIN, threshold)


def merit(gains: Tensor, threshold: float) -> Tensor:
    """Return the sum-rate under closed-form powers and combiners, where they meet the QoS.

    Beyond that edge it goes on falling with the power that the QoS would need, so that an
    infeasible beam has a gradient too.
    """
    needs = needed_shares(gains, threshold)
    load, each = needs.sum(-1), math.log2(1 + threshold)
    leader, beyond = (
        one_beam.leader_growth(gains, needs, load[..., None]).amax(-1),
        (1 + threshold) / load.clamp(min=1),
    )
    return torch.log2(torch.where(load <= ONE, leader, beyond)) + (gains.shape[-1] - 1) * each


def realise(impairments: Impairments, f: Tensor) -> Tensor:
    """Return what the hardware applies. The gradient passes straight on."""
    return f if impairments.ideal_hardware else f + (impairments.realise(f.detach()) - f.detach())
