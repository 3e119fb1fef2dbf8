"""TransRIS-v0."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks, Slot, Step
from ris_agents.networks import link
from ris_agents.networks.actor import CLOSED_FORM, ActionKind, StructuredActor
from ris_agents.networks.structured import NetworkSettings
from ris_gym import spaces
from ris_gym.physics.cascade import Batch
from ris_gym.physics.link import in_snr_units
from ris_gym.problems.static import STATIC
from ris_gym.task import Task

ENV_ID = STATIC.env_id
EDGE_WIDTH = 0.05
"""Over this much of the log of the needed power, the served rate's jump to 0 is smoothed."""
OTHER_BEAMS_WEIGHT = 0.05
"""Keeps beams that rarely win learning, without making them all alike."""


def tensors(task: Task, H: Batch, device: torch.device) -> Tensor:
    """Return channels as the network takes them: complex64, in SNR units."""
    G = in_snr_units(task.scenario, H)
    return torch.from_numpy(G.astype(np.complex64)).to(device)


def smooth_served_rate(gains: Tensor, threshold: float) -> Tensor:
    """Return `link.merit`, less the rate that is lost on crossing into infeasibility."""
    load = link.needed_shares(gains, threshold).sum(-1)
    outside = torch.sigmoid(torch.log(load + link.TINY) / EDGE_WIDTH)
    return link.merit(gains, threshold) - outside * gains.shape[-1] * math.log2(1 + threshold)


def step(task: Task, slot: Slot, action: Tensor) -> Step:
    f, shares, w = link.split_action(task.scenario, action)
    f = link.realise(task.impairments, f)
    sinr = link.shared_beam_sinr(link.combined_gains(slot.G, f, w), shares)
    return Step(link.penalised_rate(sinr, task.scenario.sinr_threshold, slot.qos_penalty), f)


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
    lambda task: spaces.observation_sizes(task.scenario),
    CLOSED_FORM,
    tensors,
    step,
    loss=loss,
    descends=lambda task, action: task.ideal and action == "ris",
)
