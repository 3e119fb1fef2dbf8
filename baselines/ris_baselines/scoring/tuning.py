"""The fair opponent: a solver with its tactics tuned on validation episodes."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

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
Result = TypeVar("Result")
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
    return "fast" if task.passive_sum_rate else "general"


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

    def tuned() -> Options:
        return _Tuning(task, method, plan, true_channel).best().to_dict()

    return _cached(task, [method, plan], tuned, _stored_tactics)


def tuned_expert(
    task: Task, method: str, slots: int | None, true_channel: bool = False, seed: int = 0
) -> Expert:
    """Return a method with the tactics that a report gives it."""
    solver = solver_named(task, method)
    if solver.refine is None and task.episode.solvable:
        return Expert(task, method, seed=seed)
    # These are slow to tune, and with several feeds their designs are like those of `fast`.
    like_fast = task.passive_sum_rate and not task.link.shares_one_beam
    tuned = "fast" if like_fast and method in ("wmmse", "general") else method
    tactics = tune_tactics(task, true_channel=true_channel, slots=slots, method=tuned)
    expert = Expert(task, method, seed=seed, **tactics.to_dict())
    has_rival = task.link.surface.is_passive and not task.linear_sum_rate
    if method != "general" or not has_rival or true_channel or task.episode.csi.exact:
        return expert
    # On an estimate, the best design for the objective can be less robust than that of `fast`.
    rival = tuned_expert(task, "fast", slots, seed=seed)
    return rival if _wins_validation(rival, expert, slots) else expert


def _wins_validation(rival: Expert, expert: Expert, slots: int | None) -> bool:
    task, both = expert.task, (rival, expert)
    plan = _plan(task, expert.method, EPISODES, slots)

    def compared() -> Options:
        first, second = (_Tuning(task, x.method, plan, False).reward(x.tactics) for x in both)
        return {"wins": first > second}

    recipe = [plan, *((each.method, each.tactics.to_dict()) for each in both)]
    return _cached(task, recipe, compared, lambda stored: bool(stored["wins"]))


def _cached(
    task: Task, recipe: list[Any], compute: Callable[[], Options], parse: Callable[[Any], Result]
) -> Result:
    if task.channel_model is not None:
        return parse(compute())
    key = cache.digest(["tuned tactics", task.key(), *recipe], task.channels)
    if (stored := cache.fetch(key, parse)) is not None:
        return stored
    cache.store(key, result := compute())
    return parse(result)


def _plan(task: Task, method: str, episodes: int, slots: int | None) -> Plan:
    """The fast solver of one beam is cheap. The others get coarser grids and fewer slots."""
    if (solver := solver_named(task, method)).refine is not None:
        return Plan(MARGINS, SCHEDULE, POWER_RULES, episodes, slots, 1)
    margins = dict(COARSE_MARGINS)
    if not task.scenario.sinr_threshold:
        del margins["margin"]
    if task.episode.has_memory:
        slots = min(slots or task.preset.slots, MOBILE_SLOTS)
        if solver.name in (
            "random_phase",
            "no_ris",
        ):  # Their surface never changes.
            return Plan(margins, {}, ({},), episodes, min(slots, TRIAL_SLOTS), 1)
        afresh = {} if task.link.shares_one_beam else {"warm_start": (True, False)}
        return Plan(margins, COARSE_SCHEDULE | afresh, ({},), episodes, slots, 1)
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
        if self.task.episode.has_memory:  # Otherwise a last setting is of no use.
            margin_db = 0 if self.true_channel else 1
            start = Tactics(warm_start=True, inertia=1, gain_margin_db=margin_db)
            start = start.replace(warm_steps=5) if "warm_steps" in plan.schedule else start
        moving = self._walk(start, plan.margins | plan.schedule)
        if (ruled := self._best_rule(moving)) != moving:
            ruled = self._walk(ruled, plan.margins | plan.schedule)
        if not plan.schedule:
            return ruled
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
        return float(
            (score.reward if task.has_penalty or task.episode.has_memory else score.score).mean()
        )


def _stored_tactics(stored: Options) -> Tactics:
    return Tactics(**{name: stored[name] for name in Tactics.names()})
