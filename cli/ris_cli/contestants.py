"""From the words after `ris-gym evaluate` to policies, and to the task that they were made for."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import ris_agents
from ris_agents.runs import TEST_CHANNELS, Run, channels_digest
from ris_agents.sb3_zip import load_zip
from ris_baselines import METHODS
from ris_gym import InputError, Task, load_channels
from ris_gym.files.batch import check_fit
from ris_gym.support.errors import naming
from ris_gym.support.policy import Policy
from ris_gym.support.settings import Options
from ris_gym.support.user_code import load_object, users_code


class Contestants:
    """Shipped names, run folders (with @last or @untrained), module:attribute and SB3 zips."""

    def __init__(self, words: Sequence[str]) -> None:
        # The baselines are in every report, so naming one changes nothing.
        self.words = [word for word in dict.fromkeys(words) if word not in METHODS]
        self.runs = {
            word: Run.open(_split(word)[0])
            for word in self.words
            if not (_is_code(word) or _is_zip(word))
        }

    def default_settings(self) -> Options:
        """Return the settings in which the first run differs from its env's defaults."""
        if not self.runs:
            return {}
        own = next(iter(self.runs.values())).task.options()
        usual = Task.build(env=own["env"]).options()
        return {name: own[name] for name in own if name == "env" or own[name] != usual[name]}

    def on_unseen_channels(self, task: Task, use_own: bool) -> tuple[Task, Path | None]:
        """Return the task on a run's held-out test channels, and their file, where that is due.

        It is due if the task's channels are the file that a run was trained on, or, with
        `use_own`, if the first run was trained on any file.
        """
        runs = [run for run in self.runs.values() if run.channels_digest]
        if task.channels is not None and runs:
            digest = channels_digest(task.channels)
            runs = [run for run in runs if run.channels_digest == digest]
        elif not (use_own and runs and runs[0] is next(iter(self.runs.values()))):
            runs = []
        if not runs:
            return task, None
        path = runs[0].folder / TEST_CHANNELS
        H = load_channels(path)
        with naming(path):
            check_fit(task.scenario, H)
        return dataclasses.replace(task, channels=H), path

    def policies(self, task: Task, allow_pickle: bool) -> dict[str, Policy]:
        """Return the policies by name: a folder's own name, unless two would share it."""
        names = [Path(word).name or word for word in self.words]
        return {
            name if names.count(name) == 1 else word: self._policy(word, task, allow_pickle)
            for name, word in zip(names, self.words, strict=True)
        }

    def _policy(self, word: str, task: Task, allow_pickle: bool) -> Policy:
        if word in self.runs:
            source, weights = _split(word)
            return ris_agents.load(source, task, weights=weights)
        if _is_code(word):
            return _imported(word)
        if not allow_pickle:
            raise InputError(
                f"{word}: opening an SB3 zip unpickles it, which can run code; "
                "add --allow-pickle if you trust the file"
            )
        return load_zip(Path(word))


def _split(word: str) -> tuple[str, str]:
    source, at, weights = word.rpartition("@")
    return (source, weights) if at and not Path(word).exists() else (word, "best")


def _is_zip(word: str) -> bool:
    return word.lower().endswith(".zip")


def _is_code(word: str) -> bool:
    return ":" in word and not Path(_split(word)[0]).exists()


def _imported(word: str) -> Policy:
    with naming(word):
        policy = load_object(word)
        with users_code("the policy"):
            return policy() if isinstance(policy, type) else policy
