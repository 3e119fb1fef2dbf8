"""Train DDPG on one held channel, as many RIS papers do, and see what that is worth elsewhere."""

import argparse

import gymnasium as gym
import numpy as np
from stable_baselines3 import DDPG
from stable_baselines3.common.noise import NormalActionNoise

import ris_baselines
import ris_gym


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    steps = parser.parse_args().steps

    scenario = ris_gym.Scenario()
    H = ris_gym.sample_channels(scenario, 1, seed=0, split="train")
    env = ris_gym.RisOnlyAction(gym.make("TransRIS-v0", channels=H))
    noise = NormalActionNoise(np.zeros(60), np.full(60, 0.3))
    sizes = {"buffer_size": steps, "batch_size": 64, "policy_kwargs": {"net_arch": [64, 64]}}
    model = DDPG("MlpPolicy", env, 3e-4, gamma=0, action_noise=noise, seed=0, **sizes).learn(steps)

    others = ris_gym.sample_channels(scenario, 100, seed=0)
    for name, channels in (("its own channel", H), ("other channels", others)):
        action, _ = model.predict(
            ris_gym.encode_observation(scenario, channels), deterministic=True
        )
        f = action.view(np.complex64)
        design = ris_gym.complete_design(scenario, channels, f / np.maximum(abs(f), 1))
        rate = ris_gym.served_rate(scenario, channels, design).mean()
        best = ris_baselines.solve(scenario, channels, "fast").sum_rate.mean()
        bound = ris_baselines.upper_bound(scenario, channels).mean()
        print(f"On {name}: DDPG {rate:.3f}; the optimum is from {best:.3f} to {bound:.3f} bit/s/Hz")


if __name__ == "__main__":
    main()
