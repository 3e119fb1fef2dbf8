"""The fair opponent: a solver with its tactics tuned on validation episodes."""

import functools
from dataclasses import replace

from ris_baselines.running import cache
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.solvers.expert import Expert, Tactics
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
GENERAL_MARGINS: Grid = {
    "gain_margin_db": (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 15, 20),
    "margin": (0, 0.03, 0.1, 0.2, 0.5, 1, 2),
}
GENERAL_SCHEDULE: Grid = {"inertia": (0, 0.1, 0.3, 1, 3, 10, 30)}
GENERAL_SLOTS = {"mobile": 40, "static": 4}
"""`general` is slower than the fast solver, so it has coarser grids and shorter episodes."""


def tuned_method(task: Task) -> str:
    """Return the method whose tactics are tuned."""
    return "fast" if task.linear_sum_rate else "general"


def tune_tactics(
    task: Task, *, true_channel: bool = False, episodes: int = EPISODES, slots: int | None = None
) -> Tactics:
    """Return the tactics with which the fast solver earns most on validation episodes.

    For another objective or access scheme, they are those of "general".

    Each setting in turn walks along its grid while the reward rises. That walk is local, so it is
    repeated from the best simple strategy: a RIS that never moves, equal powers, or no QoS. The
    result is cached, unless the task has a `channel_model`, whose content no key can follow.

    Args:
        true_channel: Tune a solver that sees the present channel, and so needs no margin.
        slots: Of an episode, in place of the env's usual length.
    """
    margins, schedule, rules = MARGINS, SCHEDULE, POWER_RULES
    if (method := tuned_method(task)) == "general":
        margins, schedule, rules = GENERAL_MARGINS, GENERAL_SCHEDULE if task.mobility else {}, ({},)
        slots = min(
            slots or task.problem.slots, GENERAL_SLOTS["mobile" if task.mobility else "static"]
        )
    margins = {} if true_channel else margins
    recipe = ["tuned tactics", task.key(), margins | schedule, rules, episodes, slots]
    key, cached = cache.digest(recipe, task.channels), task.channel_model is None
    if cached and (stored := cache.fetch(key, _stored_tactics)) is not None:
        return stored
    scenario = task.scenario
    samples = Samples(task, episodes, split="validation", episode_slots=slots)
    trial = replace(samples, episode_slots=min(TRIAL_SLOTS, samples.length))

    @functools.cache
    def reward(tactics: Tactics, samples: Samples = samples) -> float:
        crowding = scenario.sinr_threshold * (1 + tactics.margin) * (scenario.n_users - 1)
        if scenario.limits_threshold and crowding >= 1:
            return -float("inf")
        expert = Expert(task, method, **tactics.to_dict())
        score = play(expert, samples, true_channel=true_channel)
        return float((score.reward if method == "fast" or task.mobility else score.score).mean())

    def beats(candidate: Tactics, best: Tactics) -> bool:
        # Solving afresh in each slot is slow, so a few slots may show that it is hopeless.
        afresh = best.warm_start and not candidate.warm_start
        if afresh and reward(candidate, trial) < reward(best, trial) - HOPELESS:
            return False
        return reward(candidate) > reward(best)

    def walk(best: Tactics) -> Tactics:
        grid = margins if best.fixed_ris else margins | schedule
        for name, values in [*grid.items()] * PASSES:
            here = values.index(getattr(best, name))
            for direction in (values[here + 1 :], values[:here][::-1]):
                for value in direction:
                    candidate = best.replace(**{name: value})
                    if not beats(candidate, best):
                        break
                    best = candidate
        return best

    start = Tactics()
    if task.mobility:  # A last setting helps only where channels last from slot to slot.
        margin_db = 0 if true_channel else 1
        start = Tactics(warm_start=True, inertia=1, gain_margin_db=margin_db)
        start = start.replace(warm_steps=5) if method == "fast" else start
    best = moving = walk(start)
    if method == "fast" or task.mobility:
        fixed = Tactics(moving.margin, moving.gain_margin_db, fixed_ris=True)
        ruled, fixed = (
            max((each.replace(**rule) for rule in rules), key=reward) for each in (moving, fixed)
        )
        best = max(moving if ruled == moving else walk(ruled), walk(fixed), key=reward)
    if cached:
        cache.store(key, best.to_dict())
    return best


def _stored_tactics(stored: Options) -> Tactics:
    return Tactics(**{name: stored[name] for name in Tactics.names()})
