"""A step of a view, beside the work that PPO does on its samples."""

import time

import numpy as np
from stable_baselines3 import PPO

import ris_agents
import ris_gym
from ris_agents.config import load_config
from ris_agents.stock import policy_arguments
from ris_baselines.reports.table import Table


def refine() -> Table:
    return beside_ppo(ris_gym.Refine, "TransRISMultiFeed-v0", 64, "multifeed-ppo", steps=400)


def beside_ppo(view: type, env_id: str, count: int, config_name: str, steps: int) -> Table:
    envs = view(ris_agents.RisVecEnv(env_id, count))
    step, in_env = envs.step_wait, list[float]()

    def timed_step() -> object:
        started, result = time.perf_counter(), step()
        in_env.append(time.perf_counter() - started)
        return result

    envs.step_wait, config, rows = timed_step, load_config(config_name), []
    shipped = {"batch_size": config.batch_size, "policy_kwargs": policy_arguments(config)}
    for name, settings in {
        f"{config_name}'s": shipped | config.sb3,
        "SB3's defaults, n_steps=20": {"n_steps": 20},
    }.items():
        model = PPO("MlpPolicy", envs, **settings).learn(1)
        in_env.clear()
        started = time.perf_counter()
        model.learn(count * steps)
        env_ms = 1000 * np.mean(in_env)
        ppo_ms = 1000 * (time.perf_counter() - started) / len(in_env) - env_ms
        rows.append([name, f"{env_ms:.2f}", f"{ppo_ms:.2f}", f"{env_ms / ppo_ms:.2f}"])
    return Table(
        ["PPO's settings", f"A step of {count} envs (ms)", "PPO's work (ms)", "Ratio"], rows
    )
