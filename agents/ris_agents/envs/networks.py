"""What training and loading need to know of an env."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ris_agents.networks.actor import ActionKind
from ris_agents.networks.structured import NetworkSettings
from ris_gym.physics.cascade import Batch
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Real
from ris_gym.task import Task


class Slot(NamedTuple):
    """What the env knows before a step, for a batch of links. Only `obs` may reach an actor."""

    obs: Tensor
    G: Any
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
        closed_forms: What it does not choose itself, for each kind of action.
        tensors: The true channels of a batch, as `step` and `loss` take them.
        step: The env's step for a batch of actions, if a gradient can pass through it.
        carry: Puts the applied f, with its gradient, into the next observation if that shows it.
        loss: Of the actor on such channels, for the algorithm "gradient".
        descends: Whether that loss is the truth for a task and a kind of action.
        act: From observations to actions, where the actor is only a part of that way.
    """

    actor: Callable[[Task, NetworkSettings, ActionKind], nn.Module]
    observation_sizes: Callable[[Task], tuple[int, ...]]
    closed_forms: Mapping[str, str]
    tensors: Callable[[Task, Batch, torch.device], Any]
    step: Callable[[Task, Slot, Tensor], Step] | None
    carry: Callable[[Scenario, Tensor, Tensor], None] | None = None
    loss: Callable[[Any, Task, Any], Tensor] | None = None
    descends: Callable[[Task, str], bool] = lambda *_: False
    act: Callable[[Any, Task, Real], Real] | None = None
