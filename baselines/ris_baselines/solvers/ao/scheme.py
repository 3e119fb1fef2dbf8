"""The paper's joint design and its three comparison schemes, for one channel.

Each scheme runs Algorithm 1 on everything that it does not fix.
"""

import zlib

import numpy as np

from ris_baselines.solvers.ao.combiners import combiner_steps
from ris_baselines.solvers.ao.loop import Block, alternate
from ris_baselines.solvers.ao.point import Point
from ris_baselines.solvers.ao.power import power_steps
from ris_baselines.solvers.ao.ris import ris_steps
from ris_baselines.solvers.ao.settings import AOSettings, Handicap
from ris_baselines.solvers.ao.start import starting_beam, starting_shares
from ris_baselines.solvers.solution import Status
from ris_gym.physics import link
from ris_gym.scenario import Scenario
from ris_gym.spaces import encode_observation
from ris_gym.support.arrays import Complex, Real, squared_norm


def free_blocks(handicap: Handicap) -> list[Block]:
    """Return the blocks of Algorithm 1 that a scheme runs."""
    fixed = {
        ris_steps: handicap.random_phases,
        combiner_steps: handicap.one_antenna,
        power_steps: handicap.equal_power,
    }
    return [block for block in fixed if not fixed[block]]


def random_phases(scenario: Scenario, H: Complex, seed: int) -> Complex:
    """Return uniform phases [M] that the seed and the channel fix.

    They differ from channel to channel, yet not with a channel's place in a batch, nor with its
    trip through an observation.
    """
    key = zlib.crc32(encode_observation(scenario, H).tobytes())
    return np.exp(2j * np.pi * np.random.default_rng([seed, key]).random(scenario.n_elements))


def run_scheme(
    scenario: Scenario, H: Complex, handicap: Handicap, seed: int, settings: AOSettings
) -> tuple[link.Design, Real, Status]:
    """Solve one channel [K, N, M].

    Returns:
        The design, the users' rates [rounds + 1, K], and why the algorithm stopped.
    """
    K, N, _ = scenario.channel_shape
    threshold = scenario.sinr_threshold
    G = link.in_snr_units(scenario, H)[:, : 1 if handicap.one_antenna else N]
    if handicap.random_phases:
        f = random_phases(scenario, H, seed)
    else:
        f = starting_beam(G, threshold, handicap.equal_power, seed)
    signal = link.received(G, f)
    if handicap.equal_power:
        shares = np.full(K, 1 / K)
    else:
        shares = starting_shares(squared_norm(signal), threshold, settings)
    w = np.ones_like(signal) if handicap.one_antenna else link.unit_rows(signal)
    start = Point(G, threshold, f, shares, w)
    point, rates, status = alternate(start, free_blocks(handicap), settings)
    W = np.pad(point.w, [(0, 0), (0, N - G.shape[1])]).T
    return link.Design(point.f, point.shares * scenario.power_w, W), rates, status
