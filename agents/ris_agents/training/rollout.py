"""Ascent on the env's reward through several slots, so that an action answers for its sequel."""

from collections.abc import Iterator
from typing import cast

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from ris_agents.config import TrainConfig
from ris_agents.envs import networks_of
from ris_agents.envs.networks import Slot
from ris_agents.training.trainer import Descent
from ris_gym.support.errors import InputError
from ris_gym.task import Task
from ris_gym.vector import TransRISVectorEnv


class RolloutTrainer(Descent):
    """The actor sees only observations. The true channel enters the loss alone."""

    def __init__(self, config: TrainConfig, task: Task, device: torch.device) -> None:
        super().__init__(config, task, device)
        if (step := networks_of(task).step) is None:
            raise InputError(f"no gradient passes through {task.env_id}; use algorithm 'gradient'")
        self._differentiable_step = step
        self.stride = config.batch_size * config.unroll
        envs = gym.make_vec(
            task.env_id,
            config.batch_size,
            scenario=task,
            max_episode_steps=config.episode_slots,
            autoreset_mode=AutoresetMode.SAME_STEP,
        )
        self.envs = cast(TransRISVectorEnv, envs)

    def losses(self, rng: np.random.Generator) -> Iterator[Tensor]:
        obs = torch.from_numpy(self.envs.reset(seed=int(rng.integers(2**62)))[0]).to(self.device)
        while True:
            rewards = []
            for _ in range(self.config.unroll):
                reward, obs = self.step(obs, self.actor(obs))
                rewards.append(reward)
            yield -torch.stack(rewards).mean()
            obs = obs.detach()

    def step(self, obs: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Step the envs. Return the reward and the next observation, with their gradients."""
        scenario, networks = self.task.scenario, networks_of(self.task)
        penalty = torch.from_numpy(self.envs.qos_penalty).float().to(self.device)
        slot = Slot(obs, networks.tensors(self.task, self.envs._true(), self.device), penalty)
        reward, f = self._differentiable_step(self.task, slot, action)
        shown, _, _, done, _ = self.envs.step(action.detach().cpu().numpy())
        following = torch.from_numpy(shown).to(self.device)
        if networks.carry and not done.any():
            networks.carry(scenario, f, following)
        return reward, following
