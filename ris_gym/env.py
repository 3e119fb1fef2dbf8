"""The single envs, under the path that Gymnasium's specs name."""

from ris_gym.envs.single import (
    TransRISEnv,
    TransRISMobileEnv,
    TransRISMultiFeedEnv,
    TransRISPilotEnv,
)

__all__ = ["TransRISEnv", "TransRISMobileEnv", "TransRISMultiFeedEnv", "TransRISPilotEnv"]
