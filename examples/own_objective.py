"""From your own objective to a figure: proportional fairness with NOMA, learnt by a stock PPO."""

import argparse

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import ris_baselines
import ris_gym


def geometric_mean(rates: np.ndarray, power_w: np.ndarray) -> np.ndarray:
    """Return a score [...] for the users' rates [..., K]. Higher is better."""
    return rates.prod(axis=-1) ** (1 / rates.shape[-1])


def make_env() -> gym.Env:
    env = gym.make("TransRIS-v0", objective=geometric_mean, access="noma", max_episode_steps=4)
    return ris_gym.Beamspace(env, powers="learned")


def make_model() -> PPO:
    settings = {"gamma": 0, "n_steps": 64, "n_epochs": 4, "batch_size": 256, "learning_rate": 2e-3}
    envs = make_vec_env(make_env, 16)
    return PPO("MlpPolicy", envs, policy_kwargs={"log_std_init": -2}, seed=0, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--count", type=int, default=100, help="test channels")
    arguments = parser.parse_args()

    # A model that has not been trained cannot tell its wrappers, so they are given.
    untrained = ris_baselines.Entry(make_model(), wrap=ris_gym.Beamspace)
    policies = {"PPO": make_model().learn(arguments.steps), "untrained": untrained}
    evaluation = ris_baselines.evaluate(policies, make_env(), count=arguments.count)
    print(evaluation)
    print(evaluation.save("runs/own-objective"))


if __name__ == "__main__":
    main()
