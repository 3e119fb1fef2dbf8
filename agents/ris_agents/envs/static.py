"""TransRIS-v0."""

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
    f = link.realise(task.impairments, f)
    sinr = link.shared_beam_sinr(link.combined_gains(slot.G, f, w), shares)
    return Step(link.penalised_rate(sinr, task.scenario.sinr_threshold, slot.qos_penalty), f)


NETWORKS = Networks(StructuredActor, spaces.observation_sizes, step)
