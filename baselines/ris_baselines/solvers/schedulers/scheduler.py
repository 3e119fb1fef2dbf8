"""A rule or an index as a policy. It sees only the observation, and remembers what it planned."""

from typing import Literal, Protocol

import numpy as np

from ris_baselines.solvers.schedulers.index import Plan
from ris_baselines.solvers.schedulers.rules import RULES, Situation
from ris_gym.channels.cascade import as_cascade
from ris_gym.links.quick_design import QuickDesign
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.task import Task

FIRST_RATE, LEAST_RATE, FORGETTING = 1.0, 1e-3, 0.1
SERVED = 0.05
"""A user counts as served once it gets this share of its rate alone."""
Phases = Literal["designed", "random", "off"]


class Planning(Protocol):
    def plan(self, now: Situation) -> Plan: ...


class Scheduler:
    """Plays a batch of links.

    Args:
        method: Such as an index, or the name of one of `RULES`.
        phases: What becomes of the RIS in each slot.
        seed: Of random phases.
    """

    def __init__(
        self, task: Task, method: Planning | str, phases: Phases = "designed", seed: int = 0
    ) -> None:
        self.task, self.method, self.phases = task, method, phases
        self.rng = np.random.default_rng(seed)
        self.recent: Real = np.zeros(0)
        self.idle: Real = np.zeros(0)

    def act(self, obs: Real, episode_start: Bool | None = None) -> Real:
        rows, link = obs.reshape(-1, obs.shape[-1]), self.task.link
        channels = self.task.episode.decode_observation(rows)
        if self.phases == "off":  # What the surface could give must not sway the choices.
            as_cascade(channels).H[...] = 0
        quick = QuickDesign(link, channels)
        self.situation = now = self._situation(rows, quick, episode_start)
        if isinstance(self.method, str):
            plan = Plan(RULES[self.method].weigh(now))
        else:
            plan = self.method.plan(now)
        controls, rates = quick.design(
            plan.weights * (now.weights > 0),
            plan.spent,
            useful=plan.useful,
            shares=plan.shares,
            trust=plan.trust,
            f=self._coefficients(len(rows)),
        )
        self.recent = np.maximum(self.recent + FORGETTING * (rates - self.recent), LEAST_RATE)
        self.idle = np.where(rates >= SERVED * quick.alone, 0, self.idle + 1)
        actions = link.join_action(controls)
        if link.flies:
            actions[:, link.action["velocity"]] = plan.velocity
        return actions.reshape(*obs.shape[:-1], -1)

    def _coefficients(self, links: int) -> Complex | None:
        shape = links, self.task.link.surface.size
        if self.phases == "random":
            return self.task.link.surface.at_random(self.rng.random(shape))
        return np.zeros(shape, complex) if self.phases == "off" else None

    def _situation(self, rows: Real, quick: QuickDesign, episode_start: Bool | None) -> Situation:
        episode = self.task.episode
        features, weights = episode.users_in(rows)
        place = episode.uav.read(rows, episode.observation) if episode.uav else None
        if len(self.recent) != len(rows):
            self.recent, self.idle = np.full(weights.shape, FIRST_RATE), np.zeros(weights.shape)
        fresh = np.zeros(len(rows), bool) if place is None else place.slots_left == self.task.slots
        if episode_start is not None:
            fresh |= np.asarray(episode_start, bool)
        self.recent[fresh], self.idle[fresh] = FIRST_RATE, 0
        backlog = None
        age: Real = np.ones(weights.shape)
        if traffic := episode.dynamics.traffic:
            backlog = traffic.read(features)
            age = traffic.deadline_slots + 1 - backlog.slots_left
        return Situation(
            self.task, features, weights, quick.alone, self.recent, self.idle, backlog, age, place
        )
