"""A user's own problem, without editing the package: channel models, designs and curricula."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common.env_util import make_vec_env

import ris_gym
from ris_agents import RisVecEnv
from ris_gym import InputError, InputWarning, Scenario

IDS = ["TransRIS-v0", "TransRISMobile-v0"]
ACTION = np.cos(np.arange(87), dtype=np.float32)
TRACE = ris_gym.sample_channels(Scenario(), 4, 0, split="train")


def rayleigh(rng):
    while True:
        yield 3e-4 * rng.standard_normal((3, 4, 60)).view(complex)


@pytest.mark.parametrize("env_id", IDS)
def test_a_trace_is_played_slot_by_slot_to_its_end(env_id, paper):
    env = gym.make(env_id, channel_model=lambda rng: TRACE, estimation_error=0)
    obs, _ = env.reset(seed=0)
    delay = env_id == IDS[1]
    for slot, H in enumerate(TRACE):
        assert_allclose(ris_gym.decode_observation(paper, obs), TRACE[max(0, slot - delay)], 1e-6)
        obs, *_, info = env.step(ACTION)
        assert_allclose(info["sinr"], ris_gym.sinr(paper, H, ris_gym.decode_action(paper, ACTION)))
    with pytest.raises(InputError, match=r"ended after 4 slots.*max_episode_steps=4"):
        env.step(ACTION)


@pytest.mark.parametrize("env_id", IDS)
def test_a_model_is_seeded_alike_in_single_and_vector_envs(env_id):
    options = {"channel_model": rayleigh, "max_episode_steps": 2}
    both = gym.make_vec(env_id, 2, **options), gym.make_vec(env_id, 2, "sync", **options)
    first, second = (envs.reset(seed=3)[0] for envs in both)
    assert_array_equal(first, second)
    assert not np.allclose(*first)
    for _ in range(5):
        ours, theirs = (envs.step(np.tile(ACTION, (2, 1))) for envs in both)
        assert_allclose(ours[0], theirs[0], atol=1e-6)
        assert_allclose(ours[1], theirs[1])


def test_the_penalty_follows_a_strong_model(paper):
    env = gym.make(IDS[0], channel_model=lambda rng: 30 * TRACE)
    env.reset()
    gain = 30 * 900 * np.square(np.abs(TRACE[0])).sum((1, 2)).max() * 10**4.2
    assert env.unwrapped.qos_penalty == pytest.approx(np.log2(1 + gain))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_model": lambda rng: TRACE[0]}, r"gave shape \(4, 30\)"),
        ({"channel_model": lambda rng: TRACE * np.nan}, "NaN"),
        ({"channel_model": lambda rng: []}, "no channel"),
        ({"channel_model": lambda rng: rng.missing}, "AttributeError .* at .*test_own_problem"),
        ({"channel_model": TRACE}, "give a function"),
        ({"channel_model": rayleigh, "speed_mps": 3}, "speed_mps has no effect"),
    ],
)
def test_a_bad_model_is_named(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(IDS[1], **options).reset()


def test_a_model_in_the_wrong_units_gets_a_warning():
    with pytest.warns(InputWarning, match="already divided by the noise"):
        gym.make(IDS[0], channel_model=lambda rng: 1e4 * TRACE).reset()


def test_the_design_is_what_the_hardware_applied(paper):
    env = gym.make(IDS[0], phase_bits=1, unit_modulus=True)
    env.reset(seed=0)
    assert env.unwrapped.design is None
    H = env.unwrapped.channel
    info = env.step(ACTION)[4]
    env.reset()
    assert_allclose(env.unwrapped.design.f, np.sign(ACTION[:60:2]), atol=1e-12)
    assert_allclose(ris_gym.sinr(paper, H, env.unwrapped.design), info["sinr"])
    envs = RisVecEnv(IDS[0], 2, phase_bits=1, unit_modulus=True)
    envs.reset()
    envs.step(np.stack([-ACTION, ACTION]))
    assert_allclose(envs.get_attr("design")[1].W, env.unwrapped.design.W)


@pytest.mark.parametrize("env_id", IDS)
def test_configure_gives_a_new_envs_episodes_from_the_next_reset(env_id):
    changes = {"power_dbm": 0, "phase_bits": 2}
    env, old, new = gym.make(env_id), gym.make(env_id), gym.make(env_id, **changes)
    env.reset(seed=0), old.reset(seed=0)
    env.unwrapped.configure(power_dbm=0)
    env.unwrapped.configure(phase_bits=2)
    assert env.step(ACTION)[1] == old.step(ACTION)[1]
    assert_array_equal(env.reset(seed=1)[0], new.reset(seed=1)[0])
    assert env.step(ACTION)[1] == new.step(ACTION)[1]
    with pytest.raises(InputError, match="cannot change the spaces"):
        env.unwrapped.configure(n_elements=31)


def test_configure_reaches_the_next_episodes_of_a_vec_env():
    options = {"max_episode_steps": 2}
    both = RisVecEnv(IDS[0], 2, **options), make_vec_env(IDS[0], 2, env_kwargs=options)
    for envs in both:
        envs.seed(0), envs.reset(), envs.env_method("configure", qos_penalty=0)
    for slot in range(4):
        ours, theirs = (envs.step(np.tile(ACTION, (2, 1)))[1] for envs in both)
        assert_allclose(ours, theirs, atol=1e-6)
        assert (ours > 0).all() == (slot >= 2)


@pytest.mark.parametrize(
    "assign",
    [
        lambda: gym.make(IDS[0]).set_wrapper_attr("scenario", Scenario(power_dbm=0)),
        lambda: gym.make(IDS[0]).set_wrapper_attr("power_dbm", 0),
        lambda: setattr(gym.make(IDS[1]).unwrapped, "speed_mps", 0),
        lambda: setattr(gym.make_vec(IDS[0], 2), "qos_penalty", 0),
        lambda: gym.make_vec(IDS[0], 2, "sync").set_attr("qos_penalty", 0),
        lambda: RisVecEnv(IDS[0], 2).set_attr("qos_penalty", 0),
    ],
)
def test_an_assignment_that_would_change_nothing_is_refused(assign):
    with pytest.raises(InputError, match="configure"):
        assign()


def test_settings_for_another_env_are_refused():
    with pytest.raises(InputError, match="settings are for TransRISMobile-v0"):
        gym.make(IDS[0], scenario={"env": IDS[1]})
