"""Ascent on the rate itself, through the differentiable link, on channels that are drawn for it."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.config import TrainConfig
from ris_agents.envs import networks_of
from ris_agents.training.trainer import Descent
from ris_gym.channels.cascade import Batch, single_hop
from ris_gym.channels.rician import sample_channels
from ris_gym.settings.base import Number, validated
from ris_gym.settings.pilots import expected_scenario
from ris_gym.support.errors import InputWarning, naming
from ris_gym.task import Task

TIED_TO = {"surface_rows": "n_elements", "rate_weights": "n_users"}
"""Settings that fit only one value of another, and so go back to their default when it is mixed."""


class GradientTrainer(Descent):
    """Each batch comes from the task or, with chance `mix_share`, from a scenario of `mix`."""

    def __init__(self, config: TrainConfig, task: Task, device: torch.device) -> None:
        super().__init__(config, task, device)
        with naming("[mix]"):
            for name, values in config.mix.items():
                for value in values:
                    self._mixed({"n_users": 1, "sinr_threshold": 0} | {name: value})
            # These two are the only settings that can clash.
            clashing = [name for name in ("n_users", "sinr_threshold") if name in config.mix]
            for pair in itertools.product(*(config.mix[name] for name in clashing)):
                self._mixed(dict(zip(clashing, pair, strict=True)))
        # A file's channels may have any scale, and drawn ones must match it to suit its powers.
        self.amplitude = 1.0
        if task.channels is not None and task.link.shares_one_beam and not task.episode.csi.probes:
            drawn = task.scenario.path_gain(np.linspace(*task.scenario.distance_m)).mean()
            self.amplitude = float(
                np.sqrt(np.mean(np.abs(single_hop(task.channels[:1000])) ** 2) / drawn)
            )

    def losses(self, rng: np.random.Generator) -> Iterator[Tensor]:
        networks = networks_of(self.task)
        while True:
            task, channels = self._batch(rng)
            yield networks.loss(self.actor, task, networks.tensors(task, channels, self.device))

    def _mixed(self, choices: dict[str, Any]) -> Task:
        scenario, centre = self.task.scenario, self.config.mix_centre_dbm
        if centre is not None and "power_dbm" in choices:
            listed = validated("power_dbm", choices["power_dbm"], Number)
            choices = choices | {"power_dbm": listed + (scenario.power_dbm - centre)}
        options = self.task.options() | {"noise_dbm": np.mean(scenario.noise_dbm)}
        for name, tied in TIED_TO.items():
            if tied in choices:
                options.pop(name, None)
        if (geometry := self.task.geometry) and geometry.n_users and "n_users" in choices:
            points = np.array(geometry.users_m)  # Any number of users fits in the box around them.
            options["geometry.users_m"] = np.transpose([points.min(0), points.max(0)])
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return Task.build(options | choices)

    def _batch(self, rng: np.random.Generator) -> tuple[Task, Batch]:
        config, task = self.config, self.task
        given: Batch | None = None
        size, seed = config.batch_size, int(rng.integers(2**62))
        if rng.random() < config.mix_share:
            task = self._mixed(
                {name: each[rng.integers(len(each))] for name, each in config.mix.items()}
            )
            offsets_db = rng.uniform(-1, 1, (size, 1, 1, 1)) * config.gain_spread_db
            if geometry := task.geometry_model:
                drawn = geometry.sample(size, seed, "train")
                return task, replace(drawn, H=drawn.H * 10 ** (offsets_db / 20))
            model = expected_scenario(task.scenario, task.pilots) if task.pilots else task.scenario
            H = sample_channels(model, size, seed, split="train")
            given = H * (self.amplitude * 10 ** (offsets_db / 20))
        elif task.channels is not None:
            given = task.channels[rng.integers(len(task.channels), size=size)]
        return task, task.episode.sample(given, size, seed, "train")
