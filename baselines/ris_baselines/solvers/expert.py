"""A solver that plays through an environment as a policy."""

from functools import cached_property
from typing import Any

import numpy as np

from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.flights.policy import FlightPolicy
from ris_baselines.solvers.pilots.policy import PilotPolicy
from ris_baselines.solvers.policy import SolverPolicy
from ris_baselines.solvers.schedulers.policy import SchedulerPolicy, scheduler_named
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import REFERENCE
from ris_baselines.solvers.tactics import Tactics
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Bool, Real
from ris_gym.task import Task, as_task

__all__ = ["Expert", "Tactics"]

MEMORY = "_age", "_last", "_scheduler"


class Expert:
    """Plays any method of `solve`. It sees only the observation.

    Args:
        scenario: A `Scenario`, or an env's `task`. A task makes the expert aware of quantisation,
            of amplitudes that depend on phase, and of the switching cost.
        method: Of `solve`; in TransRISPilot-v0, "adaptive", "bayes", "lmmse" or "general"; with
            dynamics, also a scheduler such as "max_weight". With a flight, only those of its
            report, such as "greedy". By default, the task's reference.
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

    def __getstate__(self) -> dict[str, Any]:
        """Its policy follows from the rest, but for the last setting and that setting's age."""
        state = dict(vars(self))
        kept = vars(state.pop("_policy", self))
        return state | {"_memory": {name: kept[name] for name in MEMORY if name in kept}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        memory = state.pop("_memory", {})
        if "_policy" in state:  # Earlier releases kept all of it.
            kept = vars(state.pop("_policy"))
            memory = {name: kept[name] for name in MEMORY if name in kept}
        vars(self).update(state)
        if memory:
            vars(self._policy).update(memory)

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
    def _policy(self) -> FlightPolicy | PilotPolicy | SchedulerPolicy | SolverPolicy:
        request = Request(self.seed, self.settings or AOSettings())
        if self.task.flight:
            return FlightPolicy(self.task, self.method, request, self.tactics)
        if scheduler_named(self.task, self.method):
            return SchedulerPolicy(self.task, self.method, request, self.tactics)
        kind = PilotPolicy if self.task.episode.csi.probes else SolverPolicy
        return kind(self.task, self.method, request, self.tactics)

    def _for_task(self, task: Task) -> "Expert":
        """Return the expert for the same settings on other channels, which may bring their feed."""
        if task is self.task or not self.task._leads_to(task) or type(self) is not Expert:
            return self
        return Expert(
            task, self.method, seed=self.seed, settings=self.settings, **self.tactics.to_dict()
        )
