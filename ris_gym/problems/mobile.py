"""TransRISMobile-v0: users move, the channel estimate is old, and changing the RIS costs."""

import numpy as np

from ris_gym import spaces
from ris_gym.mobility import Mobility
from ris_gym.physics.motion import MovingSource
from ris_gym.physics.reward import Terms
from ris_gym.problems.problem import Problem
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import given_source
from ris_gym.problems.static import STATIC, SharedBeam
from ris_gym.support.arrays import ALL, Real, Rows


class MobileTerms(Terms):
    switching_cost: Real


class MobileBeam(SharedBeam):
    """Adds the feedback to the observation, and takes the switching cost from the reward."""

    def __init__(self, setup: Setup, links: int) -> None:
        self.mobility = setup.mobility or Mobility()
        delay = self.mobility.delay_slots
        source = given_source(setup, links, delay)
        source = source or MovingSource(setup.scenario, links, self.mobility)
        super().__init__(setup, links, source, delay)
        self._obs_size = _observation_size(setup)

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, MobileTerms]:
        previous = self.f[rows].copy()
        reward, terms = super().apply(actions, rows)
        cost = self.mobility.cost(self.f[rows], previous)
        return reward - cost, {**terms, "switching_cost": cost}

    def blank_terms(self, *batch: int) -> dict[str, np.ndarray]:
        return super().blank_terms(*batch) | {"switching_cost": np.zeros(batch)}

    def observe(self, rows: Rows | int = ALL) -> Real:
        obs, K = super().observe(rows), self.scenario.n_users
        obs[..., len(self._scale) : -K] = self.f[rows].view(float)
        obs[..., -K:] = np.minimum(self.sinr[rows], spaces.OBSERVATION_BOUND)
        return obs


def _observation_size(setup: Setup) -> int:
    return spaces.channel_entries(setup.scenario) + spaces.feedback_entries(setup.scenario)


MOBILE = Problem(
    "TransRISMobile-v0",
    entry_point="ris_gym.env:TransRISMobileEnv",
    vector_entry_point="ris_gym.vector:TransRISMobileVectorEnv",
    slots=200,
    observation_size=_observation_size,
    action_size=STATIC.action_size,
    codec=STATIC.codec,
    simulator=MobileBeam,
    own_settings={"mobility": Mobility},
    defaults={"estimation_error": 0.1},
    refuses_channels=f"moves its own users; give a channel_model, or use {STATIC.env_id}",
    model_settings=("speed_mps", "carrier_ghz", "slot_ms", "correlation"),
)
