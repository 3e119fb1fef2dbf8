"""The one road from an action to a reward, for NumPy arrays and PyTorch tensors alike.

    controls -> hardware -> link -> access -> objective -> reward

An env's step, a solver's claim, a report and a differentiable loss all call `play_slot`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ris_gym.channels.cascade import Batch, Hops
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls
from ris_gym.physics.penalty import episode_penalty
from ris_gym.physics.qos import qos_met, rates_of, shortfall
from ris_gym.support.arrays import Array, like, total

if TYPE_CHECKING:
    from ris_gym.task import Task


Terms = dict[str, Any]
"""The `info` of a step. `rates` and `sinr` are [..., K], and the rest [...]."""


class Slot(NamedTuple):
    """What came of a slot: the reward [...], its terms, and the applied coefficients [..., M]."""

    reward: Array
    terms: Terms
    f: Array


def play_slot(task: Task, hops: Hops, controls: Controls, qos_penalty: Any) -> Slot:
    """Return what some controls earn on channels in physical units.

    Args:
        qos_penalty: The weight of a missed QoS, or None for a reward that then pays nothing.
    """
    link, access, f = task.link, ACCESS[task.access], task.impairments.realise(controls.f)
    gains = link.gains(task, hops, f, controls) if access.ordered else None
    sinr = access.sinr(link.received_powers(task, hops, f, controls), gains, controls.split)
    return Slot(*reward_of(task, sinr, link.spent(controls), qos_penalty), f)


def reward_of(task: Task, sinr: Array, spent: Array, qos_penalty: Any) -> tuple[Array, Terms]:
    """Return the reward and its terms, for SINRs [..., K] and the share of the budget [...]."""
    objective, threshold = task.scoring, task.scenario.sinr_threshold
    rates, met, missing = rates_of(sinr), qos_met(threshold, sinr), shortfall(threshold, sinr)
    weighted = rates if task.feeds is None else rates * like(task.rate_weights, rates)
    value = objective.checked_value(task, weighted, spent * task.scenario.power_w, met)
    earned = value * objective.reward_scale(task) if objective.reward_scale else value
    if qos_penalty is None:
        penalty = (earned + missing / sinr.shape[-1]) * ~met
    else:
        penalty = missing * qos_penalty
    terms = {"sum_rate": total(weighted), "rates": rates, "sinr": sinr, "qos_met": met}
    terms["penalty"], terms["score"] = penalty, met * value
    return earned - penalty, terms


def play_design(task: Task, channels: Batch, design: Any) -> Slot:
    """Return what a design earns in the first slot of an episode with these channels."""
    hops, controls = task.link.whole(task, channels), task.link.controls_of(task, design)
    return play_slot(task, hops, controls, episode_penalty(task, hops.H))


def design_terms(task: Task, channels: Batch, design: Any) -> Terms:
    """Return a design's terms, for a caller that has no use for its reward or its penalty."""
    link = task.link
    return play_slot(task, link.whole(task, channels), link.controls_of(task, design), None).terms


def blank_terms(task: Task, *batch: int) -> Terms:
    """Return zeros with the names, types and shapes of a slot's terms."""
    users = (*batch, task.scenario.n_users)
    terms: Terms = {"sum_rate": np.zeros(batch), "rates": np.zeros(users), "sinr": np.zeros(users)}
    terms["qos_met"] = np.zeros(batch, bool)
    return terms | {"penalty": np.zeros(batch), "score": np.zeros(batch)}
