"""TransRIS-v0, the paper's problem: choose f, p and W for each slot's channel."""

import numpy as np
from numpy.typing import ArrayLike

from ris_gym import spaces
from ris_gym.physics import link
from ris_gym.physics.cascade import Batch, single_hop
from ris_gym.physics.reward import Terms, default_qos_penalty, lone_user_rates, reward_terms
from ris_gym.physics.sources import ChannelSource, RicianSource
from ris_gym.problems.codec import Codec, as_applied, as_requested
from ris_gym.problems.problem import Problem
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import Simulator, given_source
from ris_gym.support.arrays import ALL, Complex, Objects, Real, Rows


class SharedBeam(Simulator):
    """Shows the channel, and pays the sum-rate less the QoS penalty."""

    def __init__(self, setup: Setup, links: int, source: ChannelSource, delay: int = 0) -> None:
        super().__init__(setup, links, source, delay)
        self._usual_penalty = usual_penalty(setup)
        self.qos_penalty[:] = self._usual_penalty
        self._obs_size = spaces.channel_entries(self.scenario)
        entries_each = spaces.channel_entries(self.scenario) // self.scenario.n_users
        self._scale = np.repeat(spaces.observation_scale(self.scenario), entries_each)

    def reset(self, rows: Rows, rngs: Objects, held: Batch | None) -> None:
        super().reset(rows, rngs, held)
        self.qos_penalty[rows] = self._usual_penalty
        if held is not None or self.setup.channel_model is not None:
            self.qos_penalty[rows] = own_penalties(
                self.setup, self.channel[rows], self._usual_penalty
            )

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
        return self._showing(self.observed[rows])

    def upcoming(self) -> Real | None:
        if self._held or self._estimate is not None or type(self.source) is not RicianSource:
            return None
        return self._showing(np.concatenate([self.channel, *self.source.ahead.waiting]))

    def _showing(self, H: Complex) -> Real:
        """Return new observations with the channels filled in. Any further entries are not."""
        pairs = H.view(float).reshape(H.shape[:-3] + self._scale.shape)
        obs = np.empty((*pairs.shape[:-1], self._obs_size), np.float32)
        np.multiply(pairs, self._scale, out=obs[..., : len(self._scale)])
        return obs


def usual_penalty(setup: Setup) -> float:
    """Return the penalty of an episode whose channels the env draws itself."""
    if setup.qos_penalty is not None:
        return setup.qos_penalty
    return default_qos_penalty(
        setup.scenario, None if setup.channels is None else single_hop(setup.channels)
    )


def own_penalties(setup: Setup, H: Complex, usual: float) -> Real:
    """Return the penalty, [B], of episodes that start with the user's channels [B, K, N, M]."""
    if setup.qos_penalty is not None:
        return np.full(len(H), usual)
    return np.maximum(usual, lone_user_rates(setup.scenario, H))


class SharedBeamCodec(Codec):
    closed_form = "p, W"

    def encode_observation(self, setup: Setup, channels: Batch) -> Real:
        return spaces.encode_observation(setup.scenario, channels)

    def decode_observation(self, setup: Setup, obs: ArrayLike) -> Complex:
        return spaces.decode_observation(setup.scenario, obs)

    def encode_action(self, setup: Setup, design: link.Design) -> Real:
        return spaces.encode_action(setup.scenario, as_requested(setup, design))

    def decode_action(self, setup: Setup, action: ArrayLike) -> link.Design:
        return spaces.decode_action(setup.scenario, action)

    def complete_design(self, setup: Setup, channels: Batch, f: Complex) -> link.Design:
        return link.complete_design(setup.scenario, channels, f)

    def complete_action(self, setup: Setup, channels: Batch, f: Complex) -> Real:
        link.check_shape("the channel", channels, setup.scenario.channel_shape)
        rest = link.closed_forms(setup.scenario, single_hop(channels), setup.impairments.realise(f))
        return spaces.in_single_precision(setup.scenario, spaces.join_action(f, *rest))

    def terms(self, setup: Setup, channels: Batch, design: link.Design) -> Terms:
        H = single_hop(channels)
        sinr = link.sinr(setup.scenario, H, as_applied(setup, design))
        weights = own_penalties(setup, H.reshape(-1, *H.shape[-3:]), usual_penalty(setup))
        return reward_terms(setup.scenario, sinr, weights.reshape(H.shape[:-3]))


def _simulator(setup: Setup, links: int) -> Simulator:
    source = given_source(setup, links) or RicianSource(setup.scenario, links)
    return SharedBeam(setup, links, source)


STATIC = Problem(
    "TransRIS-v0",
    entry_point="ris_gym.env:TransRISEnv",
    vector_entry_point="ris_gym.vector:TransRISVectorEnv",
    slots=50,
    observation_size=lambda setup: spaces.channel_entries(setup.scenario),
    action_size=lambda setup: spaces.action_size(setup.scenario),
    codec=SharedBeamCodec(),
    simulator=_simulator,
)
