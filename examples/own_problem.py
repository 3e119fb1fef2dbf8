"""Your own fading, reward and curriculum, and a report that scores your own metric."""

import argparse
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import ris_agents
import ris_baselines
import ris_gym

CIRCUIT_W = 1e-3


def slow_rayleigh(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield one episode's channels, [K, N, M]. Draw only from `rng`."""

    def draw() -> np.ndarray:
        return 3e-4 * rng.standard_normal((3, 4, 2 * 30)).view(complex)

    H = draw()
    while True:
        yield H
        H = 0.8 * H + 0.6 * draw()


def efficiency(design: ris_gym.Design, info: dict[str, Any]) -> float:
    """Return the served rate for each milliwatt."""
    return info["sum_rate"] * info["qos_met"] / (1000 * (design.p.sum() + CIRCUIT_W))


class EfficiencyReward(gym.Wrapper):
    def step(self, action: np.ndarray) -> Any:
        obs, _, terminated, truncated, info = self.env.step(action)
        reward = efficiency(self.unwrapped.design, info) - info["penalty"]
        return obs, reward, terminated, truncated, info


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="for each stage")
    parser.add_argument("--count", type=int, default=50, help="test channels")
    arguments = parser.parse_args()

    env = EfficiencyReward(gym.make("TransRIS-v0", channel_model=slow_rayleigh))
    model = PPO(ris_agents.StructuredPPOPolicy, env, gamma=0, n_steps=128, n_epochs=2, seed=0)
    for power_dbm in (0, -4, -8):  # From easy to hard.
        env.unwrapped.configure(power_dbm=power_dbm)
        model.learn(arguments.steps)

    metrics = {"efficiency": efficiency}
    task = env.unwrapped.task
    print(ris_baselines.evaluate({"mine": model}, task, count=arguments.count, metrics=metrics))


if __name__ == "__main__":
    main()
