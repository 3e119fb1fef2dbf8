"""Train stock PPO in TransRISPilot-v0, on the posterior's estimate from designed probes."""

import argparse
from typing import Any

from stable_baselines3 import PPO

import ris_agents
import ris_baselines
import ris_gym


def view(env: Any) -> Any:
    return ris_gym.Beamspace(ris_gym.Posterior(env, probes="designed"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="seven to an episode")
    parser.add_argument("--count", type=int, default=500, help="test channels")
    arguments = parser.parse_args()

    envs = view(ris_agents.RisVecEnv("TransRISPilot-v0", 128))
    model, untrained = (
        PPO(
            "MlpPolicy",
            envs,
            gamma=0,  # The probes are fixed, so only the last action counts.
            n_steps=28,
            batch_size=896,
            learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
            policy_kwargs={"log_std_init": -1.6},
            seed=0,
        )
        for _ in range(2)
    )
    # A model that has not learnt cannot tell its wrappers, so they are given.
    policies = {
        "ppo": model.learn(arguments.steps),
        "untrained": ris_baselines.Entry(untrained, view),
    }
    print(ris_baselines.evaluate(policies, "TransRISPilot-v0", count=arguments.count))


if __name__ == "__main__":
    main()
