"""Several feeds."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks
from ris_agents.networks.actor import ActionKind
from ris_agents.networks.multifeed import MultiFeedActor
from ris_agents.networks.structured import NetworkSettings
from ris_gym.channels.cascade import Batch, Hops
from ris_gym.support.arrays import like
from ris_gym.support.errors import InputError
from ris_gym.task import Task

SHORTFALL_WEIGHT, OTHER_BEAMS_WEIGHT = 2.0, 0.2


def actor(task: Task, settings: NetworkSettings, action: ActionKind) -> MultiFeedActor:
    if action != "full":
        raise InputError(f"the structured network of {task.env_id} needs action = 'full'")
    return MultiFeedActor(task, settings)


def tensors(task: Task, channels: Batch, device: torch.device) -> Hops:
    G, T, D = (
        None if part is None else torch.from_numpy(part.astype(np.complex64)).to(device)
        for part in task.link.in_snr_units(channels)
    )
    assert G is not None and T is not None
    return Hops(G, T.reshape(-1, *T.shape[-2:]), D)


def loss(network: Any, task: Task, channel: Hops) -> Tensor:
    """Each channel counts alike, whatever its rate, and a shortfall costs a share of that rate."""
    threshold, weights = task.scenario.sinr_threshold, like(task.rate_weights, channel.H)
    sinr = network.streams(channel, task, weights).sinr
    rates = torch.log2(1 + sinr) @ weights
    shortfall = (threshold - sinr).relu().amax(-1) / (threshold or 1)
    value = rates / (rates.detach().amax(-1, keepdim=True) + 0.1) - SHORTFALL_WEIGHT * shortfall
    return -(value.amax(-1) + OTHER_BEAMS_WEIGHT * value.mean(-1)).mean()


NETWORKS = Networks(
    actor,
    {"full": "V from its weights and powers"},
    tensors,
    loss=loss,
    descends=lambda task, action: task.episode.solvable,
)
