"""Held-out channels, and the figures by which a run picks its best weights."""

import dataclasses

import numpy as np

from ris_agents.agent import Agent
from ris_baselines.contests.tuning import tuned_expert
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.play import play_channels, play_episodes
from ris_baselines.solvers.methods import solve_batch
from ris_gym.physics.channel import sample_channels
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError
from ris_gym.task import Task

HELD_OUT_SHARE = 0.1


def split_channels(H: Complex) -> tuple[Complex, Complex, Complex]:
    """Return the training, validation and test parts of a file. No seed changes them."""
    if len(H) < 3:
        raise InputError(
            f"training holds channels out, so it needs at least 3, not {len(H)}; give more"
        )
    held = max(1, round(HELD_OUT_SHARE * len(H)))
    order = np.random.default_rng(0).permutation(len(H))
    test, validation, training = (H[np.sort(rows)] for rows in np.split(order, [held, 2 * held]))
    return training, validation, test


class Validation:
    """Scores an agent on fixed channels against AO or, where AO's problem is not the env's, on
    fixed episodes against the tuned solver.
    """

    def __init__(self, task: Task, held_out: Complex | None, count: int, compute: Compute) -> None:
        self.task, self.count = dataclasses.replace(task, channels=held_out), count
        scenario = task.scenario
        if task.ideal:
            if held_out is None:
                held_out = sample_channels(scenario, count, 0, split="validation")
            self.H = held_out[:count]
            solution = solve_batch(scenario, self.H, "ao", compute=compute, cache=True)
            self.reference = float(solution.sum_rate.mean())
        else:
            score = play_episodes(tuned_expert(self.task), self.task, count, split="validation")
            self.reference = float(score.reward.mean())

    def __call__(self, agent: Agent) -> dict[str, float]:
        if self.task.ideal:
            score = play_channels(agent, self.task, self.H)
            ratio, own = "ratio_to_ao", score.served_rate
        else:
            score = play_episodes(agent, self.task, self.count, split="validation")
            ratio, own = "ratio_to_tuned_solver", score.reward
        metrics = {"served_rate": score.served_rate, "qos_share": score.qos, "reward": score.reward}
        if self.reference > 0:
            metrics[ratio] = own / self.reference
        return {f"validation/{name}": float(values.mean()) for name, values in metrics.items()}

    def rank(self, metrics: dict[str, float]) -> tuple[float, float]:
        """Return what makes one set of weights better than another."""
        reward = metrics["validation/reward"]
        return metrics["validation/served_rate"] if self.task.ideal else reward, reward
