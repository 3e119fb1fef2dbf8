"""The wrappers that a Stable-Baselines3 model was trained in: built again, or refused by name."""

import copy
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

import ris_gym
from ris_baselines.scoring.entry import Wrap
from ris_baselines.scoring.probes import changes_play, moved, passes_through
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.wrappers import view_for
from ris_gym.wrappers.shown import PASSIVE, layers

FIX = "give evaluate Entry(model, wrap=lambda env: ...), with the wrappers that it was trained in"
NORMALISED = (
    "trained under VecNormalize, whose statistics are not in it; load it with env= that "
    "VecNormalize, or give evaluate Entry(model, wrap=lambda env: VecNormalize.load(path, "
    "DummyVecEnv([lambda: env])))"
)
Fresh = Callable[[], gym.Env[Any, Any]]


def trained_wrap(model: Any, fresh_env: Fresh) -> Wrap:
    """Return the wrappers of a model's own env, or those that its spaces tell of."""
    venv, outer = getattr(model, "env", None), []
    if not isinstance(venv, VecEnv):
        view = view_for(model.observation_space, model.action_space)
        _check_not_normalised(model, view(fresh_env()))
        return view
    while isinstance(venv, VecEnvWrapper):
        outer.append(venv)
        venv = venv.venv
    view = view_for(venv.observation_space, venv.action_space)
    _check_single_wrappers(venv, fresh_env)
    steps = [each for layer in outer[::-1] if (each := _rebuilt(layer, lambda: view(fresh_env())))]
    return partial(in_vec_env, view, steps) if steps else view


def in_vec_env(view: Wrap, steps: list[Callable[[VecEnv], VecEnv]], env: Any) -> VecEnv:
    """Return an env inside a view, and then inside some `VecEnv` wrappers."""
    venv: VecEnv = DummyVecEnv([lambda: view(env)])
    for step in steps:
        venv = step(venv)
    return venv


def frozen(normaliser: VecNormalize, venv: VecEnv) -> VecEnv:
    """Return `venv` under a copy of the normaliser that learns no more."""
    twin = copy.deepcopy(normaliser)
    twin.set_venv(venv)
    twin.training = False
    return twin


def stop_learning(top: Any) -> None:
    """Freeze the normalisers of a user's `wrap`, so that test channels do not change them."""
    while isinstance(top, VecEnvWrapper):
        if isinstance(top, VecNormalize):
            top.training = False
        top = top.venv


def innermost_space(model: Any) -> object:
    """Return the observation space of the ris-gym env inside a model's own env, if in reach."""
    venv = getattr(getattr(model, "env", None), "unwrapped", None)
    return (
        venv.envs[0].unwrapped if isinstance(venv, DummyVecEnv) else venv or model
    ).observation_space


def _rebuilt(layer: VecEnvWrapper, fresh_env: Fresh) -> Callable[[VecEnv], VecEnv] | None:
    if isinstance(layer, VecNormalize):
        return partial(frozen, layer)
    if type(layer) is VecFrameStack:
        order = "first" if layer.stacked_obs.channels_first else "last"
        return partial(VecFrameStack, n_stack=layer.stacked_obs.n_stack, channels_order=order)

    def wrap(env: gym.Env[Any, Any]) -> VecEnv:
        twin = moved(layer, layer.venv, DummyVecEnv([lambda: env]))
        twin.num_envs = 1
        return twin

    passive = type(layer) in (VecMonitor, VecCheckNan, VecVideoRecorder)
    if passive or passes_through(wrap, fresh_env()):
        return None
    raise _refusal(layer)


def _check_single_wrappers(venv: VecEnv, fresh_env: Fresh) -> None:
    if isinstance(venv, DummyVecEnv):
        for layer in layers(venv.envs[0]):
            view = view_for(layer.env.observation_space, layer.env.action_space)
            if changes_play(layer, lambda view=view: view(fresh_env())):  # type: ignore[misc]
                raise _refusal(layer)
    elif isinstance(venv, SubprocVecEnv) and not venv.closed:
        names = re.findall(r"<(\w+)", venv.env_method("__str__", indices=0)[0])
        known = {*PASSIVE, *ris_gym.__all__}
        if unknown := [name for name in names if name not in known and "TransRIS" not in name]:
            message = (
                f"{unknown[0]} runs in another process, and is left out; if it changes "
                f"observations or actions, {FIX}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)


def _refusal(layer: object) -> InputError:
    name = type(layer).__name__
    return InputError(f"the model's env has {name}, which changes what it sees or does; {FIX}")


def _check_not_normalised(model: Any, env: gym.Env[Any, Any]) -> None:
    """A saved model keeps its last observation, both as it saw it and as the env gave it."""
    seen, given = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if given is None or seen is None or np.array_equal(seen, given):
        return
    if not hasattr(model, "learning_starts"):  # On-policy, only a normaliser sets the second.
        raise InputError(f"the model was {NORMALISED}")
    if np.shape(seen)[1:] != env.observation_space.shape:
        return
    # Off-policy, the two are of one slot under a normaliser, and else of neighbouring slots.
    neighbours = []
    for seed in range(16):
        before, _ = env.reset(seed=seed)
        neighbours.append(_likeness(before, env.step(env.action_space.sample())[0]))
    if _likeness(seen[0], given[0]) > max(neighbours) + 0.03:
        warnings.warn(f"the model seems to have been {NORMALISED}", InputWarning, stacklevel=2)


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))
