"""The two forms in which a user hands over a policy."""

import inspect
from collections.abc import Callable
from typing import Any

from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError


def as_function(policy: Any) -> Callable[[Real], Any]:
    """Return obs -> deterministic action, for anything with `predict()` or for a function."""
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise InputError(
                f"a {type(policy).__name__} is no policy; "
                "give an object with predict(obs) or a function from observation to action"
            )
        return policy
    parameters = inspect.signature(policy.predict).parameters
    takes_flag = "deterministic" in parameters or any(
        each.kind is each.VAR_KEYWORD for each in parameters.values()
    )

    def act(obs: Real) -> Any:
        result = policy.predict(obs, deterministic=True) if takes_flag else policy.predict(obs)
        return result[0] if isinstance(result, tuple) else result

    return act
