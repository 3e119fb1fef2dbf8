"""A solver that plays through an environment as a policy."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ris_baselines.solvers import beams, fast
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.methods import method_name, solve_batch
from ris_gym import spaces
from ris_gym.physics import link
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Bool, Complex, Real, squared_norm, unit_modulus
from ris_gym.support.settings import Count, NonNegative, Settings
from ris_gym.task import Task

TURNS = 8
"""How many common phases are tried before a beam is handed to imperfect hardware."""


@dataclass(frozen=True)
class Tactics(Settings):
    """How a solver copes with old channels and a RIS that is costly to change.

    Attributes:
        margin: Aim at an SINR of threshold * (1 + margin).
        gain_margin_db: Plan as if every channel were this much weaker.
        warm_start: Turn each new beam's common phase towards the last setting. The fast solver
            also starts its iteration there, and keeps that setting if a change would not pay.
        warm_steps: The fast solver's steps from a warm start.
        inertia: How hard those steps are pulled back to the last setting.
        period: Solve for f every this many slots. Powers and combiners follow every slot.
    """

    margin: NonNegative = 0.0
    gain_margin_db: Annotated[NonNegative, Field(le=60)] = 0.0
    warm_start: bool = False
    warm_steps: Count = 10
    inertia: NonNegative = 0.0
    period: Count = 1


class Expert:
    """Plays any method of `solve`. It sees only the observation.

    Args:
        scenario: A `Scenario`, or an env's `task`. A task makes the expert aware of quantisation,
            of amplitudes that depend on phase, and of the switching cost.
        **tactics: The fields of `Tactics`.
    """

    batched = True

    def __init__(
        self,
        scenario: Scenario | Task,
        method: str = "ao",
        *,
        seed: int = 0,
        settings: AOSettings | None = None,
        **tactics: Any,
    ) -> None:
        self.task = scenario if isinstance(scenario, Task) else Task(scenario)
        self.method, self.seed, self.settings = method_name(method), seed, settings
        self.tactics = Tactics(**tactics)
        real = self.task.scenario
        self._planned = real.replace(
            sinr_threshold=real.sinr_threshold * (1 + self.tactics.margin),
            noise_dbm=np.add(real.noise_dbm, self.tactics.gain_margin_db),
        )
        self._own_design = self.task.impairments.ideal_hardware and self.tactics.period == 1
        self.closed_form = "" if self._own_design and self.method != "fast" else "p, W"
        self.reset()

    def reset(self) -> None:
        """Forget the last setting. In TransRISMobile-v0 the observation shows when to do that."""
        self._age = np.zeros(0, int)
        self._last = np.zeros(0, complex)

    def predict(
        self, obs: Real, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Real, None]:
        """Return the action for an observation or a batch of them, as an SB3 model does."""
        scenario, tactics = self.task.scenario, self.tactics
        H = spaces.decode_observation(scenario, obs)
        batch_shape, H = H.shape[:-3], H.reshape(-1, *scenario.channel_shape)
        fresh = self._recall(np.reshape(obs, (len(H), -1)), episode_start)
        due = self._age % tactics.period == 0
        warm = due & ~fresh & (tactics.warm_start and self.method == "fast")
        cold = due & ~warm

        f, design = self._last.copy(), None
        if cold.any():
            design = solve_batch(
                self._planned, H[cold], self.method, self.seed, self.settings
            ).design
            f[cold] = self._best(H[cold], design.f[:, None], self._last[cold])
        if warm.any():
            f[warm] = self._best(H[warm], self._refined(H[warm], f[warm]), self._last[warm])
        if design is None or self.closed_form:
            design = self._completed(H, f)
        self._last, self._age = f, self._age + 1
        action = spaces.encode_action(scenario, link.Design(f, design.p, design.W))
        return action.reshape(*batch_shape, -1), None

    def _recall(self, obs: Real, episode_start: Any) -> Bool:
        """Bring the last setting and its age up to date. Return which episodes have just begun."""
        scenario = self.task.scenario
        if len(self._age) != len(obs):
            self._age = np.zeros(len(obs), int)
            self._last = np.ones((len(obs), scenario.n_elements), complex)
        feedback = spaces.decode_feedback(scenario, obs)
        fresh: Any = self._age == 0 if feedback is None else ~feedback.sinr.any(-1)
        if episode_start is not None:
            fresh = fresh | np.asarray(episode_start, bool)
        if feedback is not None:
            # To keep a setting whose amplitudes dip, ask again for its phases alone.
            dips = self.task.impairments.min_amplitude < 1
            self._last = unit_modulus(feedback.f) if dips else feedback.f
        self._age[fresh] = 0
        return fresh

    def _refined(self, H: Complex, last: Complex) -> Complex:
        """Return the last setting, and the fast solver's result from there for each leader."""
        starts = np.repeat(last[:, None], self._planned.n_users, 1)
        G = link.in_snr_units(self._planned, H)
        threshold, tactics = self._planned.sinr_threshold, self.tactics
        found = fast.improve(G, starts, threshold, tactics.warm_steps, inertia=tactics.inertia)
        return np.concatenate([last[:, None], found.f], 1)

    def _best(self, H: Complex, candidates: Complex, last: Complex) -> Complex:
        """Return the candidate [B, S, M], at the common phase, that earns most on the hardware."""
        impairments, mobility = self.task.impairments, self.task.mobility
        if self.tactics.warm_start:
            candidates = candidates * unit_modulus(np.vecdot(candidates, last[:, None]))[..., None]
        if not impairments.ideal_hardware and self.method != "random_phase":
            # Without a dip, turning by a whole phase step changes nothing.
            steps = 1 if impairments.min_amplitude < 1 else 2 ** (impairments.phase_bits or 0)
            turns = np.exp(2j * np.pi / steps * (np.arange(TURNS) / TURNS - 0.5))
            candidates = (candidates[:, :, None] * turns[:, None]).reshape(len(H), -1, H.shape[-1])
        applied = impairments.realise(candidates)
        gains = squared_norm(
            beams.signals(link.in_snr_units(self._planned, self._heard(H)), applied)
        )
        value = beams.merit(gains, self._planned.sinr_threshold)
        if mobility is not None:
            value -= mobility.cost(applied, impairments.realise(last)[:, None])
        return candidates[np.arange(len(H)), value.argmax(-1)]

    def _completed(self, H: Complex, f: Complex) -> link.Design:
        """Return the closed forms for the applied f, within what the scheme is free to choose."""
        design = link.complete_design(
            self._planned, self._heard(H), self.task.impairments.realise(f)
        )
        if self.method != "equal_power":
            return design
        equal = np.full_like(design.p, self._planned.power_w / self._planned.n_users)
        return link.Design(f, equal, design.W)

    def _heard(self, H: Complex) -> Complex:
        return H * (np.arange(H.shape[-2]) == 0)[:, None] if self.method == "miso" else H
