"""Train stock PPO in the beamspace view with plain Stable-Baselines3, and log to TensorBoard.

python examples/train_sb3.py
tensorboard --logdir runs/sb3
"""

import argparse

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

import ris_agents
import ris_baselines
import ris_gym


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--count", type=int, default=100, help="channels to score on")
    arguments = parser.parse_args()

    # Short episodes show more user positions.
    envs = ris_gym.Beamspace(ris_agents.RisVecEnv("TransRIS-v0", 64, max_episode_steps=4))
    model = PPO(
        "MlpPolicy",
        VecMonitor(envs),  # It logs rollout/ep_rew_mean.
        gamma=0,  # An action does not affect later slots.
        n_steps=16,
        batch_size=256,
        learning_rate=lambda remaining: 1e-3 * max(remaining, 0),
        policy_kwargs={"log_std_init": -2},
        tensorboard_log="runs/sb3",
        seed=0,
    )
    model.learn(arguments.steps, ris_agents.ScoreCallback(count=arguments.count))
    evaluation = ris_baselines.evaluate({"ppo": model}, count=arguments.count, schemes=False)
    print(evaluation)
    print("Report:", evaluation.save("runs/sb3-report"))


if __name__ == "__main__":
    main()
