"""The RIS-only action: an agent chooses f, and p and W follow from their closed forms."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ris_gym import spaces
from ris_gym.physics.link import Design, complete_design
from ris_gym.support.arrays import Complex, Real
from ris_gym.task import Task
from ris_gym.wrappers.shown import ShownChannel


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
    """Shrink the action to the 2M entries of f.

    The closed forms use only the observed channel, with any noise that wrappers inside add.
    """

    closed_form = "p, W"

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._shown = ShownChannel(env)
        self.action_space = spaces.action_box(2 * self._shown.task.scenario.n_elements)

    @property
    def last_observation(self) -> Any:
        """What came from inside, and so what the closed forms know."""
        return self._shown.obs

    def action(self, action: Real) -> Real:
        return complete_action(self._shown.task, self._shown.read(), action)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._shown.obs, info = self.env.reset(seed=seed, options=options)
        return self._shown.obs, info

    def step(self, action: Real) -> Any:
        result = self.env.step(self.action(action))
        self._shown.obs = result[0]
        return result


class VectorRisOnlyAction(VectorActionWrapper):
    """`RisOnlyAction` for a vector env."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._shown = ShownChannel(env)
        self.single_action_space = spaces.action_box(2 * self._shown.task.scenario.n_elements)
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def actions(self, actions: Real) -> Real:
        return complete_action(self._shown.task, self._shown.read(), actions)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._shown.obs, info = self.env.reset(seed=seed, options=options)
        return self._shown.obs, info

    def step(self, actions: Real) -> Any:
        result = self.env.step(self.actions(actions))
        self._shown.obs = result[0]
        return result
