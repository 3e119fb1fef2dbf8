"""The fair opponent: a solver with its tactics tuned on validation episodes."""

import functools
from dataclasses import replace
from typing import NamedTuple

from ris_baselines.running import cache
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.solvers.expert import Expert, Tactics
from ris_baselines.solvers.table import solver_named
from ris_gym.settings.base import Options
from ris_gym.task import Task

EPISODES = 32
PASSES = 3
TRIAL_SLOTS, HOPELESS = 12, 0.25
Grid = dict[str, tuple[float, ...]]
GAINS_DB = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1, 1.25, 1.5, 2, 3, 4, 6, 8, 10, 15, 20)
MARGINS: Grid = {
    "gain_margin_db": GAINS_DB,
    "margin": (0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2),
}
SCHEDULE: Grid = {
    "inertia": (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5),
    "warm_steps": (1, 2, 3, 5, 10, 20, 40),
    "period": (1, 2, 3, 5, 10, 20, 50),
    "warm_start": (True, False),
}
POWER_RULES: tuple[Options, ...] = ({}, {"equal_power": True}, {"ignore_qos": True})
COARSE_MARGINS: Grid = {
    "gain_margin_db": (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 15, 20, 30, 40),
    "margin": (0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10),
}
COARSE_SCHEDULE: Grid = {"inertia": (0, 0.1, 0.3, 1, 3, 10, 30)}
MOBILE_SLOTS = 40
STATIC_SLOTS, LESSER_SLOTS = {"fast": 16, "general": 8}, 3
"""For each episode: of the method that gives the reference its margins, and of any other."""


class Plan(NamedTuple):
    """What is tried for a method, and on what.

    Attributes:
        rules: Simple strategies, from the best of which the walk is repeated.
        patience: How many values in a row may gain nothing before a walk turns back.
    """

    margins: Grid
    schedule: Grid
    rules: tuple[Options, ...]
    episodes: int
    slots: int | None
    patience: int


def tuned_method(task: Task) -> str:
    """Return the method whose tactics are tuned, unless another is named."""
    return "fast" if task.linear_sum_rate else "general"


def tune_tactics(
    task: Task,
    *,
    true_channel: bool = False,
    episodes: int = EPISODES,
    slots: int | None = None,
    method: str | None = None,
) -> Tactics:
    """Return the tactics with which a solver earns most on validation episodes.

    Each setting in turn walks along its grid while the reward rises. That walk is local, so it is
    repeated from other starts, such as a RIS that never moves. The result is cached, unless the
    task has a `channel_model`, whose content no key can follow.

    Args:
        true_channel: Tune a solver that sees the present channel, and so needs no margin.
        slots: Of an episode, in place of the env's usual length.
        method: By default "fast" for the sum-rate under linear access, and otherwise "general".
    """
    method = solver_named(task, method or tuned_method(task)).name
    plan = _plan(task, method, episodes, slots)
    if true_channel:
        plan = plan._replace(margins={})
    key = cache.digest(["tuned tactics", task.key(), method, plan], task.channels)
    cached = task.channel_model is None
    if cached and (stored := cache.fetch(key, _stored_tactics)) is not None:
        return stored
    best = _Tuning(task, method, plan, true_channel).best()
    if cached:
        cache.store(key, best.to_dict())
    return best


def _plan(task: Task, method: str, episodes: int, slots: int | None) -> Plan:
    """The fast solver of one beam is cheap. The others get coarser grids and fewer slots."""
    if solver_named(task, method).refine is not None:
        return Plan(MARGINS, SCHEDULE, POWER_RULES, episodes, slots, 1)
    margins = dict(COARSE_MARGINS)
    if not task.scenario.sinr_threshold:
        del margins["margin"]
    if task.mobility:
        slots = min(slots or task.problem.slots, MOBILE_SLOTS)
        return Plan(margins, COARSE_SCHEDULE, ({},), episodes, slots, 1)
    # The slots are independent, so each may as well have users of its own.
    each = STATIC_SLOTS[method] if method == tuned_method(task) else LESSER_SLOTS
    return Plan(margins, {}, (), episodes * each, 1, 2)


class _Tuning:
    def __init__(self, task: Task, method: str, plan: Plan, true_channel: bool) -> None:
        self.task, self.method, self.plan, self.true_channel = task, method, plan, true_channel
        self.samples = Samples(task, plan.episodes, split="validation", episode_slots=plan.slots)
        self.trial = replace(self.samples, episode_slots=min(TRIAL_SLOTS, self.samples.length))
        self.reward = functools.cache(self._reward)

    def best(self) -> Tactics:
        plan, start = self.plan, Tactics()
        if not plan.rules:  # Either margin can stand in for the other, so each gets the first turn.
            grids = plan.margins, dict(reversed(plan.margins.items()))
            return max((self._walk(start, grid) for grid in grids), key=self.reward)
        if self.task.mobility:  # A last setting helps only where channels last from slot to slot.
            margin_db = 0 if self.true_channel else 1
            start = Tactics(warm_start=True, inertia=1, gain_margin_db=margin_db)
            start = start.replace(warm_steps=5) if "warm_steps" in plan.schedule else start
        moving = self._walk(start, plan.margins | plan.schedule)
        if (ruled := self._best_rule(moving)) != moving:
            ruled = self._walk(ruled, plan.margins | plan.schedule)
        fixed = self._best_rule(Tactics(moving.margin, moving.gain_margin_db, fixed_ris=True))
        return max(ruled, self._walk(fixed, plan.margins), key=self.reward)

    def _best_rule(self, tactics: Tactics) -> Tactics:
        return max((tactics.replace(**rule) for rule in self.plan.rules), key=self.reward)

    def _walk(self, best: Tactics, grid: Grid) -> Tactics:
        for name, values in [*grid.items()] * PASSES:
            here = values.index(getattr(best, name))
            for direction in (values[here + 1 :], values[:here][::-1]):
                misses = 0
                for value in direction:
                    candidate = best.replace(**{name: value})
                    if self._beats(candidate, best):
                        best, misses = candidate, 0
                    elif (misses := misses + 1) == self.plan.patience:
                        break
        return best

    def _beats(self, candidate: Tactics, best: Tactics) -> bool:
        # Solving afresh in each slot is slow, so a few slots may show that it is hopeless.
        if best.warm_start and not candidate.warm_start:
            lead = self.reward(candidate, self.trial) - self.reward(best, self.trial)
            if lead < -HOPELESS:
                return False
        return self.reward(candidate) > self.reward(best)

    def _reward(self, tactics: Tactics, samples: Samples | None = None) -> float:
        """Return what a report compares: the reward where it has further terms, or the score."""
        task, scenario = self.task, self.task.scenario
        crowding = scenario.sinr_threshold * (1 + tactics.margin) * (scenario.n_users - 1)
        if scenario.limits_threshold and crowding >= 1:
            return -float("inf")
        expert = Expert(task, self.method, **tactics.to_dict())
        score = play(expert, samples or self.samples, true_channel=self.true_channel)
        return float((score.reward if task.has_penalty or task.mobility else score.score).mean())


def _stored_tactics(stored: Options) -> Tactics:
    return Tactics(**{name: stored[name] for name in Tactics.names()})
