"""Train PPO on one fixed channel of a reflecting RIS, and then score it on unseen channels."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import ris_baselines
import ris_gym


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()

    task = ris_gym.Task.build(env="ReflectingRIS-v0")
    fixed = ris_gym.sample_channels(task, 1, seed=0, split="train")
    unseen = ris_gym.sample_channels(task, arguments.count, seed=0)

    def make_env() -> gym.Env:  # The agent chooses the phases, and the view adds the precoder.
        return ris_gym.RisOnlyAction(gym.make(task.env_id, scenario=task.with_channels(fixed)))

    network = {"log_std_init": -1}
    model = PPO(
        "MlpPolicy",
        make_vec_env(make_env, 4),
        n_steps=64,
        n_epochs=4,
        gamma=0,
        seed=0,
        policy_kwargs=network,
    )

    def rate_of_ppo(channels: ris_gym.Cascade) -> float:
        action, _ = model.predict(ris_gym.encode_observation(task, channels), deterministic=True)
        f = action.view("complex64")
        design = ris_gym.complete_design(task, channels, f / abs(f).clip(1))
        return ris_gym.score(task, channels, design).mean()

    rates = {"PPO, untrained": [rate_of_ppo(each) for each in (fixed, unseen)]}
    model.learn(arguments.steps)
    rates["PPO"] = [rate_of_ppo(each) for each in (fixed, unseen)]
    for method in ("fast", "random_phase", "no_ris"):
        rates[method] = [
            ris_baselines.solve(task, each, method).score.mean() for each in (fixed, unseen)
        ]
    for name, (own, other) in rates.items():
        print(f"{name}: {own:.2f} bit/s/Hz on the fixed channel, {other:.2f} on unseen ones")


if __name__ == "__main__":
    main()
