"""What a wrapper does, found out by stepping it."""

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ris_baselines.scoring.entry import Wrap
from ris_baselines.scoring.stack import Stack
from ris_gym.wrappers.shown import PASSIVE, is_among

PROBED_SLOTS = 4


def is_ours(layer: object) -> bool:
    """Return whether this is one of ris-gym's views, which a model's spaces tell of."""
    return type(layer).__module__.startswith("ris_gym.")


def changes_play(layer: Any, fresh_env: Callable[[], gym.Env[Any, Any]]) -> bool:
    """Return whether a wrapper of an env changes observations or actions."""
    if is_among(layer, PASSIVE) or is_ours(layer) or isinstance(layer, gym.RewardWrapper):
        return False

    return not passes_through(lambda env: moved(layer, layer.env, env), fresh_env())


def moved(layer: Any, old: Any, new: Any) -> Any:
    """Return a copy of a wrapper that holds `new` in the place of `old`."""
    twin = object.__new__(type(layer))
    known = {id(layer): twin, id(old): new, id(old.unwrapped): new.unwrapped}
    # SB3's list of a wrapper's members is not its state, and cannot be copied.
    state = {name: value for name, value in vars(layer).items() if name != "class_attributes"}
    vars(twin).update(vars(layer) | copy.deepcopy(state, known))
    return twin


def passes_through(wrap: Wrap, env: gym.Env[Any, Any]) -> bool:
    """Return whether some slots inside `wrap` show and apply just what the bare env would."""
    try:
        stack = Stack(env, wrap)
        space = copy.deepcopy(env.action_space)
        space.seed(0)
        stack.recorder.base.configure = lambda *_, **__: None  # A curriculum is left behind.
        obs = stack.reset(0, {})
        for slot in range(PROBED_SLOTS):
            if not np.array_equal(np.ravel(obs), stack.recorder.obs):
                return False
            action = space.sample()
            obs, done = stack.step(action.copy())
            (record,) = stack.recorder.records[slot:]
            if not np.array_equal(record.action, action):
                return False
            if done:
                break
    except Exception:  # It cannot be copied, or it does not even take the env's own action.
        return False
    return True


def hides_noise_from_a_view(stack: Stack, action: Any) -> bool:
    """Return whether noise is added to observations after one of ris-gym's views has read them."""
    views = [each for each in stack.single_wrappers() if is_ours(each) and each.closed_form]
    if not views:
        return False
    stack.recorder.replay = itertools.repeat(stack.recorder.obs)
    with warnings.catch_warnings(action="ignore"):
        seen = [
            (copy.copy(stack.step(action)[0]), copy.copy(views[0].last_observation))
            for _ in range(12)
        ]
    stack.recorder.replay = None
    by_policy, by_view = zip(*seen, strict=True)
    return _jitters(by_policy) and not _jitters(by_view)


def _jitters(views: tuple[Any, ...]) -> bool:
    """Of one observation, a running normaliser gives views that drift, and noise ones that jump."""
    if not isinstance(views[0], np.ndarray):
        return False
    changes = np.diff(np.array(views, float), axis=0)
    return bool(np.vdot(changes[1:], changes[:-1]) < -0.25 * np.vdot(changes, changes))
