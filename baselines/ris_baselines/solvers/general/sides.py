"""The search on a STAR surface. Each kind has the designs of the lesser kinds as its rivals."""

from collections.abc import Callable

from ris_baselines.solvers.ascent.choice import better, earned, improved
from ris_baselines.solvers.ascent.search import polish
from ris_baselines.solvers.cascades import Cascades
from ris_baselines.solvers.variants import with_surface
from ris_gym.channels.cascade import Batch
from ris_gym.physics.design import Controls
from ris_gym.surfaces.kinds import STARS
from ris_gym.task import Task

Search = Callable[[Task, Batch, int], Controls]


def only_side(task: Task) -> int | None:
    """Return 0 if all users are in front and 1 if all are behind, where all elements can follow."""
    if not (task.feeds and task.feeds.has_two_sides) or task.feeds.surface == "two_halves":
        return None
    behind = task.feeds.users_behind(task.scenario.n_users)
    return int(behind[0]) if behind.all() or not behind.any() else None


def on_both_sides(task: Task, channels: Batch, seed: int, search: Search) -> Controls:
    """Search with energy splitting, and press that design towards each further constraint.

    Every kind takes the same steps up to its own, so none can fall below a lesser one.
    """
    assert task.feeds
    *kinds, least = STARS
    best = search(with_surface(task, least), channels, seed)
    if task.feeds.surface == least:
        return best
    relaxed = search(with_surface(task, kinds[0]), channels, seed)
    for kind in kinds[::-1]:
        own = with_surface(task, kind)
        found = relaxed if kind == kinds[0] else _polished(own, channels, seed, relaxed)
        beaten = earned(own, channels, best).reward > earned(own, channels, found).reward
        best = better(own, channels, found, best)
        best = improved(own, channels, best, beaten, lambda H, x: _polished(own, H, seed, x))  # noqa: B023
        if kind == task.feeds.surface:
            break
    return best


def _polished(task: Task, channels: Batch, seed: int, design: Controls) -> Controls:
    return polish(task, Cascades(task, channels), seed, design)
