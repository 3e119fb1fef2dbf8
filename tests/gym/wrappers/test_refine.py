import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import ris_agents
import ris_gym
from ris_baselines import Compute, evaluate
from ris_baselines.solvers.multifeed import wmmse
from ris_gym import Cascade, InputError, Refine

ID = "TransRISMultiFeed-v0"
SMALL = {"n_elements": 9, "n_users": 2, "n_feeds": 2, "power_dbm": 38}


def episode(env, rng, seed=0):
    """Return the rewards and the infos of an episode of random actions."""
    env.reset(seed=seed)
    results = [env.step(rng.uniform(-0.5, 0.5, env.action_space.shape)) for _ in range(4)]
    assert [each[2] for each in results] == [False, False, False, True]
    return [each[1] for each in results], [each[4] for each in results]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_both_checkers_pass_and_the_spec_makes_it_again():
    env = Refine(gym.make(ID), steps=3)
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert_allclose(again.reset(seed=1)[0], env.reset(seed=1)[0])


@pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_users": 1, "n_feeds": 1, "n_antennas": 1, "n_elements": 1},
        {"n_users": 5, "n_feeds": 2, "sinr_threshold": 0.01, "objective": "max_min"},
        {"feed": "rayleigh", "direct_gain_db": 5, "rate_weights": [1, 2, 0, 4]},
        {"geometry": {}, "noise_dbm": [-85, -80, -90, -85], "objective": "energy_efficiency"},
        {"phase_bits": 2, "min_amplitude": 0.3, "objective": "least_power"},
        {"objective": lambda rates, power_w: np.log(rates / 0.9).sum(-1).clip(0)},
    ],
)
def test_the_design_earns_in_the_env_the_rates_that_the_view_showed(options):
    played, shown = (Refine(gym.make(ID, **options), steps) for steps in (4, 5))
    shown.reset(seed=0)
    rng = np.random.default_rng(0)
    info = [shown.step(rng.uniform(-0.5, 0.5, shown.action_space.shape)) for _ in range(4)][-1][-1]
    earned = episode(played, np.random.default_rng(0))[1][-1]
    assert_allclose(earned["rates"], info["rates"], rtol=1e-4, atol=1e-5)
    assert earned["score"] == pytest.approx(info["score"], rel=1e-4, abs=1e-5)
    assert shown.unwrapped.design is None is not played.unwrapped.design


def test_the_rewards_are_the_changes_of_the_score(rng):
    rewards, infos = episode(Refine(gym.make(ID, sinr_threshold=0), 4), rng)
    assert_allclose(rewards[1:], np.diff([info["score"] for info in infos]), atol=1e-9)


def test_it_knows_only_the_channel_that_is_shown(rng):
    noisy = Refine(gym.make(ID, estimation_error=0.5), 4)
    first, _ = noisy.reset(seed=0)
    told = Refine(gym.make(ID), 4)
    assert_allclose(told.reset(options={"channel": noisy.unwrapped.observed_channel})[0], first)
    assert not np.allclose(told.reset(options={"channel": noisy.unwrapped.channel})[0], first)


def test_one_user_and_one_feed_reach_the_coherent_sum_with_the_direct_path(normal):
    cascade = Cascade(normal(1, 1, 1, 6), normal(6, 1), 3 * normal(1, 1, 1, 1))
    env = Refine(gym.make(ID, channels=cascade, power_dbm=0, noise_dbm=0), 60)
    env.reset(seed=0)
    info = [env.step(np.zeros(3))[-1] for _ in range(60)][-1]
    best = np.abs(cascade.H.ravel() * cascade.T.ravel()).sum() + np.abs(cascade.D).sum()
    assert info["score"] == pytest.approx(np.log2(1 + best**2), rel=1e-3)


