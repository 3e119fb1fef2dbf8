"""One beam whose channel is shown."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks
from ris_agents.networks import ops
from ris_agents.networks.actor import CLOSED_FORM, ActionKind, StructuredActor
from ris_agents.networks.structured import NetworkSettings
from ris_gym.channels.cascade import Batch, in_snr_units
from ris_gym.task import Task

EDGE_WIDTH = 0.05
"""Over this much of the log of the needed power, the served rate's jump to 0 is smoothed."""
OTHER_BEAMS_WEIGHT = 0.05
"""Keeps beams that rarely win learning, without making them all alike."""


def tensors(task: Task, H: Batch, device: torch.device) -> Tensor:
    """Return channels as the network takes them: complex64, in SNR units."""
    G = in_snr_units(task.scenario, H)
    return torch.from_numpy(G.astype(np.complex64)).to(device)


def smooth_served_rate(gains: Tensor, threshold: float) -> Tensor:
    """Return `ops.merit`, less the rate that is lost on crossing into infeasibility."""
    load = ops.needed_shares(gains, threshold).sum(-1)
    outside = torch.sigmoid(torch.log(load + ops.TINY) / EDGE_WIDTH)
    return ops.merit(gains, threshold) - outside * gains.shape[-1] * math.log2(1 + threshold)


def loss(network: Any, task: Task, G: Tensor) -> Tensor:
    threshold = task.scenario.sinr_threshold
    rates = smooth_served_rate(network.network.beams(G, threshold)[1], threshold)
    best = rates.amax(-1)
    # Scores are ratios, so a weak channel's gain counts for more than a strong one's.
    scale = best.detach().clamp(min=0.5)
    return -((best + OTHER_BEAMS_WEIGHT * rates.mean(-1)) / scale).mean()


def actor(task: Task, settings: NetworkSettings, action: ActionKind) -> StructuredActor:
    return StructuredActor(task.scenario, settings, action)


NETWORKS = Networks(
    actor,
    CLOSED_FORM,
    tensors,
    loss=loss,
    descends=lambda task, action: task.ideal and action == "ris",
)
