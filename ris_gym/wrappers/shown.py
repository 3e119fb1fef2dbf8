"""The channel that a policy is shown, which is all that a closed form on its behalf may use."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ris_gym.env import TransRISEnv, TransRISMobileEnv
from ris_gym.physics.cascade import Batch, stacked
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.task import Task

AnyEnv = gym.Env[Any, Any] | gym.vector.VectorEnv
PASSIVE = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"}
"""Gymnasium's and SB3's wrappers that pass observations and actions on as they are."""
RECODERS = {
    f"{kind}Observation"
    for kind in ("Normalize", "Rescale", "Dtype", "Flatten", "Reshape", "FrameStack", "TimeAware")
}
"""Gymnasium's wrappers that write an observation differently, but hide nothing of it."""


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers of a single or a vector env, from the outermost in."""
    while env is not env.unwrapped:
        yield env
        env = env.env


def is_among(layer: object, names: set[str]) -> bool:
    """Return whether `layer` is one of these library wrappers, and no user's namesake."""
    kind = type(layer)
    return kind.__name__ in names and kind.__module__.startswith(("gymnasium", "stable_baselines3"))


def takes_parts(env: Any) -> bool:
    """Return whether an action may go to `env` as `Parts`, since only ris-gym's code reads it."""
    base = env.unwrapped
    own = type(base) in (TransRISEnv, TransRISMobileEnv) and "step" not in vars(base)
    return own and all(is_among(each, PASSIVE | RECODERS) for each in layers(env))


def task_of_env(env: Any) -> Task:
    """Return the present task of a single or a vector env."""
    base = env.unwrapped
    if hasattr(base, "task"):
        return base.task
    if not hasattr(base, "get_attr"):
        raise InputError(f"{env} is no ris-gym env; wrap one such as gym.make('TransRIS-v0')")
    return base.get_attr("task")[0]


class ShownChannel:
    """Follows the observations that come out of `env` and its wrappers, and reads their channel.

    Attributes:
        obs: The last of them. The wrapper that owns this sets it.
    """

    def __init__(self, env: AnyEnv) -> None:
        self.base: Any = env.unwrapped
        self.obs: Any = None
        # Gymnasium's sync and async vector envs hold single envs, with wrappers of their own.
        self._of_singles = hasattr(self.base, "get_attr")
        wrappers = list(layers(env))
        unknown = [each for each in wrappers if not is_among(each, PASSIVE | RECODERS)]
        recoded = any(is_among(each, RECODERS) for each in wrappers)
        self._trusted = recoded or not (unknown or self._of_singles)
        changers = gym.ObservationWrapper, gym.vector.VectorObservationWrapper
        if recoded and any(isinstance(each, changers) for each in unknown):
            _warn("the env's own channel, since they cannot read the changed one")

    @property
    def task(self) -> Task:
        return task_of_env(self.base)

    def read(self) -> Batch:
        """Return the channel in physical units."""
        own = stacked(self.base.call("_known")) if self._of_singles else self.base._known()
        if self._trusted or self.obs is None:
            return own
        task, seen = self.task, np.asarray(self.obs)
        if seen.shape != (*own.shape[:-3], task.problem.observation_size(task)):
            _warn("the env's own channel, since they cannot read the changed one")
            return own
        clean = (
            np.stack(self.base.call("_observation"))
            if self._of_singles
            else self.base._observation()
        )
        if _keeps_order(clean, seen):
            return own
        _warn("the changed channel, as the policy sees it")
        return task.problem.codec.decode_observation(task, seen)


def _keeps_order(clean: np.ndarray, seen: np.ndarray) -> bool:
    """Return whether `seen` is `clean` under a rising function, such as a scale, and so as good."""
    order = np.argsort(clean, axis=None)
    apart = np.diff(clean.ravel()[order]) > 1e-4 * np.abs(clean).max()
    return bool((np.diff(seen.ravel()[order])[apart] > 0).all())


def _warn(used: str) -> None:
    message = (
        f"a wrapper changes the observation before ris-gym's own wrapper gets it, and the closed "
        f"forms use {used}; noise belongs there, but a normaliser or features belong outside"
    )
    warnings.warn(message, InputWarning, stacklevel=2)
