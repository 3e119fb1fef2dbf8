"""The proven upper bound of each link and objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ris_baselines.solvers.bounds import multifeed as feeds
from ris_baselines.solvers.bounds import one_beam
from ris_gym.channels.cascade import Batch
from ris_gym.support.arrays import Bool, Real
from ris_gym.task import Task


class Bound(NamedTuple):
    """A bound's line in a report, and its value [B] for checked channels."""

    description: str
    compute: Callable[[Task, Any, int], Real]


PROVEN = "A proven upper bound, which no design can pass."


def bound_for(task: Task) -> Bound | None:
    """Return the bound on the task's score, if one is known."""
    if not task.link.surface.is_passive:
        return None
    if not task.link.shares_one_beam:
        bound = Bound(feeds.DESCRIPTION, feeds.bound_batch)
        return bound if task.objective == "sum_rate" else None
    compute = one_beam.BOUNDS.get(task.objective) if task.access == "linear" else None
    return compute and Bound(PROVEN, lambda task, H, steps: compute(task.scenario, H, steps))


def proved_infeasible(task: Task, channels: Batch) -> Bool:
    """Return on which channels no design can meet the QoS, [B], as far as a proof is known."""
    bound = bound_for(rate := replace(task, objective="sum_rate"))
    if bound is None:
        return np.zeros(len(channels), bool)
    return bound.compute(rate, channels, one_beam.ITERATIONS) == 0
