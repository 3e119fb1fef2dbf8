"""The solvers of one shared beam as a policy, which keeps its last setting."""

from dataclasses import replace

import numpy as np

from ris_baselines.solvers.ao.settings import Restrictions
from ris_baselines.solvers.hardware import completed, ranked_beams
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import solver_named
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels.cascade import single_hop
from ris_gym.episodes.mobile import feedback_in
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics.design import Design
from ris_gym.support.arrays import Bool, Complex, Real, unit_modulus
from ris_gym.task import Task


class OneBeamPolicy:
    """Aware of quantisation, of amplitudes that depend on phase, and of the switching cost."""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.task, self.request, self.tactics = task, request, tactics
        self._solver = solver = solver_named(task, method)
        self.method = solver.name
        self._planned = tactics.planned(task.scenario)
        overruled = tactics.period > 1 or tactics.fixed_ris or tactics.equal_power
        own_design = task.impairments.ideal_hardware and not overruled
        self.closed_form = solver.closed_form if own_design else "p, W"
        self.reset()

    def reset(self) -> None:
        """Forget the last setting. An observation with feedback shows when to do that."""
        self._age = np.zeros(0, int)
        self._last = np.zeros(0, complex)

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        scenario, tactics, solver = self.task.scenario, self.tactics, self._solver
        H = single_hop(self.task.episode.decode_observation(self.task, obs))
        batch_shape, H = H.shape[:-3], H.reshape(-1, *scenario.channel_shape)
        fresh = self._recall(np.reshape(obs, (len(H), -1)), episode_start)
        due = (self._age % tactics.period == 0) & (not tactics.fixed_ris)
        warm = due & ~fresh & (tactics.warm_start and solver.refine is not None)
        cold = due & ~warm

        f, design = self._last.copy(), None
        if cold.any():
            design = solver.run(Task(self._planned), H[cold], self.request).design
            f[cold] = self._best(H[cold], design.f[:, None], self._last[cold])
        if solver.refine and warm.any():
            last, present = self._last[warm], H if warm.all() else H[warm]
            found = solver.refine(self._planned, present, last, tactics.warm_steps, tactics.inertia)
            f[warm] = self._best(present, np.concatenate([last[:, None], found], 1), last)
        if design is None or self.closed_form:
            design = completed(
                self._planned, self._restrictions, H, self.task.impairments.realise(f)
            )
        self._last, self._age = f, self._age + 1
        action = ONE_BEAM.encode_action(self.task, Design(f, design.p, design.W))
        return action.reshape(*batch_shape, -1)

    def _recall(self, obs: Real, episode_start: Bool | None) -> Bool:
        """Bring the last setting and its age up to date. Return which episodes have just begun."""
        scenario = self.task.scenario
        if len(self._age) != len(obs):
            self._age = np.zeros(len(obs), int)
            self._last = np.ones((len(obs), scenario.n_elements), complex)
        feedback = feedback_in(self.task, obs)
        fresh: Bool = self._age == 0 if feedback is None else np.asarray(~feedback.sinr.any(-1))
        if episode_start is not None:
            fresh = fresh | np.asarray(episode_start, bool)
        if feedback is not None:
            # To keep a setting whose amplitudes dip, ask again for its phases alone.
            dips = self.task.impairments.min_amplitude < 1
            self._last = unit_modulus(feedback.f) if dips else feedback.f
        self._age[fresh] = 0
        return fresh

    def _best(self, H: Complex, candidates: Complex, last: Complex) -> Complex:
        """Return the candidate [B, S, M], at the common phase, that earns most on the hardware."""
        impairments, mobility = self.task.impairments, self.task.mobility
        if self.tactics.warm_start:
            candidates = candidates * unit_modulus(np.vecdot(candidates, last[:, None]))[..., None]
        candidates, value = ranked_beams(
            self._planned, impairments, self._restrictions, H, candidates
        )
        if mobility is not None:
            applied = impairments.realise(candidates)
            value -= mobility.cost(applied, impairments.realise(last)[:, None])
        return candidates[np.arange(len(H)), value.argmax(-1)]

    @property
    def _restrictions(self) -> Restrictions:
        scheme = self._solver.restrictions
        return replace(scheme, equal_power=scheme.equal_power or self.tactics.equal_power)
