"""A user's own Stable-Baselines3 model file, and the wrappers that are stored beside it."""

import pickle
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from ris_agents.devices import own_generators
from ris_baselines.scoring.entry import Entry
from ris_baselines.scoring.sb3 import in_vec_env
from ris_gym.files.text import reading
from ris_gym.support.errors import InputError
from ris_gym.wrappers import view_for

TELLTALES = ("_last_obs", "_last_original_obs", "learning_starts", "training_curve")
"""What a model keeps of its training: whether it was normalised, and `ScoreCallback`'s curve."""


def load_zip(path: Path) -> Any:
    """Return the policy that `model.save` stored. This unpickles, so the file must be trusted."""
    with reading(path), own_generators():
        data: Any
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        if "policy_class" not in data:
            raise InputError(
                "its policy's class cannot be loaded; install the library that defines it, or "
                "load the model in a file of your own and give file.py:attribute"
            )
        extra = {"use_sde": True} if data.get("use_sde") else {}
        policy = data["policy_class"](
            data["observation_space"],
            data["action_space"],
            lambda _: 0.0,
            **data["policy_kwargs"] | extra,
        )
        policy.load_state_dict(parameters["policy"])
    vars(policy).update({name: data[name] for name in TELLTALES if name in data})
    return policy


def zip_entry(path: Path) -> Entry:
    """Return a model inside the normaliser and the frame stack that were saved beside it."""
    policy, steps = load_zip(path), list[Callable[[VecEnv], VecEnv]]()
    statistics, config = companions(path)
    # A model that has trained and kept no raw observation had no normaliser, whatever lies here.
    raw_kept = vars(policy).get("_last_original_obs") is not None
    if statistics and (raw_kept or vars(policy).get("_last_obs") is None):
        with reading(statistics):
            data = statistics.read_bytes()
            if not isinstance(pickle.loads(data), VecNormalize):
                raise InputError("this is no VecNormalize; move it away from the model")
        steps.append(partial(_normalised, data))
    if config:
        with reading(config):
            steps += _zoo_wrappers(config.read_text(encoding="utf-8", errors="replace"))
    view = view_for(policy.observation_space, policy.action_space)
    return Entry(policy, partial(in_vec_env, view, steps) if steps else None)


def companions(path: Path) -> tuple[Path | None, Path | None]:
    """Return a model's normaliser and the zoo's config, where they exist."""
    checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem)
    zoo = [each.parent for each in path.parent.glob("*/config.yml")]
    zoo = [each for each in zoo if (each / "args.yml").exists() and len(zoo) == 1]
    names = [f"{checkpoint}.pkl"] if checkpoint != path.stem else []
    names += [f"{path.stem}_vecnormalize.pkl", f"{path.stem}/vecnormalize.pkl"]
    names += [f"{each.name}/vecnormalize.pkl" for each in zoo]
    places = (path.parent / name for name in (*names, "vecnormalize.pkl", "vec_normalize.pkl"))
    statistics = next((each for each in places if each.is_file()), None)
    return statistics, zoo[0] / "config.yml" if zoo else None


def _normalised(pickled: bytes, venv: VecEnv) -> VecEnv:
    normaliser = pickle.loads(pickled)
    normaliser.set_venv(venv)
    return normaliser


def _zoo_wrappers(config: str) -> list[Callable[[VecEnv], VecEnv]]:
    # The zoo writes its settings as a list of pairs, with a tag that a safe YAML reader refuses.
    pairs = dict(re.findall(r"^[ -] - - (\w+)\n((?:    .*\n)+)", config, re.MULTILINE))
    named = re.findall(
        r"[A-Za-z_]\w*(?:\.\w+)+", pairs.get("env_wrapper", "") + pairs.get("vec_env_wrapper", "")
    )
    if foreign := [name for name in named if not name.startswith("ris_gym.")]:
        raise InputError(
            f"the model was trained inside {foreign[0]}; define Entry(model, wrap=lambda env: ...) "
            "in a file of your own, and give file.py:attribute"
        )
    frames = re.findall(r"\d+", pairs.get("frame_stack", ""))
    return [partial(VecFrameStack, n_stack=int(count)) for count in frames]
