"""Stock PPO for the standard suite, in the best view that each env has for a flat network.

ris-gym suite --trainer PPO=examples/trainer.py:train
"""

from stable_baselines3 import PPO

import ris_agents
import ris_gym


def train(task: ris_gym.Task, seed: int, steps: int) -> PPO:
    # Short episodes show more user positions. One with pilots must run to its data slot.
    slots = None if task.pilots else 4
    envs = ris_agents.RisVecEnv(task.env_id, 128, scenario=task, max_episode_steps=slots)
    if task.pilots:
        envs = ris_gym.Posterior(envs, probes="designed")
    # Refine has 20 steps for each channel, and each of them counts towards `steps`.
    # In Beamspace, an action affects only its own slot.
    envs = ris_gym.Refine(envs) if task.feeds else ris_gym.Beamspace(envs)
    model = PPO(
        "MlpPolicy",
        envs,
        gamma=0.7 if task.feeds else 0,
        n_steps=28,
        n_epochs=4,
        batch_size=448,
        learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
        policy_kwargs={"log_std_init": -1.6},
        seed=seed,
    )
    return model.learn(steps - 128 * 28)  # SB3 finishes the rollout that it has begun.
