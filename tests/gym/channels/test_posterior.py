import itertools

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ris_gym
from ris_gym.channels.posterior import ChannelPosterior, prior_of
from ris_gym.channels.probing import designed_probes, random_probes


def test_the_posterior_and_its_mean_match_brute_force(normal):
    scenario = ris_gym.Scenario(n_elements=3, n_users=1, n_antennas=2, power_dbm=12)
    prior, F, Y = (
        prior_of(scenario, ris_gym.Pilots(pilot_gain_db=-10 * np.log10(0.3))),
        normal(2, 3),
        1.5 * normal(2, 2),
    )
    weights, mean = np.zeros(prior.log_weights.shape), 0
    for (d, a, u), phase in itertools.product(np.ndindex(weights.shape), np.arange(24) / 24):
        sight = np.outer(prior.arrivals[a], prior.departures[u].conj())
        sight = sight * prior.direct[0, d] ** 0.5 * np.exp(2j * np.pi * phase)
        covariance = prior.scattered[0, d] * F @ F.conj().T + 0.3 * np.eye(2)
        rest = Y - F @ sight.T  # A column for each antenna.
        solved = np.linalg.solve(covariance, rest)
        density = np.exp(prior.log_weights[d, a, u] - np.vdot(rest, solved).real)
        density /= np.linalg.det(covariance).real ** 2
        weights[d, a, u] += density
        mean = mean + density * (sight + prior.scattered[0, d] * (F.conj().T @ solved).T)
    posterior, mean = ChannelPosterior(prior, F[None], Y[None, :, None]), mean / weights.sum()
    assert_allclose(posterior.weights[0, 0], weights / weights.sum(), rtol=0.02, atol=1e-9)
    assert_allclose(posterior.mean()[0, 0], mean, atol=0.02 * np.abs(mean).max())
    particles = posterior.particles(2000)
    sampled = particles.arrivals.mT @ particles.rows / 2000 + particles.common
    assert_allclose(sampled[0, 0], mean, atol=0.1 * np.abs(mean).max())


def probed(probes, **options):
    envs = gym.make_vec("TransRISPilot-v0", 300, n_pilots=len(probes), **options)
    envs.reset(seed=0)
    for probe in probes:
        action = np.zeros(envs.action_space.shape)
        action[:, : 2 * len(probe)] = probe.view(float)
        obs = envs.step(action)[0]
    F, Y, _ = ris_gym.decode_probes(envs.task, obs)
    return envs, ChannelPosterior(prior_of(envs.scenario, ris_gym.Pilots()), F, Y)


@pytest.mark.parametrize("options", [{}, {"surface_rows": 3}])
def test_the_posterior_is_calibrated(options):
    scenario = ris_gym.Scenario(**options)
    envs, posterior = probed(random_probes(scenario, 4), **options)
    # The truth's rank among the posterior's directions is uniform, ...
    sines = np.sin(envs._episodes.source.placement(slice(None)).departure_rad)
    width = 2 / len(np.unique(posterior.prior.sines))
    below = np.clip((sines[..., None] - posterior.prior.sines) / width + 0.5, 0, 1)
    ranks = (posterior.departure_weights() * below).sum(-1)
    assert_allclose(np.histogram(ranks, 4, (0, 1))[0] / ranks.size, 0.25, atol=0.05)
    # ... and the mean's error is orthogonal to it.
    mean, G = posterior.mean(), envs.channel * 10**2.1
    assert np.vdot(mean, G).real / np.vdot(mean, mean).real == pytest.approx(1, abs=0.06)


def test_designed_probes_find_more_of_the_channel_than_random_ones(paper):
    designed, random = (
        probed(each(paper, 6))[1].mean() for each in (designed_probes, random_probes)
    )
    assert np.linalg.norm(designed) > 1.02 * np.linalg.norm(random)
