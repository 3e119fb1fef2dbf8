"""The textbook rules, over a batch of B links."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ris_gym.dynamics.traffic import Backlog
from ris_gym.episodes.uav import Whereabouts
from ris_gym.support.arrays import Real
from ris_gym.task import Task

STEEPEST = 30
"""The greatest logarithm of the ratio of two weights."""


class Situation(NamedTuple):
    """What a scheduler knows in a slot. Unless told otherwise, each is [B, K].

    Attributes:
        features, weights: The dynamics' own, [B, K, F] and [B, K].
        alone: The rate of a user who is served alone.
        recent: The mean of the rates that the scheduler has planned, over about ten slots.
        idle: The slots since it was last served.
        backlog, age: With traffic, its queue, and the slots that its oldest packet has been shown.
        place: With a flight, where everyone is.
    """

    task: Task
    features: Real
    weights: Real
    alone: Real
    recent: Real
    idle: Real
    backlog: Backlog | None
    age: Real
    place: Whereabouts | None


class Rule(NamedTuple):
    """One line for reports, and the weights. Whatever those are, only waiting users are served."""

    description: str
    weigh: Callable[[Situation], Real]
    needs_traffic: bool = False


def from_logarithms(now: Situation, logarithms: Real) -> Real:
    """Return weights, of which the greatest among the waiting users is 1."""
    least = logarithms.min(-1, keepdims=True)
    top = np.where(now.weights > 0, logarithms, least).max(-1, keepdims=True)
    return np.exp((logarithms - top).clip(-STEEPEST, 0))


def _next_in_turn(now: Situation) -> Real:
    first = np.where(now.weights > 0, now.idle, -1).argmax(-1)
    return np.eye(now.idle.shape[-1])[first]


RULES = {
    "max_rate": Rule("Equal weights for all who wait.", lambda now: np.ones_like(now.alone)),
    "round_robin": Rule("The waiting users are served alone, in turn.", _next_in_turn),
    "proportional_fair": Rule(
        "A user's weight is 1 over its recent mean rate.", lambda now: 1 / now.recent
    ),
    "max_weight": Rule(
        "The dynamics' own weights(), which are the backlogs of traffic; equal if there are none.",
        lambda now: now.weights,
    ),
    "earliest_deadline": Rule(
        "A user's weight is the exponential of its oldest packet's age.",
        lambda now: from_logarithms(now, now.age),
        needs_traffic=True,
    ),
    "m_lwdf": Rule(
        "Modified largest weighted delay first: that age, over the recent mean rate.",
        lambda now: now.age / now.recent,
        needs_traffic=True,
    ),
}


def rules_for(task: Task) -> dict[str, Rule]:
    has_traffic = task.episode.dynamics.traffic is not None
    return {name: rule for name, rule in RULES.items() if has_traffic or not rule.needs_traffic}
