"""TransRIS-v0, the paper's problem: choose f, p and W for each slot's channel."""

import numpy as np

from ris_gym import spaces
from ris_gym.physics import link
from ris_gym.physics.reward import Terms, default_qos_penalty, reward_terms
from ris_gym.physics.sources import ChannelSource, PoolSource, RicianSource
from ris_gym.problems.problem import Problem
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import Simulator
from ris_gym.support.arrays import ALL, Complex, Objects, Real, Rows


class SharedBeam(Simulator):
    """Shows the channel, and pays the sum-rate less the QoS penalty."""

    def __init__(self, setup: Setup, links: int, source: ChannelSource, delay: int = 0) -> None:
        super().__init__(setup, links, source, delay)
        self._usual_penalty = self._penalty(setup.channels)
        self.qos_penalty[:] = self._usual_penalty
        entries_each = spaces.channel_entries(self.scenario) // self.scenario.n_users
        self._scale = np.repeat(spaces.observation_scale(self.scenario), entries_each)

    def reset(self, rows: Rows, rngs: Objects, held: Complex | None) -> None:
        super().reset(rows, rngs, held)
        self.qos_penalty[rows] = self._usual_penalty
        if held is not None:
            self.qos_penalty[rows] = max(self._usual_penalty, self._penalty(held[None]))

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        scenario = self.scenario
        f, shares, w = spaces.split_action(scenario, actions)
        f = self.setup.impairments.realise(f)
        gains = link.combined_gains(self._history[0, rows], f, w) * scenario.transmit_snr
        sinr = link.shared_beam_sinr(gains, shares)
        self.f[rows], self.sinr[rows] = f, sinr
        terms = reward_terms(scenario, sinr, self.qos_penalty[rows])
        return terms["sum_rate"] - terms["penalty"], terms

    def observe(self, rows: Rows | int = ALL) -> Real:
        pairs = self.observed[rows].view(float)
        pairs = pairs.reshape(pairs.shape[:-3] + self._scale.shape)
        return np.multiply(pairs, self._scale, out=np.empty(pairs.shape, np.float32))

    def _penalty(self, channels: Complex | None) -> float:
        if self.setup.qos_penalty is not None:
            return self.setup.qos_penalty
        return default_qos_penalty(self.scenario, channels)


def _simulator(setup: Setup, links: int) -> Simulator:
    if setup.channels is not None:
        return SharedBeam(setup, links, PoolSource(setup.channels))
    return SharedBeam(setup, links, RicianSource(setup.scenario, links))


STATIC = Problem(
    "TransRIS-v0",
    entry_point="ris_gym.env:TransRISEnv",
    vector_entry_point="ris_gym.vector:TransRISVectorEnv",
    slots=50,
    observation_size=lambda setup: spaces.channel_entries(setup.scenario),
    action_size=lambda setup: spaces.action_size(setup.scenario),
    simulator=_simulator,
)
