"""Objectives: from the users' rates and the radiated power to a score, where higher is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ris_gym.support.arrays import Array, total

if TYPE_CHECKING:
    from ris_gym.task import Task


@dataclass(frozen=True)
class Objective:
    """A score, and how reports speak of it.

    Attributes:
        title: Of the score, which is the objective's value where every user meets the QoS.
        meaning: Of the value, in a few words.
        value: From the task, the weighted rates [..., K] and the power in watts [...].
    """

    title: str
    unit: str
    meaning: str
    value: Callable[[Task, Array, Array], Array]


OBJECTIVES = {
    "sum_rate": Objective(
        "Served rate", "bit/s/Hz", "the sum-rate", lambda task, rates, power_w: total(rates)
    ),
}
