"""The best powers for one beam, for each built-in objective. docs/model.md derives them.

Gains and shares are [..., K], as in `one_beam`.
"""

import numpy as np

from ris_gym.physics.goal import Goal
from ris_gym.physics.one_beam import LEAST_GAIN, optimal_shares, shared_powers
from ris_gym.physics.qos import rates_of
from ris_gym.support.arrays import Real, total

NEWTON_STEPS = 12
SEARCH_ROUNDS, SEARCH_POINTS = 5, 9
LEAST_SEARCHED, LEAST_SEARCHED_SNR = 1e-9, 1e-2
"""The search for the best energy efficiency goes down to this share, and to this SNR."""


def has_power_rule(goal: Goal) -> bool:
    """Return whether `best_shares` serves the goal."""
    return goal.objective in RULES and goal.access in ("linear", "noma")


def best_shares(goal: Goal, gains: Real) -> Real:
    """Return the shares with the best score. Where the QoS cannot be met, they come close to it."""
    return RULES[goal.objective](goal, gains)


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


def shared_beam_rates(goal: Goal, gains: Real, shares: Real) -> Real:
    """Return the users' rates under the goal's access scheme."""
    return rates_of(goal.scheme.sinr(shared_powers(gains, shares), gains, None))


def _max_min(goal: Goal, gains: Real) -> Real:
    """Every user gets the same SINR t."""
    floors = 1 / np.maximum(gains, LEAST_GAIN)
    if goal.access == "linear":
        return (1 + floors) / total(1 + floors)[..., None]
    # The budget is sum_k t (1 + t)^(weaker users) / g_k, whose logarithm is convex in log t.
    ranked, weaker = -np.sort(-floors), np.arange(gains.shape[-1])
    log_t = -np.log(total(floors))[..., None]
    for _ in range(NEWTON_STEPS):
        logs = log_t + weaker * np.logaddexp(0, log_t) + np.log(ranked)
        log_spent = np.logaddexp.reduce(logs, -1, keepdims=True)
        slope = 1 + (np.exp(logs - log_spent) @ weaker)[..., None] / (1 + np.exp(-log_t))
        log_t = log_t - log_spent / slope
    shares = shares_for(goal.access, gains, np.exp(log_t))
    return shares / total(shares)[..., None]


def _least_power(goal: Goal, gains: Real) -> Real:
    """Every user is on the threshold."""
    shares = shares_for(goal.access, gains, goal.threshold)
    return _or_max_min(goal, gains, shares, total(shares) <= 1)


def _sum_rate(goal: Goal, gains: Real) -> Real:
    """All users but one are on the threshold. With NOMA, that one is the strongest."""
    threshold = goal.threshold
    if goal.access == "linear":
        return optimal_shares(gains, threshold)
    floors, c = 1 / np.maximum(gains, LEAST_GAIN), threshold / (1 + threshold)
    rank = gains.argsort(-1, kind="stable").argsort(-1)
    shares, left = np.zeros(gains.shape), np.ones(gains.shape[:-1])
    for place in range(gains.shape[-1] - 1):
        taken = c * (left[..., None] + floors) * (rank == place)
        shares, left = shares + taken, left - total(taken)
    shares += left[..., None] * (rank == gains.shape[-1] - 1)
    return _or_max_min(goal, gains, shares, left * gains.max(-1) >= threshold)


def _energy_efficiency(goal: Goal, gains: Real) -> Real:
    """The sum-rate's rule, at the share of the budget that a search finds best."""
    needed = total(shares_for(goal.access, gains, goal.threshold))
    least = np.minimum(LEAST_SEARCHED, LEAST_SEARCHED_SNR / np.maximum(gains.max(-1), LEAST_GAIN))
    lowest = np.log(np.clip(needed * (1 + 1e-9), least, 1))[..., None]
    middle, reach, wide = lowest / 2, -lowest / 2, gains[..., None, :]
    for _ in range(SEARCH_ROUNDS):
        logs = np.clip(middle + reach * np.linspace(-1, 1, SEARCH_POINTS), lowest, 0)
        spent = np.exp(logs)[..., None]
        rates = shared_beam_rates(goal, wide * spent, _sum_rate(goal, wide * spent))
        value = goal.value(rates, spent[..., 0] * goal.budget_w)
        middle = np.take_along_axis(logs, value.argmax(-1, keepdims=True), -1)
        reach = reach * 2 / (SEARCH_POINTS - 1)
    return np.exp(middle) * _sum_rate(goal, gains * np.exp(middle))


def _or_max_min(goal: Goal, gains: Real, shares: Real, feasible: np.ndarray) -> Real:
    if np.all(feasible):
        return shares
    return np.where(feasible[..., None], shares, _max_min(goal, gains))


RULES = {
    "sum_rate": _sum_rate,
    "max_min": _max_min,
    "energy_efficiency": _energy_efficiency,
    "least_power": _least_power,
}
