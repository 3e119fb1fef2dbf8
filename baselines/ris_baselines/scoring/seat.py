"""A policy in its place: inside its wrappers, with its spaces and its actions checked."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ris_baselines.scoring.entry import Entry
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.stack import Stack
from ris_gym import spaces
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError
from ris_gym.support.policy import Player
from ris_gym.wrappers.ris_only import complete_action


def is_sb3(policy: object) -> bool:
    """Return whether this is a Stable-Baselines3 model or policy, without loading that library."""
    kinds = type(policy).__mro__
    return any(kind.__module__.startswith("stable_baselines3.") for kind in kinds)


class Seat:
    """An entry that is ready to play.

    Attributes:
        bare: No wrapper stands between the policy and the env.
        closed_form: Which parts of its actions so far came from closed forms.
    """

    def __init__(self, entry: Entry, samples: Samples) -> None:
        policy: Any = entry.policy
        self.player, self.task, wrap = Player(policy), samples.task, entry.wrap
        if wrap is None and is_sb3(policy):
            from ris_baselines.scoring.sb3 import trained_wrap

            wrap = trained_wrap(policy, samples.env)
        self.stack = stack = Stack(samples.env(), wrap)
        if stack.is_vector and "stable_baselines3" in sys.modules:
            from ris_baselines.scoring.sb3 import stop_learning

            stop_learning(stack.top)
        self.bare = stack.top is stack.recorder
        vouched = entry.wrap is not None or getattr(policy, "env", None) is not None
        if is_sb3(policy):
            _check_spaces(policy, stack, vouched)
        forms = [getattr(each, "closed_form", "") for each in (*stack.single_wrappers(), policy)]
        self.closed_form = "; ".join(dict.fromkeys(str(form) for form in forms if form))

    def decide(self, obs: Any) -> Any:
        """Return the action for what the stack shows."""
        space, is_vector = self.stack.action_space, self.stack.is_vector
        if self.player.batched and not is_vector:
            obs = np.asarray(obs)[None]
        if self.bare:
            return self.decide_all(np.atleast_2d(obs))[0]
        action = self.player(obs)
        if space.shape is None:
            return action
        if np.size(action) != np.prod(space.shape):
            raise InputError(
                f"the policy's action has shape {np.shape(action)}, but its wrappers take "
                f"{space.shape}; for the RIS-only action, put ris_gym.RisOnlyAction in wrap"
            )
        return np.reshape(action, space.shape)[()]

    def decide_all(self, obs: Real) -> Real:
        """Return full actions for a bare env's observations in rows. The policy may give only f."""
        task, player = self.task, self.player
        sizes = task.problem.action_size(task), 2 * task.scenario.n_elements
        answer = player(obs.copy(), len(obs)) if player.batched else player(obs[0].copy())
        actions = np.atleast_2d(spaces.checked(answer, "policy's action", *sizes))
        if actions.shape[:-1] != (len(obs),):
            raise InputError("the policy must return one flat action for each observation")
        if actions.shape[-1] == sizes[0]:
            return actions
        self.closed_form = task.problem.codec.closed_form
        return complete_action(task, task.problem.codec.decode_observation(task, obs), actions)


def _check_spaces(model: Any, stack: Stack, vouched: bool) -> None:
    """Refuse a model that was made for other spaces.

    Args:
        vouched: Its wrappers are known, so the bounds of its observations need tell nothing.
    """
    pairs = {
        "actions": (model.action_space, stack.action_space, False),
        "observations": (model.observation_space, stack.observation_space, vouched),
    }
    for name, (own, offered, by_shape) in pairs.items():
        if not _fits(own, offered, by_shape):
            raise InputError(
                f"the model's {name} are {_brief(own)}, but the env's are {_brief(offered)}; give "
                "evaluate the scenario that it was trained in, and Entry(model, wrap=lambda env: "
                "...) with its wrappers"
            )


def _fits(own: gym.Space[Any], offered: gym.Space[Any], by_shape: bool) -> bool:
    if not (isinstance(own, Box) and isinstance(offered, Box)):
        return type(own) is type(offered) and (by_shape or own == offered)
    if own.shape != offered.shape:
        return False
    return by_shape or np.allclose([own.low, own.high], [offered.low, offered.high])


def _brief(space: gym.Space[Any]) -> str:
    if isinstance(space, Box):
        return f"{space.shape} in [{space.low.min():g}, {space.high.max():g}]"
    return f"{type(space).__name__} {space.shape}"
