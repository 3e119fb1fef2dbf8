"""The scores of baselines that play episodes, kept in the cache."""

import platform
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ris_baselines.running import cache, revisions
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, as_lists, as_track, figures_of, from_figures
from ris_baselines.solvers.solver import Request
from ris_gym.dynamics.setting import OwnDynamics
from ris_gym.physics.own_objective import ObjectiveFunction


def kept_score(
    played: Callable[[], Score], recipe: list[Any], samples: Samples, request: Request
) -> Score:
    """Return what `played` gives, for the method and the settings that the recipe names.

    It is played each time where samples share channels, and where it runs any code of the user's,
    since no key can follow every edit of that.
    """
    task = samples.task
    shared = task.channels is not None and not task.episode.dynamics.scores_episodes
    own_score = isinstance(task.objective, ObjectiveFunction)
    own_score |= isinstance(task.dynamics, OwnDynamics)
    own_code = own_score or samples.metrics or task.channel_model is not None
    if not request.cache or own_code or shared:
        return played()
    episodes = samples.count, samples.first_seed, samples.slots
    timed_on = samples.timed and platform.node()
    methods = revisions.CACHED, revisions.SCORED  # One method may play another.
    recipe = ["played score", *recipe, methods, task.key(), episodes, request.seed, timed_on]
    key = cache.digest(recipe, task.channels if samples.channels is None else samples.channels)
    if (score := cache.fetch(key, _from_json)) is None:
        score = played()
        figures = {name: values.tolist() for name, values in figures_of(score).items()}
        stored = {"seconds": score.seconds, "closed_form": score.closed_form}
        cache.store(key, stored | {"figures": figures, "track": as_lists(score.track)})
    return score


def _from_json(stored: dict[str, Any]) -> Score:
    figures = {name: np.array(values, float) for name, values in dict(stored["figures"]).items()}
    return replace(
        from_figures(figures),
        seconds=float(stored["seconds"]),
        closed_form=str(stored["closed_form"]),
        track=as_track(stored["track"]),
    )
