"""Objectives: from the users' rates and the radiated power to a score, where higher is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ris_gym.support.arrays import ONE, Array, at_least, least, namespace, total

if TYPE_CHECKING:
    from ris_gym.task import Task

LEAST_SPENT = 1e-30
"""Stands in for a share of the budget that is zero."""


@dataclass(frozen=True)
class Objective:
    """A score, and how reports speak of it.

    Attributes:
        title: Of the score, which is the objective's value where every user meets the QoS.
        meaning: Of the value, in a few words.
        value: From the task, the weighted rates [..., K] and the power in watts [...].
        saves_power: Spending less than the budget can raise it.
        reward_scale: The factor from the score to the reward.
    """

    title: str
    unit: str
    meaning: str
    value: Callable[[Task, Array, Array], Array]
    saves_power: bool = False
    reward_scale: Callable[[Task], float] | None = None

    def checked_value(self, task: Task, rates: Array, power_w: Array, met: Array) -> Array:
        """Return `value`, which is finite everywhere and not negative where the QoS is `met`."""
        return self.value(task, rates, power_w)

    def check(self, task: Task) -> None:
        """Refuse an objective that could not score a slot, before any work is done."""


def _least_rate(task: Task, rates: Array, power_w: Array) -> Array:
    """A user whose weight is 0 does not count."""
    weights = task.rate_weights
    return least(rates if weights.all() else rates[..., weights.nonzero()[0].tolist()])


def _decibels_saved(task: Task, rates: Array, power_w: Array) -> Array:
    spent = at_least(power_w / task.scenario.power_w, LEAST_SPENT)
    return 10 * namespace(spent).log10(at_least(1 / spent, ONE))


OBJECTIVES = {
    "sum_rate": Objective(
        "Served rate", "bit/s/Hz", "the sum-rate", lambda task, rates, power_w: total(rates)
    ),
    "max_min": Objective(
        "Minimum rate",
        "bit/s/Hz",
        "the lowest of the users' rates",
        _least_rate,
    ),
    "energy_efficiency": Objective(
        "Energy efficiency",
        "bit/s/Hz/W",
        "the sum-rate over the radiated and the circuit power",
        lambda task, rates, power_w: total(rates) / (power_w + task.circuit_power_w),
        saves_power=True,
        reward_scale=lambda task: task.scenario.power_w + task.circuit_power_w,
    ),
    "least_power": Objective(
        "Power saved", "dB", "the budget over the radiated power", _decibels_saved, saves_power=True
    ),
}
