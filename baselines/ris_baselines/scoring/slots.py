"""What is kept of each slot: the env's own figures, and the user's metrics."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ris_baselines.scoring.score import Figures
from ris_gym.envs.single import plain_info
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError
from ris_gym.support.user_code import users_code

Metrics = Mapping[str, Callable[..., float]]
"""By name, functions of one slot's applied design, its `info` and, if they ask, its channel."""


def slot_figures(
    reward: Real, terms: Mapping[str, Any], design: Any, metrics: Metrics, channels: Any
) -> Figures:
    """Return the figures of a batch of slots. Only `metrics` need the design and the channels."""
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
        figures[name], sees_channel = np.empty(len(reward)), _needs_three(metric)
        for row in range(len(reward)):
            info = plain_info({key: term[row].copy() for key, term in shown.items()})
            channel = [copy.deepcopy(channels[row])] if sees_channel else []
            with users_code(f"the metric {name!r}"):
                figures[name][row] = _number(name, metric(design[row], info, *channel))
    return figures


def _needs_three(metric: Callable[..., float]) -> bool:
    """A third parameter with a default, as in `lambda design, info, k=k`, is the user's own."""
    try:
        inspect.signature(metric).bind("design", "info")
    except (TypeError, ValueError) as error:  # The latter if it has no signature.
        return isinstance(error, TypeError)
    return False


def _number(name: str, value: object) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiub" or not math.isfinite(array.item()):
        raise InputError(f"the metric {name!r} gave {value!r}; give one finite number for a slot")
    return array.item()
