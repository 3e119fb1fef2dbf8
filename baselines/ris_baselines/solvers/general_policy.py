"""`general` as a policy. With a switching cost, it starts each search from the setting in place."""

import dataclasses

import numpy as np

from ris_baselines.solvers.ascent.starts import Given
from ris_baselines.solvers.general.solver import (
    NEEDS_A_DIRECT_PATH,
    SEARCHES,
    best_controls,
    channels_at_once,
    first_search,
    general,
)
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import solver_named
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels.cascade import Batch
from ris_gym.episodes.mobile import feedback_in
from ris_gym.physics.design import Controls
from ris_gym.support.arrays import Bool, Real, unit_modulus, unit_rows
from ris_gym.support.errors import InputError
from ris_gym.task import Task


class GeneralPolicy:
    """The observation holds all that it needs. With a warm start, random phases last an episode."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.method = solver_named(task, method).name
        if self.method == "no_ris" and "D" not in task.layout.shapes:
            raise InputError(NEEDS_A_DIRECT_PATH)
        if self.method == "no_ris" and task.impairments.unit_modulus:
            raise InputError("with unit_modulus, no action can switch the RIS off")
        warm = ["warm_start", "inertia", "fixed_ris"] if task.mobility else []
        tactics.allow_only(self.method, "margin", "gain_margin_db", *warm)
        self.task, self.seed, self.tactics = task, request.seed, tactics
        self._planned = dataclasses.replace(task, scenario=tactics.planned(task.scenario))

    def reset(self) -> None:
        """It keeps nothing."""

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        task, tactics, rows = self.task, self.tactics, obs.reshape(-1, obs.shape[-1])
        channels, feedback = task.episode.decode_observation(task, rows), feedback_in(task, rows)
        warm, parts = np.zeros(len(rows), bool), []
        if feedback is not None and (tactics.warm_start or tactics.fixed_ris):
            warm |= feedback.sinr.any(-1) | tactics.fixed_ris
        if feedback is not None and warm.any():
            fixed = tactics.fixed_ris or self.method == "random_phase"
            given = Given(unit_modulus(feedback.f[warm]), fixed, tactics.inertia)
            found = best_controls(self._planned, channels[warm], self.seed, given)
            parts.append((np.flatnonzero(warm), self._actions(found)))
        cold, size = np.flatnonzero(~warm), channels_at_once(task)
        for start in range(0, len(cold), size):
            part = cold[start : start + size]
            parts.append((part, self._actions(self._afresh(channels[part]))))
        actions = np.empty((len(rows), task.action_size), np.result_type(*(a for _, a in parts)))
        for part, values in parts:
            actions[part] = values
        return actions.reshape(*obs.shape[:-1], -1)

    def _afresh(self, channels: Batch) -> Controls:
        task = self._planned
        if self.method != "general":
            return SEARCHES[self.method](task, channels, self.seed)
        if task.mobility or task.impairments.estimation_error:
            # A slow rival's small gain on an estimate would be none on the true channel.
            return first_search(task, channels, self.seed)[0]
        return general(task, channels, self.seed, only_batched=True)

    def _actions(self, found: Controls) -> Real:
        f = self.task.impairments.request_for(found.f)
        return self.task.link.exact_action(found._replace(f=f, w=unit_rows(found.w)))
