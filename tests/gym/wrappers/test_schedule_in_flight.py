"""The Schedule view with a flight."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from ris_gym import Flight, Schedule

UAV = "TransRISUAV-v0"
SMALL = {"n_elements": 4, "n_users": 3, "n_feeds": 2}


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("options", [{}, {"objective": "energy_efficiency"}, {"dynamics": {}}])
def test_both_checkers_pass(options):
    check_env(Schedule(gym.make(UAV, **SMALL, **options)), skip_render_check=True)
    sb3_check_env(Schedule(gym.make(UAV, **SMALL, **options)))


@pytest.mark.parametrize("seed", range(4))
def test_the_first_axis_leads_to_the_nearest_user_and_a_shown_offset_to_its_own(seed):
    env = Schedule(gym.make(UAV, flight=Flight(speed_mps=1), **SMALL))
    for place in range(3):
        obs, info = env.reset(seed=seed)
        offsets = env.unwrapped.users_m[info["order"], :2] - info["position_m"]
        distances = np.linalg.norm(offsets, axis=1)
        assert (np.diff(distances) > 0).all()
        shown = obs[:27].reshape(3, 9)[place, -2:]
        assert np.linalg.norm(shown) == pytest.approx(np.arcsinh(distances[place] / 50), rel=1e-4)
        heading = shown / np.linalg.norm(shown) if place else np.array([1, 0])
        moved = env.step(np.r_[0, 0, 0, heading / 4])[4]["position_m"] - info["position_m"]
        assert_allclose(moved, offsets[place] / distances[place] / 2, atol=1e-4)


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
@pytest.mark.parametrize("weights", [None, (1, 0, 2)])
def test_the_soft_reward_moves_early_and_adds_up_to_the_score(mode, weights, rng):
    options = SMALL | {"flight": Flight(n_slots=5), "rate_weights": weights}
    env, envs = (
        Schedule(gym.make(UAV, **options)),
        gym.make_vec(UAV, 2, autoreset_mode=mode, **options),
    )
    envs, actions = Schedule(envs), rng.uniform(-1, 1, (5, 5))
    env.reset(seed=1)
    envs.reset(seed=0)
    steps = [env.step(action) for action in actions]
    rewards = [step[1] for step in steps]
    assert sum(rewards) == pytest.approx(5 * steps[-1][4]["score"], abs=1e-9)
    assert rewards[0] > steps[0][4]["score"] + 0.01
    assert_allclose([envs.step(np.stack([x, x]))[1][1] for x in actions], rewards, atol=1e-4)
