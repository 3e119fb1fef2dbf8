"""Each effect of real hardware, estimation and motion against its theory."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ris_gym
from ris_gym import Impairments, Mobility, Scenario
from ris_gym.channels.motion import MovingSource
from ris_gym.support.parts import Streams

MOBILE = "TransRISMobile-v0"


def record(env_id, slots, num_envs=16, **options):
    """Return the true and the observed channels, [slots, envs, K, N, M]."""
    envs = gym.make_vec(env_id, num_envs, **options)
    envs.reset(seed=0)
    history = []
    for _ in range(slots):
        history.append((envs.channel, envs.observed_channel))
        envs.step(np.ones(envs.action_space.shape))
    return np.swapaxes(history, 0, 1)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_quantisation_loses_a_squared_sinc_of_the_array_gain(bits, rng):
    f = np.exp(2j * np.pi * rng.random(200_000))
    applied = Impairments(phase_bits=bits).realise(f)
    assert_allclose(applied ** (2**bits), 1, atol=1e-9)
    assert_allclose(abs(np.mean(f.conj() * applied)) ** 2, np.sinc(2.0**-bits) ** 2, rtol=0.01)


def test_unit_modulus_ignores_amplitudes_and_quantisation_keeps_them():
    assert_allclose(
        Impairments(unit_modulus=True).realise(np.array([0.2j, 0])), [1j, 1], atol=1e-12
    )
    assert_allclose(Impairments(phase_bits=1).realise(np.array([-0.3 + 0.4j])), -0.5, atol=1e-12)


def test_amplitude_follows_the_phase():
    phases = 0.43 * np.pi + np.array([-np.pi / 2, 0, np.pi / 2])
    applied = Impairments(min_amplitude=0.2).realise(np.exp(1j * phases))
    assert_allclose(applied, np.array([0.2, 0.2 + 0.8 * 0.5**1.6, 1]) * np.exp(1j * phases))


def test_estimation_error_has_its_variance_and_leaves_the_true_channels_alone():
    true, observed = record("TransRIS-v0", 30, estimation_error=0.2)
    ratio = np.mean(abs(observed - true) ** 2, (0, 3, 4)) / np.mean(abs(true) ** 2, (0, 3, 4))
    assert_allclose(ratio, 0.2, rtol=0.07)
    assert_array_equal(true, record("TransRIS-v0", 30)[0])


def test_the_default_correlation_is_jakes_and_near_0_8():
    doppler_hz = 1.25 * 3.5e9 / 299_792_458
    arrivals = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    clarke = np.cos(2 * np.pi * doppler_hz * 0.01 * np.cos(arrivals)).mean()
    assert Mobility().slot_correlation == pytest.approx(clarke) == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize("speed_mps", [0.5, 1.25, 4])
def test_scattering_is_stationary_with_that_autocorrelation(speed_mps):
    true, _ = record(MOBILE, 40, rician_factor=0, distance_m=10, speed_mps=speed_mps)
    true /= (1e-3 * 10**-2.2) ** 0.5
    assert_allclose(np.mean(abs(true) ** 2, (1, 2, 3, 4)), 1, atol=0.06)
    for lag in (1, 2):
        expected = Mobility(speed_mps=speed_mps).slot_correlation ** lag
        assert_allclose(np.mean(true[lag:] * true[:-lag].conj()), expected, atol=0.02)


def test_users_move_at_their_speed_and_stay_in_the_ring(rng):
    source, streams = (
        MovingSource(Scenario(2, 10, 1), Mobility(speed_mps=20)).started(1),
        Streams(1),
    )
    streams.fading[0] = rng
    source.begin(slice(None), streams)
    path = []
    for _ in range(600):
        source.draw(slice(None), streams)
        path.append(source.placement(0))
    distance, departure, *_ = np.swapaxes(path, 0, 1)
    assert 20 <= distance.min() < 21 and 59 < distance.max() <= 60
    assert abs(departure).max() <= np.pi / 2
    strides = abs(np.diff(distance * np.exp(1j * departure), axis=0))
    assert_allclose(np.median(strides, 0), 0.2, rtol=0.01)


@pytest.mark.parametrize("delay", [1, 3])
def test_the_observed_channel_is_that_many_slots_old(delay):
    true, observed = record(MOBILE, 8, delay_slots=delay, estimation_error=0)
    assert_array_equal(observed[delay:], true[:-delay])
    assert observed[0].all()


def test_the_observation_says_nothing_of_the_present_scattering():
    true, observed = record(MOBILE, 40, rician_factor=0, correlation=0, distance_m=10)
    assert abs(np.mean(true * observed.conj())) < 0.01 * np.mean(abs(true) ** 2)


def test_changing_the_ris_costs_and_the_next_observation_shows_the_result(paper):
    env = gym.make(MOBILE, switching_cost=0.3)
    obs, _ = env.reset(seed=0)
    assert_array_equal(obs[720:], [1, 0] * 30 + [0] * 3)
    action = np.array([0, 1] * 30 + [0] * 3 + [1] * 24, np.float32)
    obs, reward, _, _, info = env.step(action)
    assert info["switching_cost"] == pytest.approx(0.3 * abs(1j - 1) ** 2)
    assert reward == pytest.approx(info["sum_rate"] - info["penalty"] - 0.6)
    feedback = ris_gym.decode_feedback(paper, obs)
    assert_allclose(feedback.f, 1j)
    assert_allclose(feedback.sinr, info["sinr"], rtol=1e-6)
    assert env.step(action)[4]["switching_cost"] == 0


def test_with_everything_off_the_mobile_env_is_the_papers():
    off = {"speed_mps": 0, "correlation": 0, "delay_slots": 0, "estimation_error": 0}
    mobile, static = gym.make(MOBILE, switching_cost=0, **off), gym.make("TransRIS-v0")
    static.action_space.seed(0)
    for seed in (0, None):
        mobile.reset(seed=seed), static.reset(seed=seed)
        for _ in range(20):
            action = static.action_space.sample()
            ours, theirs = mobile.step(action), static.step(action)
            assert_allclose(ours[0][:720], theirs[0], atol=1e-6)
            assert_allclose(ours[1], theirs[1], atol=1e-4)
