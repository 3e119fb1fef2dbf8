"""`evaluate`: policies and baselines on the same channels, or on the same episodes."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ris_baselines.contests.tuning import tuned_expert
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.evaluation import RESERVED, Evaluation
from ris_baselines.scoring.play import median_seconds, play_channels, play_episodes
from ris_baselines.scoring.score import Score, design_outcomes
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.bound import bound_batch
from ris_baselines.solvers.expert import Expert
from ris_baselines.solvers.methods import METHODS, solve_batch
from ris_gym.files.batch import Channels, file_name, first_or_drawn, fitting_batch
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, naming
from ris_gym.task import MOBILE, Task

CHANNELS, EPISODES = 200, 100


def evaluate(
    policies: Mapping[str, Any],
    scenario: Scenario | Task | None = None,
    H: Channels | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
    schemes: bool = True,
    compute: Compute | None = None,
    cache: bool = True,
) -> Evaluation:
    """Score policies beside AO, the fast solver and the upper bound.

    With impairments or mobility it scores whole episodes instead, beside the fast solver as it
    is, tuned on validation episodes, and with perfect knowledge of the channel.

    Args:
        policies: By name, anything with `predict()` or a function from observation to action.
            The action may be the full one or the RIS-only one.
        scenario: A `Scenario`, or an env's `task`. By default the paper's.
        H: Channels, as an array or a file. By default they are drawn from the test stream.
        count: How many channels or episodes: by default all of `H`, or 200, or 100 episodes.
        seed: Of the drawn channels and of the solvers.
        schemes: Include the paper's three comparison schemes.
        compute: Where AO runs. By default on all cores.
        cache: Reuse and keep AO's results on disk.
    """
    if not isinstance(policies, Mapping):
        raise InputError("policies must be a dict from name to policy, such as {'mine': model}")
    task = scenario if isinstance(scenario, Task) else Task.build(scenario, channels=H)
    if isinstance(scenario, Task) and H is not None:
        if task.mobility is not None:
            raise InputError(f"{MOBILE} moves its own users; leave out the channels")
        task = dataclasses.replace(task, channels=fitting_batch(task.scenario, H))
    given = task.channels
    named = {
        f"{name} (policy)" if name in RESERVED else str(name): policies[name] for name in policies
    }
    source = "drawn" if given is None else file_name(H) or "given"
    about: dict[str, Any] = {"channels": source, "seed": limits.check_seed(seed)}

    if task.ideal:
        batch = first_or_drawn(task.scenario, given, count, seed, CHANNELS)
        about["count"] = len(batch)
        scores = _play_all(named, partial(play_channels, task=task, H=batch))
        for method in METHODS if schemes else METHODS[:2]:
            scores[method] = score_method(task, batch, method, seed, compute or Compute(), cache)
        about["ao_settings"] = AOSettings().to_dict()
        return Evaluation(task, scores, bound_batch(task.scenario, batch), about, _curves(named))

    count = EPISODES if count is None else count
    about["count"] = count = limits.check_whole("count", count, 1, limits.MAX_BATCH)
    play = partial(play_episodes, task=task, episodes=count, seed=seed)
    scores = _play_all(named, play)
    for name, true_channel in (("tuned_solver", False), ("perfect_knowledge", True)):
        expert = tuned_expert(task, true_channel=true_channel)
        scores[name] = play(expert, true_channel=true_channel)
        about[name] = expert.tactics.to_dict()
    scores["fast"] = play(Expert(task, "fast"))
    return Evaluation(task, scores, None, about, _curves(named, "reward"))


def score_method(
    task: Task, H: Complex, method: str, seed: int, compute: Compute, cache: bool
) -> Score:
    """Score a method of `solve` on channels [B, K, N, M] of the ideal TransRIS-v0."""
    solution = solve_batch(task.scenario, H, method, seed, compute=compute, cache=cache)
    seconds = float(np.median(solution.seconds))
    if method == "fast":
        seconds = median_seconds(partial(solve_batch, task.scenario, method=method), H)
    return Score(
        **design_outcomes(task, H, solution.design),
        seconds=seconds,
        closed_form="p, W" if method == "fast" else "",
        status=solution.status,
    )


def _play_all(policies: Mapping[str, Any], play: Any) -> dict[str, Score]:
    scores = {}
    for name, policy in policies.items():
        with naming(name):
            scores[name] = play(policy)
    return scores


def _curves(
    policies: Mapping[str, Any], metric: str = "served_rate"
) -> dict[str, tuple[list[float], list[float]]]:
    logs = {name: getattr(policy, "training_curve", {}) for name, policy in policies.items()}
    return {
        name: (list(map(float, log["step"])), list(map(float, log[f"validation/{metric}"])))
        for name, log in logs.items()
        if isinstance(log, dict) and log
    }
