"""The best powers for one beam, for each built-in objective. docs/objectives.md derives them.

Gains and shares are [..., K], as in `one_beam`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ris_gym.physics.access import ACCESS
from ris_gym.physics.one_beam import LEAST_GAIN, optimal_shares, shared_powers
from ris_gym.physics.qos import rates_of
from ris_gym.support.arrays import Real, total

if TYPE_CHECKING:
    from ris_gym.task import Task

NEWTON_STEPS = 12
SEARCH_ROUNDS, SEARCH_POINTS = 5, 9
LEAST_SEARCHED, LEAST_SEARCHED_SNR = 1e-9, 1e-2
"""The search for the best energy efficiency goes down to this share, and to this SNR."""


def has_power_rule(task: Task) -> bool:
    """Return whether `best_shares` serves the task."""
    known = task.objective in RULES and task.access in ("linear", "noma")
    return known and task.scenario.shares_one_beam


def best_shares(task: Task, gains: Real) -> Real:
    """Return the shares with the best score. Where the QoS cannot be met, they come close to it."""
    return RULES[task.objective](task, gains)


def shares_for(access: str, gains: Real, sinr: Real | float) -> Real:
    """Return the least shares that give these SINRs. They are huge where no power would do."""
    floors, sinr = 1 / np.maximum(gains, LEAST_GAIN), np.broadcast_to(sinr, gains.shape)
    if access == "linear":
        c = sinr / (1 + sinr)
        spent = total(c * floors) / np.maximum(1 - total(c), LEAST_GAIN)
        return c * (spent[..., None] + floors)
    shares, stronger = np.empty(gains.shape), np.zeros((*gains.shape[:-1], 1))
    order = gains.argsort(-1, kind="stable")
    for rank in reversed(range(gains.shape[-1])):
        user = order[..., rank, None]
        target, floor = (np.take_along_axis(each, user, -1) for each in (sinr, floors))
        np.put_along_axis(shares, user, share := target * (stronger + floor), -1)
        stronger = np.minimum(stronger + share, 1e100)
    return shares


def shared_beam_rates(task: Task, gains: Real, shares: Real) -> Real:
    """Return the users' rates under the task's access scheme."""
    return rates_of(ACCESS[task.access].sinr(shared_powers(gains, shares), gains, None))


def _max_min(task: Task, gains: Real) -> Real:
    """Every user gets the same SINR t."""
    floors = 1 / np.maximum(gains, LEAST_GAIN)
    if task.access == "linear":
        return (1 + floors) / total(1 + floors)[..., None]
    # The budget is sum_k t (1 + t)^(weaker users) / g_k, whose logarithm is convex in log t.
    ranked, weaker = -np.sort(-floors), np.arange(gains.shape[-1])
    log_t = -np.log(total(floors))[..., None]
    for _ in range(NEWTON_STEPS):
        logs = log_t + weaker * np.logaddexp(0, log_t) + np.log(ranked)
        log_spent = np.logaddexp.reduce(logs, -1, keepdims=True)
        slope = 1 + (np.exp(logs - log_spent) @ weaker)[..., None] / (1 + np.exp(-log_t))
        log_t = log_t - log_spent / slope
    shares = shares_for(task.access, gains, np.exp(log_t))
    return shares / total(shares)[..., None]


def _least_power(task: Task, gains: Real) -> Real:
    """Every user is on the threshold."""
    shares = shares_for(task.access, gains, task.scenario.sinr_threshold)
    return _or_max_min(task, gains, shares, total(shares) <= 1)


def _sum_rate(task: Task, gains: Real) -> Real:
    """All users but one are on the threshold. With NOMA, that one is the strongest."""
    threshold = task.scenario.sinr_threshold
    if task.access == "linear":
        return optimal_shares(gains, threshold)
    floors, c = 1 / np.maximum(gains, LEAST_GAIN), threshold / (1 + threshold)
    rank = gains.argsort(-1, kind="stable").argsort(-1)
    shares, left = np.zeros(gains.shape), np.ones(gains.shape[:-1])
    for place in range(gains.shape[-1] - 1):
        taken = c * (left[..., None] + floors) * (rank == place)
        shares, left = shares + taken, left - total(taken)
    shares += left[..., None] * (rank == gains.shape[-1] - 1)
    return _or_max_min(task, gains, shares, left * gains.max(-1) >= threshold)


def _energy_efficiency(task: Task, gains: Real) -> Real:
    """The sum-rate's rule, at the share of the budget that a search finds best."""
    needed = total(shares_for(task.access, gains, task.scenario.sinr_threshold))
    least = np.minimum(LEAST_SEARCHED, LEAST_SEARCHED_SNR / np.maximum(gains.max(-1), LEAST_GAIN))
    lowest = np.log(np.clip(needed * (1 + 1e-9), least, 1))[..., None]
    middle, reach, wide = lowest / 2, -lowest / 2, gains[..., None, :]
    for _ in range(SEARCH_ROUNDS):
        logs = np.clip(middle + reach * np.linspace(-1, 1, SEARCH_POINTS), lowest, 0)
        spent = np.exp(logs)[..., None]
        rates = shared_beam_rates(task, wide * spent, _sum_rate(task, wide * spent))
        value = task.scoring.value(task, rates, spent[..., 0] * task.scenario.power_w)
        middle = np.take_along_axis(logs, value.argmax(-1, keepdims=True), -1)
        reach = reach * 2 / (SEARCH_POINTS - 1)
    return np.exp(middle) * _sum_rate(task, gains * np.exp(middle))


def _or_max_min(task: Task, gains: Real, shares: Real, feasible: np.ndarray) -> Real:
    if np.all(feasible):
        return shares
    return np.where(feasible[..., None], shares, _max_min(task, gains))


RULES = {
    "sum_rate": _sum_rate,
    "max_min": _max_min,
    "energy_efficiency": _energy_efficiency,
    "least_power": _least_power,
}
