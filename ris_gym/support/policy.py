"""The two forms in which a user hands over a policy."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import ArrayLike

from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError


class Predictor(Protocol):
    """Such as an SB3 model. `predict` returns the action, alone or first in a tuple."""

    @property
    def predict(self) -> Callable[..., Any]: ...


Policy = Predictor | Callable[[Real], ArrayLike]


def as_function(policy: Policy) -> Callable[[Real], ArrayLike]:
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

    def act(obs: Real) -> ArrayLike:
        result = policy.predict(obs, deterministic=True) if takes_flag else policy.predict(obs)
        return result[0] if isinstance(result, tuple) else result

    return act
