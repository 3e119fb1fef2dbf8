"""TransRISPilot-v0's observations: the probes in them, and what those tell of the channel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_gym import spaces
from ris_gym.physics import link
from ris_gym.physics.belief import beliefs, prior_of
from ris_gym.physics.cascade import Batch, single_hop
from ris_gym.physics.reward import Terms, served_terms
from ris_gym.pilots import Pilots
from ris_gym.problems.codec import as_applied
from ris_gym.problems.setup import Setup
from ris_gym.problems.static import SharedBeamCodec
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.errors import InputError
from ris_gym.support.seeds import Split, split_seed


class Probes(NamedTuple):
    """What an observation shows: F [..., n, M] and Y [..., n, K, N], zero after `step` [...]."""

    F: Complex
    Y: Complex
    step: np.ndarray


def pilots_of(setup: Setup) -> Pilots:
    return setup.pilots or Pilots()


def observation_size(setup: Setup) -> int:
    K, N, M = setup.scenario.channel_shape
    return 2 * pilots_of(setup).n_pilots * (M + K * N) + 1


def decode_probes(setup: Setup, obs: ArrayLike) -> Probes:
    """Return the probes in observations, and what the users heard in SNR units."""
    (K, N, M), count = setup.scenario.channel_shape, pilots_of(setup).n_pilots
    values = spaces.checked(obs, "observation", observation_size(setup))
    rows = values[..., :-1].view(complex).reshape(*values.shape[:-1], count, -1)
    step = np.round(values[..., -1] * count).clip(0, count).astype(int)
    return Probes(rows[..., :M], rows[..., M:].reshape(*rows.shape[:-1], K, N), step)


def act_by_step(
    task: Setup, obs: Real, probe: Callable[..., Complex], serve: Callable[..., Real]
) -> Real:
    """Return the actions for observations at any steps, given what to do at each kind of step."""
    F, Y, steps = decode_probes(task, obs.reshape(-1, obs.shape[-1]))
    actions = np.zeros((len(F), spaces.action_size(task.scenario)))
    for step in np.unique(steps):
        seen = task, F[steps == step, :step], Y[steps == step, :step]
        if step < F.shape[1]:
            actions[steps == step, : 2 * F.shape[2]] = spaces.as_pairs(probe(*seen))
        else:
            actions[steps == step] = serve(*seen)
    return spaces.in_single_precision(task.scenario, actions).reshape(*obs.shape[:-1], -1)


def posterior_summary(setup: Setup, obs: ArrayLike) -> tuple[Complex, Real]:
    """Return the posterior mean of G [..., K, N, M], and how sure it is of each user, [..., K].

    That is the share of the user's expected power which the mean still holds: from 0 to 1.
    """
    F, Y, step = decode_probes(setup, obs)
    prior, means, sure = prior_of(setup.scenario, pilots_of(setup)), [], []
    F, Y = F.reshape(-1, *F.shape[-2:]), Y.reshape(-1, *Y.shape[-3:])
    for belief in beliefs(prior, F, Y):
        means.append(belief.mean())
        power = np.vecdot(belief.weights.sum((3, 4)), prior.direct + prior.scattered)
        sure.append(np.minimum(np.square(np.abs(means[-1])).mean((-2, -1)) / power, 1))
    shape = (*step.shape, *setup.scenario.channel_shape)
    return np.concatenate(means).reshape(shape), np.concatenate(sure).reshape(shape[:-2])


class PilotCodec(SharedBeamCodec):
    """The channel that an observation shows is the posterior's estimate."""

    closed_form = "p, W for the posterior's estimate"

    def encode_observation(self, setup: Setup, channels: Batch) -> Real:
        raise InputError("this env's observation holds probes, and never a channel")

    def decode_observation(self, setup: Setup, obs: ArrayLike) -> Complex:
        return (
            posterior_summary(setup, obs)[0] / np.sqrt(setup.scenario.transmit_snr)[:, None, None]
        )

    def terms(self, setup: Setup, channels: Batch, design: link.Design) -> Terms:
        sinr = link.sinr(setup.scenario, channels, as_applied(setup, design))
        return served_terms(setup.scenario.sinr_threshold, sinr, np.ones(sinr.shape[-1]))

    def sample(
        self, setup: Setup, given: Batch | None, count: int, seed: int, split: Split
    ) -> Batch:
        if given is not None:
            return given
        turns = np.random.default_rng(split_seed(split, seed, 0)).random(
            (count, setup.scenario.n_users)
        )
        H = single_hop(super().sample(setup, None, count, seed, split))
        return H * np.exp(2j * np.pi * turns)[..., None, None]
