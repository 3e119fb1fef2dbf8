"""Playing a scheduler through whole episodes, without an env's checks."""

from collections.abc import Callable, Sequence

import numpy as np
from gymnasium.utils import seeding

from ris_baselines.solvers.schedulers.scheduler import Scheduler
from ris_gym.episodes.batch import Episodes
from ris_gym.episodes.uav import Whereabouts
from ris_gym.support.arrays import ALL, Real
from ris_gym.task import Task


def begun(task: Task, seeds: Sequence[int], start: Whereabouts | None = None) -> Episodes:
    """Return the episodes that an env begins with these seeds, or with the nodes at `start`."""
    episodes = Episodes(task.episode, len(seeds))
    episodes.reset(ALL, [seeding.np_random(seed)[0] for seed in seeds], None, start)
    return episodes


def final_scores(
    episodes: Episodes,
    scheduler: Scheduler,
    slots: int,
    after_slot: Callable[[], None] = lambda: None,
) -> Real:
    """Return each episode's score after some slots."""
    scores = []
    for _ in range(slots):
        _, terms = episodes.apply(scheduler.act(episodes.observe()).astype(float), ALL)
        scores.append(terms["score"])
        episodes.advance()
        after_slot()
    return scores[-1] if episodes.dynamics.scores_episodes else np.mean(scores, 0)
