"""Any solver as a policy, which keeps its last setting and follows its tactics."""

from dataclasses import replace

import numpy as np

from ris_baselines.solvers import beam_moves
from ris_baselines.solvers.general import moves as search_moves
from ris_baselines.solvers.solver import Request, Turn
from ris_baselines.solvers.table import solver_named
from ris_baselines.solvers.tactics import Tactics
from ris_gym.support.arrays import Bool, Complex, Real, unit_modulus
from ris_gym.task import Task


class SolverPolicy:
    """In each slot it solves afresh, carries on from the last setting, or keeps that setting."""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.task, self.request, self.tactics = task, request, tactics
        self._solver = solver_named(task, method)
        self.method = self._solver.name
        closed_forms = task.link.shares_one_beam and not self._solver.any_goal
        self._moves = beam_moves if closed_forms else search_moves
        self._moves.check(self._solver, task, tactics)
        self.closed_form = self._moves.closed_form(self._solver, task, tactics)
        self._planned = replace(self._solver.variant(task), scenario=tactics.planned(task.scenario))
        self.reset()

    def reset(self) -> None:
        """Forget the last setting. An observation with feedback shows when to do that."""
        self._age = np.zeros(0, int)
        self._last: Complex = np.zeros(0, complex)

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        rows, tactics, moves = obs.reshape(-1, obs.shape[-1]), self.tactics, self._moves
        channels = self.task.episode.decode_observation(rows)
        fresh = self._recall(rows, episode_start)
        due = (self._age % tactics.period == 0) & (not tactics.fixed_ris)
        warm = due & ~fresh & (tactics.warm_start and moves.carries_on(self._solver))

        last, decided = self._last.copy(), []
        for move, which in (moves.afresh, due & ~warm), (moves.onward, warm), (moves.keep, ~due):
            if which.any():
                some = channels if which.all() else channels[which]
                turn = Turn(self._planned, some, last[which], tactics, self.request)
                controls = move(self._solver, turn)
                last[which] = controls.f
                decided.append((which, self.task.link.exact_action(controls)))
        self._last, self._age = last, self._age + 1

        precision = np.result_type(*(values for _, values in decided))
        actions = np.empty((len(rows), self.task.action_size), precision)
        for which, values in decided:
            actions[which] = values
        return actions.reshape(*obs.shape[:-1], -1)

    def _recall(self, obs: Real, episode_start: Bool | None) -> Bool:
        """Bring the last setting and its age up to date. Return which episodes have just begun."""
        if len(self._age) != len(obs):
            self._age = np.zeros(len(obs), int)
            self._last = np.ones((len(obs), self.task.link.surface.size), complex)
        feedback = self.task.episode.feedback_in(obs)
        fresh: Bool = self._age == 0 if feedback is None else np.asarray(~feedback.sinr.any(-1))
        if episode_start is not None:
            fresh = fresh | np.asarray(episode_start, bool)
        if feedback is not None:
            # To keep a setting whose amplitudes dip, ask again for its phases alone.
            dips = self.task.impairments.min_amplitude < 1
            self._last = unit_modulus(feedback.f) if dips else feedback.f
        self._age[fresh] = 0
        return fresh
