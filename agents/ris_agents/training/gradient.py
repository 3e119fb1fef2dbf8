"""Ascent on the rate itself, through the differentiable link, with closed-form p and W."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ris_agents.config import TrainConfig
from ris_agents.networks import link
from ris_agents.training.trainer import Descent
from ris_gym.physics.channel import sample_channels
from ris_gym.physics.link import in_snr_units
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import naming
from ris_gym.support.settings import Number, validated
from ris_gym.task import Task

EDGE_WIDTH = 0.05
"""Over this much of the log of the needed power, the served rate's jump to 0 is smoothed."""
OTHER_BEAMS_WEIGHT = 0.05
"""Keeps beams that rarely win learning, without making them all alike."""


def as_tensor(scenario: Scenario, H: Complex, device: torch.device | None = None) -> Tensor:
    """Return channels as the network takes them: complex64, in SNR units."""
    return torch.from_numpy(in_snr_units(scenario, H).astype(np.complex64)).to(device)


def smooth_served_rate(gains: Tensor, threshold: float) -> Tensor:
    """Return `link.merit`, less the rate that is lost on crossing into infeasibility."""
    load = link.needed_shares(gains, threshold).sum(-1)
    outside = torch.sigmoid(torch.log(load + link.TINY) / EDGE_WIDTH)
    return link.merit(gains, threshold) - outside * gains.shape[-1] * math.log2(1 + threshold)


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
        if task.channels is not None:
            drawn = task.scenario.path_gain(np.linspace(*task.scenario.distance_m)).mean()
            self.amplitude = float(np.sqrt(np.mean(np.abs(task.channels[:1000]) ** 2) / drawn))

    def losses(self, rng: np.random.Generator) -> Iterator[Tensor]:
        while True:
            scenario, H = self._batch(rng)
            beams = self.actor.network(as_tensor(scenario, H, self.device), scenario.sinr_threshold)
            rates = smooth_served_rate(beams.gains, scenario.sinr_threshold)
            best = rates.amax(-1)
            # Scores are ratios, so a weak channel's gain counts for more than a strong one's.
            scale = best.detach().clamp(min=0.5)
            yield -((best + OTHER_BEAMS_WEIGHT * rates.mean(-1)) / scale).mean()

    def _mixed(self, choices: dict[str, Any]) -> Scenario:
        scenario, centre = self.task.scenario, self.config.mix_centre_dbm
        if centre is not None and "power_dbm" in choices:
            listed = validated("power_dbm", choices["power_dbm"], Number)
            choices = choices | {"power_dbm": listed + (scenario.power_dbm - centre)}
        return scenario.replace(**{"noise_dbm": np.mean(scenario.noise_dbm)} | choices)

    def _batch(self, rng: np.random.Generator) -> tuple[Scenario, Complex]:
        config, scenario, pool = self.config, self.task.scenario, self.task.channels
        size, seed = config.batch_size, int(rng.integers(2**62))
        if rng.random() < config.mix_share:
            choices = {name: each[rng.integers(len(each))] for name, each in config.mix.items()}
            scenario = self._mixed(choices)
            offsets_db = rng.uniform(-1, 1, (size, 1, 1, 1)) * config.gain_spread_db
            H = sample_channels(scenario, size, seed, split="train")
            return scenario, H * (self.amplitude * 10 ** (offsets_db / 20))
        if pool is not None:
            return scenario, pool[rng.integers(len(pool), size=size)]
        return scenario, sample_channels(scenario, size, seed, split="train")
