import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ris_gym
from ris_gym import InputError, Mobility, Scenario, sample_channels
from ris_gym.channels.motion import MovingSource
from ris_gym.channels.rician import array_response, stepped_response
from ris_gym.channels.sources import slot_uniforms
from ris_gym.support.noise import complex_normal
from ris_gym.support.parts import Streams


def test_scattering_is_circular_gaussian(rng):
    values = complex_normal(rng.random((2, 10, 100, 100), np.float32)).ravel()
    for part in (values.real, values.imag):
        assert stats.kstest(part * 2**0.5, "norm").pvalue > 0.01
    assert abs(np.mean(values**2)) < 0.01


def test_mean_gain_is_the_path_loss_averaged_over_the_ring(paper):
    expected = 1e-3 * (20**-1.2 - 60**-1.2) / (1.2 * 40)
    assert_allclose(np.mean(abs(sample_channels(paper, 4000, 0)) ** 2), expected, rtol=0.02)


def test_line_of_sight_is_a_product_of_array_responses_at_uniform_angles():
    H = sample_channels(Scenario(rician_factor=1e12, distance_m=10, spacing=0.25), 1000, 0)
    H = H.reshape(-1, 4, 30) / (1e-3 * 10**-2.2) ** 0.5
    n, m = np.arange(4)[:, None], np.arange(30)
    assert_allclose(H, H[:, 1:2, :1] ** n * H[:, :1, 1:2] ** m, atol=1e-3)
    for step in (H[:, 1, 0], H[:, 0, 1]):
        angles = np.arcsin(np.clip(np.angle(step) / (np.pi / 2), -1, 1))
        assert stats.kstest(angles, "uniform", (-np.pi / 2, np.pi)).pvalue > 0.01


def test_the_rician_factor_is_the_ratio_of_steady_to_scattered_power():
    env = gym.make("TransRIS-v0", max_episode_steps=-1).unwrapped
    env.reset(seed=0)
    slots = []
    for _ in range(1000):
        slots.append(env.channel)
        env.step(np.zeros(87))
    ratio = np.mean(abs(np.mean(slots, 0)) ** 2, (1, 2)) / np.var(slots, 0).mean((1, 2))
    assert_allclose(ratio, 3, rtol=0.02)


def test_a_larger_draw_extends_a_smaller_one(paper):
    assert_array_equal(sample_channels(paper, 400, 5)[:7], sample_channels(paper, 7, 5))


def test_splits_and_seeds_share_no_channel(paper):
    splits = ("train", "validation", "test")
    draws = [sample_channels(paper, 20, seed, split=split) for split in splits for seed in (0, 1)]
    assert len(np.unique(np.concatenate(draws)[:, 0, 0, 0])) == 120


@pytest.mark.parametrize("count", [0, -1, 2.5, 10**9, 9_000_000])
def test_an_impossible_count_is_refused_before_allocating(paper, count):
    with pytest.raises(InputError, match=r"whole number|limit"):
        sample_channels(paper, count, 0)


def test_a_planar_surface_has_the_phases_of_its_rows_and_columns():
    scenario = ris_gym.Scenario(n_elements=12, surface_rows=3, rician_factor=1e12)
    env = gym.make("TransRIS-v0", scenario=scenario)
    env.reset(seed=0)
    for H in (ris_gym.sample_channels(scenario, 2000, 0), env.unwrapped.channel[None]):
        steps = -np.angle(H[:, :, 0] / H[:, :, 0, :1]) / np.pi
        across, up = steps[..., 1:2], steps[..., 4:5]
        row, column = np.divmod(np.arange(12), 4)
        expected = np.exp(1j * np.pi * (column * across + row * up))
        assert np.allclose(np.exp(1j * np.pi * steps), expected, atol=1e-3)
        assert 0 < np.abs(up).max() <= 0.5 + 1e-4 and (across**2 + up**2 <= 1 + 1e-3).all()
    with pytest.raises(ris_gym.InputError, match="divisor of n_elements"):
        scenario.replace(surface_rows=5)


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_the_stepped_response_is_the_arrays(size, rng):
    angles = rng.uniform(-1.5, 1.5, (2, 3))
    assert_allclose(
        stepped_response(size, 0.5, angles), array_response(size, 0.5, angles), atol=1e-11
    )


@pytest.mark.parametrize("kind", [np.random.SFC64, np.random.PCG64])
def test_uniforms_for_slots_are_numpys_own(kind, small):
    drawn = slot_uniforms([np.random.Generator(kind(seed)) for seed in (0, 1)], 3, small)
    assert (drawn[:, 1] == np.random.Generator(kind(1)).random(drawn[:, 1].shape, np.float32)).all()


def test_a_lone_link_that_draws_ahead_knows_where_its_users_are_now(paper):
    lone, batch = (MovingSource(paper, Mobility(speed_mps=30)).started(links) for links in (1, 2))
    for source, links in ((lone, 1), (batch, 2)):
        streams = Streams(links)
        for row in range(links):
            streams.begin(row, np.random.default_rng(row))
        source.begin(slice(None), streams)
        for _ in range(60):
            source.draw(slice(None), streams)
    assert_allclose(lone.placement(0), batch.placement(0))
