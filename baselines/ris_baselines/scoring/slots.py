"""What is kept of each slot: the env's own figures, and the user's metrics."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ris_baselines.scoring.score import Figures
from ris_gym.envs.single import plain_info
from ris_gym.physics.design import Design
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError
from ris_gym.support.user_code import users_code

Metrics = Mapping[str, Callable[[Design, dict[str, Any]], float]]
"""By name, functions of one slot's applied design and its `info`."""


def slot_figures(reward: Real, terms: Mapping[str, Any], design: Any, metrics: Metrics) -> Figures:
    """Return the figures of a batch of slots. Only `metrics` need the design."""
    qos = terms["qos_met"].astype(float)
    figures = {
        "served_rate": terms["sum_rate"] * qos,
        "sum_rate": terms["sum_rate"],
        "qos": qos,
        "reward": reward,
        "rates": terms["rates"],
        "score": terms["score"],
    }
    shown = {key: term for key, term in terms.items() if not key.startswith("_")}
    for name, metric in metrics.items():
        figures[name] = np.empty(len(reward))
        for row in range(len(reward)):
            info = plain_info({key: term[row].copy() for key, term in shown.items()})
            with users_code(f"the metric {name!r}"):
                figures[name][row] = _number(name, metric(design[row], info))
    return figures


def _number(name: str, value: object) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiub" or not math.isfinite(array.item()):
        raise InputError(f"the metric {name!r} gave {value!r}; give one finite number for a slot")
    return array.item()
