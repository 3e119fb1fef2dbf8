"""The channel that a policy is shown, which is all that a closed form on its behalf may use."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ris_gym.channels.cascade import Batch, stacked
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
RESHAPERS = {"DtypeObservation", "FlattenObservation", "ReshapeObservation"}
"""Those of them that keep its values."""
UNREADABLE = "the env's own channel, since they cannot read the changed one"


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers of a single or a vector env, from the outermost in."""
    while env is not env.unwrapped:
        yield env
        env = env.env


def is_among(layer: object, names: set[str]) -> bool:
    """Return whether `layer` is one of these library wrappers, and no user's namesake."""
    kind = type(layer)
    return kind.__name__ in names and kind.__module__.startswith(("gymnasium", "stable_baselines3"))


def check_not_rescaled(env: Any, view: str) -> None:
    """Refuse a wrapper inside a view that would distort the actions that the view computes."""
    for layer in layers(env):
        if is_among(layer, {"RescaleAction"}) and layer.action_space != layer.env.action_space:
            raise InputError(f"{view} computes the env's own actions; put RescaleAction outside it")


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
        caution: What it has had to warn of, if anything.
    """

    caution = ""
    _tap: "_Tap | None" = None

    def __init__(self, env: AnyEnv) -> None:
        self.base: Any = env.unwrapped
        self.obs: Any = None
        # Gymnasium's sync and async vector envs hold single envs, with wrappers of their own.
        self._of_singles = hasattr(self.base, "get_attr")
        wrappers = list(layers(env))
        recoders = [each for each in wrappers if is_among(each, RECODERS - RESHAPERS)]
        self._trusted = not (_may_change(wrappers) or self._of_singles)
        if recoders:  # What comes out of one is no channel, so read what goes in.
            split = wrappers.index(recoders[-1])
            single = isinstance(env, gym.Env)
            if _may_change(wrappers[:split] if single else wrappers):
                self._warn(UNREADABLE)
            self._trusted = not (single and _may_change(wrappers[split:]))
            if not self._trusted:
                self._tap = recoders[-1].env = _Tap(recoders[-1].env)

    @property
    def task(self) -> Task:
        return task_of_env(self.base)

    def read(self) -> Batch:
        """Return the channel in physical units."""
        own = stacked(self.base.call("_known")) if self._of_singles else self.base._known()
        obs = self._tap.obs if self._tap else self.obs
        if self._trusted or obs is None:
            return own
        clean = (
            np.stack(self.base.call("_observation"))
            if self._of_singles
            else self.base._observation()
        )
        if not isinstance(obs, np.ndarray) or obs.size != clean.size:
            self._warn(UNREADABLE)
            return own
        seen = obs.reshape(clean.shape)
        if _is_scaled(clean, seen):
            return own
        if _keeps_order(clean, seen):
            self._warn("the env's own channel, since the change keeps the order of its entries")
            return own
        self._warn("the changed channel, as the policy sees it")
        return self.task.episode.decode_observation(seen)

    def _warn(self, used: str) -> None:
        self.caution = (
            "a wrapper may change the observation before ris-gym's own wrapper gets it, and the "
            f"closed forms use {used}; noise belongs there, but a normaliser or features belong "
            "outside"
        )
        warnings.warn(self.caution, InputWarning, stacklevel=2)


class _Tap(gym.ObservationWrapper[Any, Any, Any]):
    """Keeps the last observation that passed."""

    obs: Any = None

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """It stays out of a stored spec, since its owner makes it again."""
        return self.env.spec

    def observation(self, observation: Any) -> Any:
        self.obs = observation
        return observation


def _may_change(wrappers: list[Any]) -> bool:
    """Return whether any is of a kind that can add noise to an observation."""
    return not all(is_among(each, PASSIVE | RECODERS) for each in wrappers)


def _is_scaled(clean: np.ndarray, seen: np.ndarray) -> bool:
    """Return whether `seen` is `clean` in other units, to single precision."""
    if np.array_equal(clean, seen):
        return True
    top = np.abs(clean).argmax()
    return bool(seen.any()) and np.allclose(seen * clean.flat[top], clean * seen.flat[top], 1e-5, 0)


def _keeps_order(clean: np.ndarray, seen: np.ndarray) -> bool:
    """Return whether `seen` is `clean` under a rising function, which can be undone."""
    order = np.argsort(clean, axis=None)
    apart = np.diff(clean.ravel()[order]) > 1e-4 * np.abs(clean).max()
    return bool((np.diff(seen.ravel()[order])[apart] > 0).all())
