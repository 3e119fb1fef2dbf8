"""The index: a scheduler whose every choice is the exponential of a linear function."""

from typing import NamedTuple

import numpy as np

from ris_baselines.solvers.schedulers.rules import Situation, from_logarithms
from ris_gym.support.arrays import Real

FLOOR = 1e-6
HOPELESS = 0.8
"""A packet that needs more than this share of a user's rate alone is hardly worth a try."""
SHARED = ("weight", "alone", "recent", "idle")
OF_TRAFFIC = ("age", "log_age", "oldest", "left", "hopeless", "fits")
CONSTANTS = ("spent", "trust", "useful")


class Plan(NamedTuple):
    """The arguments of the quick design."""

    weights: Real
    spent: Real | float = 1.0
    useful: Real | None = None
    trust: Real | float = 1.0


def terms_of(now: Situation) -> Real:
    """Return what the index is linear in, [B, K, n]: `SHARED`, any `OF_TRAFFIC`, the features."""
    terms = [np.log(each + FLOOR) for each in (now.weights, now.alone, now.recent, 1 + now.idle)]
    if now.backlog is not None:
        oldest, left = now.backlog.oldest_rate + FLOOR, np.maximum(now.backlog.slots_left, 1)
        load = oldest / (now.alone + FLOOR)
        terms += now.age, np.log(now.age), np.log(oldest + 1), np.log(left)
        terms += _above(load / left, HOPELESS), 1 - _above(load, HOPELESS)
    return np.concatenate([np.stack(terms, -1), now.features], -1)


def _above(value: Real, level: float) -> Real:
    return 0.5 + 0.5 * np.tanh(5 * (value - level))


class Index(NamedTuple):
    """The coefficients of one index, or of one for each link.

    Attributes:
        vector: [..., 2n + 3]. The first n give the logarithms of the weights from the terms. The
            next n give that of the spent share, from each term's mean over the users less its
            `centre`. The last are the logarithms of the `CONSTANTS`.
        capped: No user is given more rate than it can use. That is "useful" times its backlog,
            or, without traffic, "useful" itself.
    """

    vector: Real
    centre: Real
    capped: bool = False

    def plan(self, now: Situation) -> Plan:
        terms, n = terms_of(now), len(self.centre)
        vector = np.broadcast_to(self.vector, (len(terms), self.vector.shape[-1]))
        weights = from_logarithms(now, np.vecdot(terms, vector[:, None, :n]))
        spent, trust, useful = vector[:, 2 * n :].T
        spent = spent + np.vecdot(mean_terms(now, terms) - self.centre, vector[:, n : 2 * n])
        cap = np.exp(useful)[:, None] * (
            np.ones_like(weights) if now.backlog is None else now.backlog.all_rate
        )
        shares = (np.exp(each.clip(-20, 0)) for each in (spent, trust))
        return Plan(weights, next(shares), cap if self.capped else None, next(shares))

    def changed(self, **values: float) -> "Index":
        """Return it with new coefficients of the weights, or new constants, by their names."""
        places = {name: place for place, name in enumerate(SHARED + OF_TRAFFIC)}
        places |= {name: place - len(CONSTANTS) for place, name in enumerate(CONSTANTS)}
        vector = self.vector.copy()
        vector[[places[name] for name in values]] = list(values.values())
        return self._replace(vector=vector)


def mean_terms(now: Situation, terms: Real) -> Real:
    """Return the mean of each term over the waiting users, [B, n]."""
    waiting = now.weights > 0
    return (terms * waiting[..., None]).sum(1) / np.maximum(waiting.sum(1, keepdims=True), 1)
