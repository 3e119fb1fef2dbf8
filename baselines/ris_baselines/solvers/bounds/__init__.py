"""The proven upper bound of each link."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ris_baselines.solvers.bounds import multifeed as feeds
from ris_baselines.solvers.bounds import one_beam
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.support.arrays import Real
from ris_gym.task import Task


class Bound(NamedTuple):
    """A bound's name in a table, its line in a report, and its value [B] for checked channels."""

    title: str
    description: str
    compute: Callable[[Task, Any, int], Real]


def bound_for(task: Task) -> Bound:
    if task.link is ONE_BEAM:
        return Bound(
            "bound",
            "A proven upper bound, which no design can pass.",
            lambda task, H, iterations: one_beam.bound_batch(task.scenario, H, iterations),
        )
    return Bound("loose bound", feeds.DESCRIPTION, lambda task, H, _: feeds.bound_batch(task, H))
