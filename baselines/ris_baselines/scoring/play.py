"""Playing a policy on channels or on episodes."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from ris_baselines.scoring.player import Player
from ris_baselines.scoring.score import Score, design_outcomes, outcomes
from ris_gym import spaces
from ris_gym.support.arrays import Complex, Real, chunks
from ris_gym.support.seeds import Split, split_seed
from ris_gym.task import EPISODE_SLOTS, Task

TIMED_DECISIONS = 15
EPISODES_AT_ONCE = 256


def median_seconds(decide: Callable[[Any], Any], cases: Any) -> float:
    """Return the median time of `decide` on single cases, after one call that warms it up.

    It runs on one thread, as AO does. On so little work, more threads only get in the way.
    """
    times = []
    with threadpool_limits(1):
        for index in range(TIMED_DECISIONS + 1):
            case = cases[index % len(cases)][None]
            started = time.perf_counter()
            decide(case)
            times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def play_channels(policy: Any, task: Task, H: Complex) -> Score:
    """Score a policy of the ideal TransRIS-v0 on channels [B, K, N, M]."""
    scenario, player = task.scenario, Player(policy, task)
    actions = [
        player(spaces.encode_observation(scenario, H[rows]))
        for rows in chunks(len(H), scenario.channel_size)
    ]
    arrays = design_outcomes(task, H, spaces.decode_action(scenario, np.concatenate(actions)))
    seconds = median_seconds(player, spaces.encode_observation(scenario, H[:TIMED_DECISIONS]))
    return Score(**arrays, seconds=seconds, closed_form=player.closed_form)


def play_episodes(
    policy: Any,
    task: Task,
    episodes: int,
    seed: int = 0,
    split: Split = "test",
    *,
    true_channel: bool = False,
) -> Score:
    """Score a policy on whole episodes. One seed gives every policy the same channels.

    Args:
        true_channel: Show the policy the present channel in place of the estimate.
    """
    player = Player(policy, task)
    first_seed, slots = split_seed(split, seed), EPISODE_SLOTS[task.env_id]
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
        parts.append({name: np.mean([step[name] for step in steps], 0) for name in steps[0]})
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    player.reset()
    return Score(**arrays, seconds=median_seconds(player, seen), closed_form=player.closed_form)
