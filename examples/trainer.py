"""Stock PPO for the standard suite, in the best view that each env has for a flat network.

ris-gym suite --trainer PPO=examples/trainer.py:train
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import ris_agents
import ris_gym

ENVS, ROLLOUT = 128, 28


def train(task: ris_gym.Task, seed: int, steps: int) -> PPO:
    envs, discounts = viewed(task)
    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=ROLLOUT,
        n_epochs=4,
        batch_size=448,
        learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
        policy_kwargs={"log_std_init": -1.6},
        seed=seed,
        **discounts,
    )
    return model.learn(steps - ENVS * ROLLOUT)  # SB3 finishes the rollout that it has begun.


def viewed(task: ris_gym.Task) -> tuple[VecEnv, dict[str, float]]:
    """Return the task's envs in their view, and how far PPO should look ahead there."""
    if task.dynamics or task.flight:
        envs = ris_gym.Schedule(ris_agents.RisVecEnv(task.env_id, ENVS, scenario=task))
        gamma = 0.99 if task.dynamics == "long_term" else 0.9
        return VecNormalize(envs, norm_obs=False, gamma=gamma), {"gamma": gamma, "gae_lambda": 0.75}
    # Short episodes show more user positions. One with pilots must run to its data slot.
    slots = None if task.pilots else 4
    envs = ris_agents.RisVecEnv(task.env_id, ENVS, scenario=task, max_episode_steps=slots)
    if task.feeds:  # Refine has 20 steps for each channel, and each of them counts towards `steps`.
        return ris_gym.Refine(envs), {"gamma": 0.7}
    if task.pilots:
        envs = ris_gym.Posterior(envs, probes="designed")
    return ris_gym.Beamspace(envs), {"gamma": 0}  # Here an action affects only its own slot.
