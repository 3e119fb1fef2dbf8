"""A solver that plays through an environment as a policy."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.general_policy import GeneralPolicy
from ris_baselines.solvers.multifeed_policy import MultiFeedPolicy
from ris_baselines.solvers.one_beam_policy import OneBeamPolicy
from ris_baselines.solvers.pilots.policy import PilotPolicy
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import REFERENCE, solver_named
from ris_baselines.solvers.tactics import Tactics
from ris_gym.episodes.pilot import PilotEpisodes
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Bool, Real
from ris_gym.task import Task, as_task

__all__ = ["Expert", "Tactics"]


class SolverPolicy(Protocol):
    """How the methods of one link and episode act."""

    method: str
    closed_form: str

    def reset(self) -> None: ...

    def act(self, obs: Real, episode_start: Bool | None) -> Real: ...


class Expert:
    """Plays any method of `solve`. It sees only the observation.

    Args:
        scenario: A `Scenario`, or an env's `task`. A task makes the expert aware of quantisation,
            of amplitudes that depend on phase, and of the switching cost.
        method: Of `solve`; in TransRISPilot-v0, "adaptive", "bayes", "lmmse" or "general". By
            default, the task's reference.
        **tactics: The fields of `Tactics`.
    """

    batched = True

    def __init__(
        self,
        scenario: Scenario | Task,
        method: str = REFERENCE,
        *,
        seed: int = 0,
        settings: AOSettings | None = None,
        **tactics: Any,
    ) -> None:
        self.task, self.method = as_task(scenario), method
        self.seed, self.settings, self.tactics = seed, settings, Tactics(**tactics)
        self.method, self.closed_form = self._policy.method, self._policy.closed_form

    def reset(self) -> None:
        """Forget the last setting. An observation with feedback shows when to do that."""
        self._policy.reset()

    def predict(
        self,
        obs: Real,
        state: object = None,
        episode_start: Bool | None = None,
        deterministic: bool = True,
    ) -> tuple[Real, None]:
        """Return the action for an observation or a batch of them, as an SB3 model does."""
        return self._policy.act(np.atleast_1d(obs), episode_start), None

    @cached_property
    def _policy(self) -> SolverPolicy:
        request = Request(self.seed, self.settings or AOSettings())
        kind: Any = OneBeamPolicy if self.task.link is ONE_BEAM else MultiFeedPolicy
        if self.task.episode is PilotEpisodes:
            kind = PilotPolicy
        elif solver_named(self.task, self.method).any_goal:
            kind = GeneralPolicy
        return kind(self.task, self.method, request, self.tactics)

    def _for_task(self, task: Task) -> "Expert":
        """Return the expert for the same settings on other channels, which may bring their feed."""
        if task is self.task or not self.task._leads_to(task) or type(self) is not Expert:
            return self
        return Expert(
            task, self.method, seed=self.seed, settings=self.settings, **self.tactics.to_dict()
        )
