"""`step_reward` is the env's reward, with a gradient."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ris_agents.functional import step_reward
from ris_gym import InputError, Task

pytestmark = pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")


def fair(rates, power_w):
    return np.sqrt(rates).sum(-1) / (1 + power_w)


COMMON = {
    "n_users": st.just(2),
    "n_antennas": st.integers(1, 2),
    "n_elements": st.just(4),
    "power_dbm": st.sampled_from([10, 45]),
    "sinr_threshold": st.sampled_from([0.05, 0]),
    "phase_bits": st.sampled_from([None, 2]),
    "unit_modulus": st.booleans(),
    "min_amplitude": st.sampled_from([1, 0.3]),
    "objective": st.sampled_from(["sum_rate", "max_min", "energy_efficiency", "least_power", fair]),
    "access": st.sampled_from(["linear", "noma"]),
}
OWN = {
    "TransRIS-v0": {"qos_penalty": st.sampled_from([None, 3])},
    "TransRISMobile-v0": {"estimation_error": st.just(0), "delay_slots": st.just(0)},
    "TransRISMultiFeed-v0": {
        "n_feeds": st.integers(1, 3),
        "feed": st.sampled_from(["horn", "rayleigh"]),
        "direct_gain_db": st.sampled_from([None, 0]),
        "rate_weights": st.sampled_from([None, (2, 0.5)]),
        "access": st.sampled_from(["linear", "noma", "rsma"]),
    },
}


@pytest.mark.parametrize("env_id", OWN)
@settings(max_examples=25)
@given(st.data(), st.integers(0, 999))
def test_it_is_the_envs_reward_for_any_action(env_id, data, seed):
    options = data.draw(st.fixed_dictionaries(COMMON | OWN[env_id]))
    if options.get("qos_penalty"):
        options |= {"objective": "sum_rate", "access": "linear"}
    options["sinr_threshold"] += 1e-3 * (options["objective"] == "least_power")
    envs = gym.make_vec(env_id, 7, **options)
    obs, rng = envs.reset(seed=seed)[0], np.random.default_rng(seed)
    for _ in range(2):
        actions = rng.uniform(-1, 1, envs.action_space.shape).astype(np.float32)
        actions[:4] *= np.array([0, 1e-30, 1e30, 3], np.float32)[:, None]
        actions[4, -2 * envs.scenario.n_antennas :] = 0  # One combiner.
        actions[5, :8] = 0  # The surface.
        tensor = torch.tensor(actions, requires_grad=True)
        reward = step_reward(envs.task, torch.from_numpy(obs), tensor)
        obs, expected = envs.step(actions)[:2]
        assert_allclose(reward.detach(), expected, rtol=1e-4, atol=1e-5)
        assert torch.autograd.grad(reward.sum(), tensor)[0][[0, 2, 3, 4, 5, 6]].isfinite().all()


@pytest.mark.parametrize("env_id", ["TransRIS-v0", "TransRISMultiFeed-v0"])
def test_a_user_just_under_the_threshold_meets_the_qos_here_too(env_id):
    lax = gym.make(env_id, sinr_threshold=0)
    obs = lax.reset(seed=0)[0]
    action = np.random.default_rng(0).uniform(0, 1, lax.action_space.shape)
    env = gym.make(env_id, sinr_threshold=lax.step(action)[4]["sinr"].min() * (1 + 5e-5))
    task, _ = env.unwrapped.task, env.reset(seed=0)
    _, reward, _, _, info = env.step(action)
    assert info["qos_met"] and info["sinr"].min() < task.scenario.sinr_threshold
    assert step_reward(task, obs, torch.tensor(action)).item() == pytest.approx(reward, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"env": "TransRISMultiFeed-v0", "direct_gain_db": 0},
        {"objective": fair, "access": "noma", "sinr_threshold": 0},
        {"env": "TransRISMultiFeed-v0", "objective": fair, "access": "rsma", "sinr_threshold": 0},
    ],
)
def test_the_gradient_matches_finite_differences(options, rng):
    task = Task.build(n_elements=4, n_users=2, power_dbm=30, min_amplitude=0.4, **options)
    obs = torch.from_numpy(gym.make(task.env_id, scenario=task).reset(seed=0)[0])
    action = torch.tensor(rng.uniform(-1, 1, task.action_size), requires_grad=True)
    assert torch.autograd.gradcheck(lambda each: step_reward(task, obs, each), action)


@pytest.mark.parametrize("env_id", ["TransRISMobile-v0", "TransRISPilot-v0"])
def test_an_observation_that_hides_the_channel_is_refused(env_id):
    task = Task.build(env=env_id)
    with pytest.raises(InputError, match="does not show the channel"):
        step_reward(task, torch.zeros(task.observation_size), torch.zeros(task.action_size))
