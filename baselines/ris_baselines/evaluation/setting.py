"""From the arguments of `evaluate` to the task that is scored."""

from typing import Any, NamedTuple

import gymnasium as gym

from ris_baselines.scoring.entry import Wrap
from ris_baselines.scoring.probes import changes_play, is_ours
from ris_gym.files.batch import Channels
from ris_gym.problems import PROBLEMS
from ris_gym.support.errors import InputError
from ris_gym.task import Task
from ris_gym.wrappers import view_for
from ris_gym.wrappers.shown import PASSIVE, is_among, layers
from ris_gym.wrappers.view import MARK

SPACES = "observation_space", "action_space"


class Setting(NamedTuple):
    """A task, and what an env that was given in its place says beside that.

    Attributes:
        slots: The env's length of an episode, if it is not the usual one.
        wrapper: The name of one of its wrappers that changes observations or actions.
        played: The env has been stepped on the given channels that are now to be scored.
        view: Puts an env into the same views of ris-gym, if it has any.
    """

    task: Task
    slots: int | None = None
    wrapper: str = ""
    played: bool = False
    view: Wrap | None = None


def setting_of(given: Any, H: Channels | None) -> Setting:
    """Return the setting for a scenario, an env's id, a task, or an env of any kind."""
    if hasattr(given, "unwrapped"):
        setting = _of_env(given)
    elif isinstance(given, Task):
        setting = Setting(given)
    elif isinstance(given, str) and _is_id(name := given.removeprefix("ris_gym:")):
        return Setting(Task.build(env=name, channels=H))
    else:
        return Setting(Task.build(given, channels=H))
    return (
        setting if H is None else setting._replace(task=setting.task.with_channels(H), played=False)
    )


def _is_id(name: str) -> bool:
    return name.lower().startswith("transris") and "." not in name


def _of_env(env: Any) -> Setting:
    outer = []
    while hasattr(env, "venv"):
        outer.append(env)
        env = env.venv
    # Vector envs of single envs, and SB3's form of a native one, keep what they hold in `envs`.
    if not isinstance(env, gym.Env) and hasattr(env.unwrapped, "envs"):
        outer += layers(env)
        env = env.unwrapped.envs
        env = env[0] if isinstance(env, list) else env
    base = env.unwrapped
    if getattr(base, "env_id", None) not in PROBLEMS:
        raise InputError(f"{env} is no ris-gym env in this process; give its task or its id")
    task = base._next_task or base.task

    def changes(layer: Any) -> bool:
        if not isinstance(layer, gym.Wrapper):
            return not (is_among(layer, {*PASSIVE, "VecMonitor"}) or is_ours(layer))
        view = view_for(layer.env.observation_space, layer.env.action_space)
        return changes_play(layer, lambda: view(type(base)(task)))

    changers = [type(layer).__name__ for layer in (*outer, *layers(env)) if changes(layer)]
    slots = getattr(base, "max_episode_steps", env.spec and env.spec.max_episode_steps)
    usual = slots is None or task.problem.probes or slots == task.problem.slots or slots > 10**9
    played = task.channels is not None and base.design is not None
    own = [getattr(env, f"single_{name}", None) or getattr(env, name) for name in SPACES]
    view = view_for(*own) if hasattr(own[0], MARK) else None
    return Setting(task, None if usual else slots, "".join(changers[:1]), played, view)
