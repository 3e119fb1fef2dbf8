"""A rule or an index as a policy. It sees only the observation, and remembers what it planned."""

import numpy as np

from ris_baselines.solvers.schedulers.index import Index, Plan
from ris_baselines.solvers.schedulers.rules import RULES, Situation
from ris_gym.links.quick_design import QuickDesign
from ris_gym.support.arrays import Bool, Real
from ris_gym.task import Task

FIRST_RATE, LEAST_RATE, FORGETTING = 1.0, 1e-3, 0.1
SERVED = 0.05
"""A user counts as served once it gets this share of its rate alone."""


class Scheduler:
    """Plays a batch of links.

    Args:
        method: An index, or the name of one of `RULES`.
        phases: Draws a new RIS setting for each slot, which then is not designed.
    """

    def __init__(
        self, task: Task, method: Index | str, phases: np.random.Generator | None = None
    ) -> None:
        self.task, self.method, self.phases = task, method, phases
        self.recent: Real = np.zeros(0)
        self.idle: Real = np.zeros(0)

    def act(self, obs: Real, episode_start: Bool | None = None) -> Real:
        rows, link = obs.reshape(-1, obs.shape[-1]), self.task.link
        quick = QuickDesign(link, self.task.episode.decode_observation(rows))
        self.situation = now = self._situation(rows, quick, episode_start)
        if isinstance(self.method, Index):
            plan = self.method.plan(now)
        else:
            plan = Plan(RULES[self.method].weigh(now))
        f = None
        if self.phases is not None:
            f = np.exp(2j * np.pi * self.phases.random((len(rows), link.scenario.n_elements)))
        controls, rates = quick.design(
            plan.weights * (now.weights > 0), plan.spent, useful=plan.useful, trust=plan.trust, f=f
        )
        self.recent = np.maximum(self.recent + FORGETTING * (rates - self.recent), LEAST_RATE)
        self.idle = np.where(rates >= SERVED * quick.alone, 0, self.idle + 1)
        return link.join_action(controls).reshape(*obs.shape[:-1], -1)

    def _situation(self, rows: Real, quick: QuickDesign, episode_start: Bool | None) -> Situation:
        features, weights = self.task.episode.users_in(rows)
        if len(self.recent) != len(rows):
            self.recent, self.idle = np.full(weights.shape, FIRST_RATE), np.zeros(weights.shape)
        elif episode_start is not None:
            fresh = np.broadcast_to(np.asarray(episode_start, bool), len(rows))
            self.recent[fresh], self.idle[fresh] = FIRST_RATE, 0
        backlog = None
        age: Real = np.ones(weights.shape)
        if traffic := self.task.episode.dynamics.traffic:
            backlog = traffic.read(features)
            age = traffic.deadline_slots + 1 - backlog.slots_left
        return Situation(features, weights, quick.alone, self.recent, self.idle, backlog, age)
