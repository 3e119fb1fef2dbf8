"""Other views of an env's observation and action."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ris_gym.wrappers.ris_only import RisOnlyAction, VectorRisOnlyAction

__all__ = ["RisOnlyAction", "VectorRisOnlyAction", "view_for"]


def view_for(observations: gym.Space[Any], actions: gym.Space[Any]) -> Callable[[Any], Any]:
    """Return what puts an env into the view that has these spaces, or leaves it as it is."""

    def view(env: Any) -> Any:
        ris_only = (2 * env.unwrapped.scenario.n_elements,)
        return RisOnlyAction(env) if actions.shape == ris_only != env.action_space.shape else env

    return view
