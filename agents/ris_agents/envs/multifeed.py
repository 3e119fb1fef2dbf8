"""TransRISMultiFeed-v0."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks, Slot, Step
from ris_agents.networks import link
from ris_agents.networks.actor import ActionKind
from ris_agents.networks.multifeed import Channel, MultiFeedActor, precoded_sinr, served_reward
from ris_agents.networks.structured import NetworkSettings
from ris_gym.physics.cascade import Batch
from ris_gym.problems.multifeed import MULTIFEED
from ris_gym.problems.multifeed_codec import in_snr_units, layout_of
from ris_gym.support.errors import InputError
from ris_gym.task import Task

ENV_ID = MULTIFEED.env_id
SHORTFALL_WEIGHT, OTHER_BEAMS_WEIGHT = 2.0, 0.2


def actor(task: Task, settings: NetworkSettings, action: ActionKind) -> MultiFeedActor:
    if action != "full":
        raise InputError(f"the structured network of {ENV_ID} needs action = 'full'")
    return MultiFeedActor(task, settings)


def tensors(task: Task, channels: Batch, device: torch.device) -> Channel:
    G, T, D = (
        None if part is None else torch.from_numpy(part.astype(np.complex64)).to(device)
        for part in in_snr_units(task, channels)
    )
    assert G is not None and T is not None
    return Channel(G, T.reshape(-1, *T.shape[-2:]), D)


def step(task: Task, slot: Slot, action: Tensor) -> Step:
    (G, T, D), (K, N, M) = slot.G, task.scenario.channel_shape
    f = link.realise(task.impairments, link.onto_disc(action[:, : 2 * M]))
    streams, w = link.as_complex(action[:, 2 * M :]).split([K * T.shape[-1], K * N], -1)
    V = streams * torch.rsqrt(link.squared_norm(streams).clamp(min=1))[:, None]
    E = G @ (f[..., None] * T)[:, None] + (0 if D is None else D)
    sinr = precoded_sinr(E, V.unflatten(-1, (K, -1)).mT, link.unit_rows(w.unflatten(-1, (K, N))))
    return Step(served_reward(sinr, task.scenario.sinr_threshold, _weights(task, G)), f)


def loss(network: Any, task: Task, channel: Channel) -> Tensor:
    """Each channel counts alike, whatever its rate, and a shortfall costs a share of that rate."""
    threshold, weights = task.scenario.sinr_threshold, _weights(task, channel.G)
    sinr = network.streams(channel, task, weights).sinr
    rates = torch.log2(1 + sinr) @ weights
    shortfall = (threshold - sinr).relu().amax(-1) / (threshold or 1)
    value = rates / (rates.detach().amax(-1, keepdim=True) + 0.1) - SHORTFALL_WEIGHT * shortfall
    return -(value.amax(-1) + OTHER_BEAMS_WEIGHT * value.mean(-1)).mean()


def _weights(task: Task, like: Tensor) -> Tensor:
    return like.real.new_tensor(layout_of(task).goal.weights)


NETWORKS = Networks(
    actor,
    lambda task: (task.problem.observation_size(task),),
    {"full": "V from its weights and powers"},
    tensors,
    step,
    loss=loss,
    descends=lambda task, action: not task.impairments.estimation_error,
)
