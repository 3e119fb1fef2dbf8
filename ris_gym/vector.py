"""The vector envs, under the path that Gymnasium's specs name."""

from ris_gym.envs.vector import (
    TransRISMobileVectorEnv,
    TransRISMultiFeedVectorEnv,
    TransRISPilotVectorEnv,
    TransRISVectorEnv,
)

__all__ = [
    "TransRISMobileVectorEnv",
    "TransRISMultiFeedVectorEnv",
    "TransRISPilotVectorEnv",
    "TransRISVectorEnv",
]