def test_its_sizes_do_not_depend_on_the_elements_the_antennas_or_the_feeds():
    one, other = Refine(gym.make(ID)), Refine(gym.make(ID, n_elements=16, n_antennas=5, n_feeds=9))
    assert one.observation_space.shape == other.observation_space.shape == (32,)
    assert one.action_space.shape == other.action_space.shape == (21,)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_vector_env_gives_what_single_envs_give(mode, rng):
    singles = [lambda: Refine(gym.make(ID, **SMALL), 2)] * 3
    expected = gym.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    envs = Refine(gym.make_vec(ID, 3, autoreset_mode=mode, **SMALL), 2)
    assert_allclose(envs.reset(seed=0)[0], expected.reset(seed=0)[0], atol=1e-4)
    for actions in rng.uniform(-1, 1, (7, 3, 7)):
        (*ours, info), (*theirs, wanted) = envs.step(actions), expected.step(actions)
        for own, other in zip(ours, theirs, strict=True):
            assert_allclose(own, other, atol=1e-3)
        info, wanted = (each.get("final_info", each) for each in (info, wanted))
        assert_allclose(info.get("rates", 0), wanted.get("rates", 0), atol=1e-3)


def test_a_ris_vec_env_gives_what_sb3s_own_gives(rng):
    expected = make_vec_env(lambda: Refine(gym.make(ID, **SMALL), 2), 3, seed=0)
    envs = Refine(ris_agents.RisVecEnv(ID, 3, **SMALL), 2)
    envs.seed(0)
    assert_allclose(envs.reset(), expected.reset(), atol=1e-4)
    for actions in rng.uniform(-1, 1, (5, 3, 7)):
        for own, other in zip(envs.step(actions)[:3], expected.step(actions)[:3], strict=True):
            assert_allclose(own, other, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Refine(gym.make("TransRIS-v0")), r"Beamspace\(env\)"),
        (lambda: Refine(gym.make("TransRISPilot-v0")), "Posterior"),
        (lambda: Refine(gym.make(ID, access="rsma")), "own action"),
        (lambda: Refine(ris_gym.RisOnlyAction(gym.make(ID))), "inside the other wrappers"),
        (lambda: Refine(gym.make(ID), steps=0), "steps"),
        (lambda: ris_gym.Beamspace(gym.make(ID)), "Refine"),
    ],
)
def test_where_a_view_does_not_apply_it_says_what_does(make, named):
    with pytest.raises(InputError, match=named):
        make()


def test_a_bad_action_or_a_partial_reset_changes_nothing():
    envs, twin = (Refine(gym.make_vec(ID, 2, **SMALL)) for _ in range(2))
    for each in (envs, twin):
        each.reset(seed=0)
        each.step(np.ones((2, 7)))
    for actions in (np.full((2, 7), np.nan), np.zeros(7), np.zeros((2, 8))):
        with pytest.raises(InputError):
            envs.step(actions)
    with pytest.raises(InputError, match="reset them all"):
        envs.reset(options={"reset_mask": np.array([True, False])})
    assert_allclose(envs.step(np.ones((2, 7)))[0], twin.step(np.ones((2, 7)))[0])


@pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")
@pytest.mark.parametrize("way", ["live", "loaded", "normalised"])
def test_evaluate_scores_what_stepping_by_hand_gives(way, tmp_path, monkeypatch):
    monkeypatch.setattr(wmmse, "MAX_ROUNDS", 5)
    envs = Refine(ris_agents.RisVecEnv(ID, 2, **SMALL), 3)
    envs = VecNormalize(envs) if way == "normalised" else envs
    model = PPO("MlpPolicy", envs, n_steps=6, batch_size=12, n_epochs=1, learning_rate=0.1, seed=0)
    model.learn(12).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model") if way == "loaded" else model
    env, by_hand = Refine(gym.make(ID, **SMALL), 3), []
    task = env.unwrapped.task
    for row in range(len(channels := ris_gym.sample_channels(task, 3, 0))):
        obs, _ = env.reset(options={"channel": channels[row]})
        for _ in range(3):
            obs = envs.normalize_obs(obs) if way == "normalised" else obs
            obs, *_, info = env.step(model.predict(obs, deterministic=True)[0])
        by_hand.append(info["score"])
    score = evaluate({"mine": model}, task, count=3, compute=Compute(workers=1)).scores["mine"]
    assert_allclose(score.score, by_hand, rtol=1e-4)
    assert "Refine" in score.wrappers and max(by_hand) > 0
    assert way == "loaded" or not score.cautions
