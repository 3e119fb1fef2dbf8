"""What training and loading need to know of an env."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from ris_agents.networks.actor import ActionKind
from ris_agents.networks.structured import NetworkSettings
from ris_gym.scenario import Scenario
from ris_gym.task import Task


class Slot(NamedTuple):
    """What the env knows before a step, for a batch of links. Only `obs` may reach an actor."""

    obs: Tensor
    G: Tensor
    qos_penalty: Tensor


class Step(NamedTuple):
    """The reward [B] and the applied RIS coefficients [B, M], with their gradients."""

    reward: Tensor
    f: Tensor


@dataclass(frozen=True)
class Networks:
    """An env's PyTorch side.

    Attributes:
        actor: Makes the structured actor.
        observation_sizes: Of the observations that this actor reads.
        step: The env's step for a batch of actions.
        carry: Puts the applied f, with its gradient, into the next observation if that shows it.
    """

    actor: Callable[[Scenario, NetworkSettings, ActionKind], nn.Module]
    observation_sizes: Callable[[Scenario], tuple[int, ...]]
    step: Callable[[Task, Slot, Tensor], Step]
    carry: Callable[[Scenario, Tensor, Tensor], None] | None = None
