"""The solvers of several feeds as a policy."""

import dataclasses

from ris_baselines.solvers.multifeed.methods import SOLVERS
from ris_baselines.solvers.solver import Request, solver_among
from ris_baselines.solvers.tactics import Tactics
from ris_gym.support.arrays import Bool, Real
from ris_gym.support.errors import InputError
from ris_gym.task import Task


class MultiFeedPlay:
    """Solves each slot afresh, for the channel that it is shown and for the task's hardware."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        if tactics != Tactics(tactics.margin, tactics.gain_margin_db):
            raise InputError("slots are independent here, so only margin and gain_margin_db apply")
        self.task, self.request, self.method = task, request, solver_among(SOLVERS, method).name
        self._planned = dataclasses.replace(task, scenario=tactics.planned(task.scenario))

    def reset(self) -> None:
        """It keeps nothing."""

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        codec = self.task.problem.codec
        channels = codec.decode_observation(self.task, obs.reshape(-1, obs.shape[-1]))
        design = SOLVERS[self.method].run(self._planned, channels, self.request).design
        return codec.encode_action(self.task, design).reshape(*obs.shape[:-1], -1)
