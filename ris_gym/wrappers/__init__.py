"""Other views of an env's observation and action."""

from ris_gym.wrappers.ris_only import RisOnlyAction, VectorRisOnlyAction

__all__ = ["RisOnlyAction", "VectorRisOnlyAction"]
