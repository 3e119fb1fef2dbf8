"""Learning: the structured network as SB3 policies, training, and trained agents."""

from ris_agents import functional
from ris_agents.agent import Agent, load
from ris_agents.callback import ScoreCallback
from ris_agents.config import TrainConfig, load_config, shipped_configs
from ris_agents.networks.structured import NetworkSettings, StructuredNetwork
from ris_agents.policies import StructuredPPOPolicy, StructuredSACPolicy
from ris_agents.runs import shipped_agents
from ris_agents.sweeps.run import SweepResult, sweep
from ris_agents.training.loop import train
from ris_agents.vec_env import RisVecEnv

__all__ = [
    "Agent",
    "NetworkSettings",
    "RisVecEnv",
    "ScoreCallback",
    "StructuredNetwork",
    "StructuredPPOPolicy",
    "StructuredSACPolicy",
    "SweepResult",
    "TrainConfig",
    "functional",
    "load",
    "load_config",
    "shipped_agents",
    "shipped_configs",
    "sweep",
    "train",
]
