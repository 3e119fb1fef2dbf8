"""A step of the Refine view, beside the work that PPO does on its samples."""

import time

import numpy as np
from stable_baselines3 import PPO

import ris_agents
import ris_gym
from ris_agents.config import load_config
from ris_agents.stock import policy_arguments
from ris_baselines.reports.table import Table

ENVS, STEPS = 64, 400


def refine() -> Table:
    envs = ris_gym.Refine(ris_agents.RisVecEnv("TransRISMultiFeed-v0", ENVS))
    step, in_env = envs.step_wait, list[float]()

    def timed_step() -> object:
        started, result = time.perf_counter(), step()
        in_env.append(time.perf_counter() - started)
        return result

    envs.step_wait, config, rows = timed_step, load_config("multifeed-ppo"), []
    shipped = {"batch_size": config.batch_size, "policy_kwargs": policy_arguments(config)}
    for name, settings in {
        "multifeed-ppo's": shipped | config.sb3,
        "SB3's defaults, n_steps=20": {"n_steps": 20},
    }.items():
        model = PPO("MlpPolicy", envs, **settings).learn(1)
        in_env.clear()
        started = time.perf_counter()
        model.learn(ENVS * STEPS)
        env_ms = 1000 * np.mean(in_env)
        ppo_ms = 1000 * (time.perf_counter() - started) / len(in_env) - env_ms
        rows.append([name, f"{env_ms:.2f}", f"{ppo_ms:.2f}", f"{env_ms / ppo_ms:.2f}"])
    return Table(
        ["PPO's settings", f"A step of {ENVS} envs (ms)", "PPO's work (ms)", "Ratio"], rows
    )
