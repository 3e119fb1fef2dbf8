"""The RIS-only action: an agent chooses f, and p and W follow from their closed forms."""

from typing import Any, cast

import gymnasium as gym
from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ris_gym import spaces
from ris_gym.env import TransRISEnv
from ris_gym.physics.link import Design, complete_design
from ris_gym.support.arrays import Complex, Real
from ris_gym.task import Task
from ris_gym.vector import TransRISVectorEnv


def complete_action(task: Task, H: Complex, ris_action: ArrayLike) -> Real:
    """Return the full action for a RIS-only one, [..., 2M].

    The powers and combiners are optimal for the channel H and for the coefficients that the
    task's hardware really applies.
    """
    scenario = task.scenario
    values = spaces.checked(ris_action, "action", spaces.action_size(scenario, ris_only=True))
    f = spaces.onto_disc(values.view(complex))
    best = complete_design(scenario, H, task.impairments.realise(f))
    return spaces.encode_action(scenario, Design(f, best.p, best.W))


class RisOnlyAction(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Shrink the action to the 2M entries of f. The closed forms use only the observed channel."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._base = cast(TransRISEnv, env.unwrapped)
        self.action_space = spaces.action_box(2 * self._base.scenario.n_elements)

    def action(self, action: Real) -> Real:
        return complete_action(self._base.task, self._base.observed_channel, action)


class VectorRisOnlyAction(VectorActionWrapper):
    """`RisOnlyAction` for the native vector envs."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._base = cast(TransRISVectorEnv, env.unwrapped)
        self.single_action_space = spaces.action_box(2 * self._base.scenario.n_elements)
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def actions(self, actions: Real) -> Real:
        return complete_action(self._base.task, self._base.observed_channel, actions)
