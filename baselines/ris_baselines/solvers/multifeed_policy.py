"""The solvers of several feeds as a policy."""

import dataclasses

from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import solver_named
from ris_baselines.solvers.tactics import Tactics
from ris_gym.support.arrays import Bool, Real
from ris_gym.task import Task


class MultiFeedPolicy:
    """Solves each slot afresh, for the channel that it is shown and for the task's hardware."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        tactics.allow_only("a solver of independent slots", "margin", "gain_margin_db")
        self.task, self.request, self._solver = task, request, solver_named(task, method)
        self.method = self._solver.name
        self._planned = dataclasses.replace(task, scenario=tactics.planned(task.scenario))

    def reset(self) -> None:
        """It keeps nothing."""

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        channels = self.task.episode.decode_observation(self.task, obs.reshape(-1, obs.shape[-1]))
        design = self._solver.run(self._planned, channels, self.request).design
        return self.task.link.encode_action(self.task, design).reshape(*obs.shape[:-1], -1)
