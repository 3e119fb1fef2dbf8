"""A user's policy, made safe to score."""

import numpy as np

from ris_gym import spaces
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError
from ris_gym.support.policy import Policy, as_function
from ris_gym.support.user_code import users_code
from ris_gym.task import Task
from ris_gym.wrappers.ris_only import complete_action


class Player:
    """A policy as a function from a batch of observations to checked, full actions.

    A policy gets one observation at a time unless its `batched` attribute is true. It may return
    the RIS-only action.
    """

    def __init__(self, policy: Policy, task: Task) -> None:
        self.act, self.task = as_function(policy), task
        self.batched = getattr(policy, "batched", False) is True
        self.closed_form = str(getattr(policy, "closed_form", ""))
        self._reset = getattr(policy, "reset", lambda: None)

    def reset(self) -> None:
        """Tell a policy that keeps state, through its own `reset()`, that an episode begins."""
        with users_code("the policy"):
            self._reset()

    def __call__(self, obs: Real) -> Real:
        scenario = self.task.scenario
        sizes = spaces.action_size(scenario), spaces.action_size(scenario, ris_only=True)
        with users_code("the policy"):
            answers = [self.act(obs.copy())] if self.batched else map(self.act, obs.copy())
            actions = np.vstack(
                [spaces.checked(each, "policy's action", *sizes) for each in answers]
            )
        if actions.shape[:-1] != (len(obs),):
            raise InputError("the policy must return one flat action for each observation")
        if actions.shape[-1] == sizes[0]:
            return actions
        self.closed_form = "p, W"
        return complete_action(self.task, spaces.decode_observation(scenario, obs), actions)
