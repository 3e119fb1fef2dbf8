"""Playing a policy on channels or on episodes."""

from typing import Any

import gymnasium as gym
import numpy as np

from ris_baselines.scoring.player import Player
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Outcomes, Score, design_outcomes, outcomes
from ris_baselines.scoring.timing import TIMED_DECISIONS, median_seconds
from ris_gym import spaces
from ris_gym.support.arrays import Complex, Real, chunks
from ris_gym.support.policy import Policy
from ris_gym.support.seeds import split_seed
from ris_gym.task import Task

EPISODES_AT_ONCE = 256


def play(policy: Policy, samples: Samples, *, true_channel: bool = False) -> Score:
    """Score a policy. The same samples give every policy the same channels.

    Args:
        true_channel: Show the policy the present channel in place of the estimate.
    """
    player = Player(policy, samples.task)
    if samples.channels is None:
        return _play_episodes(player, samples, true_channel)
    return _play_channels(player, samples.task, samples.channels)


def _play_channels(player: Player, task: Task, H: Complex) -> Score:
    scenario = task.scenario
    actions = [
        player(spaces.encode_observation(scenario, H[rows]))
        for rows in chunks(len(H), scenario.channel_size)
    ]
    arrays = design_outcomes(task, H, spaces.decode_action(scenario, np.concatenate(actions)))
    seconds = median_seconds(player, spaces.encode_observation(scenario, H[:TIMED_DECISIONS]))
    return Score(*arrays, seconds=seconds, closed_form=player.closed_form)


def _play_episodes(player: Player, samples: Samples, true_channel: bool) -> Score:
    task, episodes = samples.task, samples.count
    first_seed, slots = split_seed(samples.split, samples.seed), task.problem.slots
    # A policy that is not batched may keep state, so it plays one episode after another.
    at_once = EPISODES_AT_ONCE if player.batched else 1
    parts = []
    seen: list[Real] = []
    for start in range(0, episodes, at_once):
        envs: Any = gym.make_vec(task.env_id, min(at_once, episodes - start), scenario=task)
        obs, _ = envs.reset(seed=first_seed + start)
        player.reset()
        steps = []
        for _ in range(slots):
            if true_channel:
                shown = spaces.encode_observation(task.scenario, envs.channel)
                obs[:, : shown.shape[-1]] = shown
            if len(seen) <= TIMED_DECISIONS:
                seen.append(obs[0])
            obs, reward, _, _, info = envs.step(player(obs))
            steps.append(outcomes(reward, info))
        parts.append([np.mean(column, 0) for column in zip(*steps, strict=True)])
    arrays = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
    player.reset()
    return Score(*arrays, seconds=median_seconds(player, seen), closed_form=player.closed_form)
