"""TransRIS-v0."""

import torch
from torch import Tensor

from ris_agents.envs.networks import Networks, Slot, Step
from ris_agents.networks import link
from ris_agents.networks.actor import StructuredActor
from ris_gym import spaces
from ris_gym.problems.static import STATIC
from ris_gym.task import Task

ENV_ID = STATIC.env_id


def step(task: Task, slot: Slot, action: Tensor) -> Step:
    f, shares, w = link.split_action(task.scenario, action)
    # Quantisation has no gradient, so the gradient passes straight through the hardware.
    applied = task.impairments.realise(f.detach().numpy())
    f = f + (torch.from_numpy(applied).to(torch.complex64) - f.detach())
    sinr = link.shared_beam_sinr(link.combined_gains(slot.G, f, w), shares)
    return Step(link.penalised_rate(sinr, task.scenario.sinr_threshold, slot.qos_penalty), f)


NETWORKS = Networks(StructuredActor, spaces.observation_sizes, step)
