import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import ris_gym
from ris_agents import RisVecEnv
from ris_baselines import Compute, Entry, evaluate
from ris_gym import Beamspace, DiscretePhases, InputError

HARDWARE = {"phase_bits": 2, "min_amplitude": 0.3, "estimation_error": 0.1}
VIEWS = [
    Beamspace,
    lambda env: Beamspace(env, "optimal"),
    lambda env: Beamspace(env, "optimal", 5),
    DiscretePhases,
]
ACTION = np.cos(np.arange(9.0))


def first_step(env, H, action):
    obs, _ = env.reset(seed=0, options={"channel": H})
    return obs, env.step(action)[4]


def test_the_view_is_the_formula(paper):
    H = ris_gym.sample_channels(paper, 1, 0)[0]
    _, s, Vh = np.linalg.svd(H * 10**2.1)
    order = np.argsort(-s[:, 0])
    v = Vh[order, 0].conj()
    v = v * np.exp(-1j * np.angle(v @ v[0].conj()))[:, None]
    f = np.exp(1j * np.angle(np.exp(ACTION[:3] + 1j * np.pi * ACTION[3:6]) @ v))
    best, p = ris_gym.complete_design(paper, H, f), np.empty(3)
    p[order] = paper.power_w * np.exp(2 * ACTION[6:]) / np.exp(2 * ACTION[6:]).sum()

    obs, info = first_step(Beamspace(gym.make("TransRIS-v0")), H, ACTION)
    overlaps = 3 * v.conj() @ v.T
    expected = [*overlaps[0, 1:].real, overlaps[1, 2].real, overlaps[1, 2].imag]
    assert_allclose(obs, [*(np.log(30 * s[order, 0] ** 2) - 2), *expected], atol=1e-5)
    assert_allclose(info["sinr"], ris_gym.sinr(paper, H, ris_gym.Design(f, p, best.W)), rtol=1e-4)
    _, info = first_step(Beamspace(gym.make("TransRIS-v0"), "optimal"), H, ACTION[:6])
    assert_allclose(info["sinr"], ris_gym.sinr(paper, H, best), rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"phase_bits": 1, "min_amplitude": 0.3}])
@pytest.mark.parametrize("powers", ["learned", "optimal"])
def test_reordering_the_users_or_turning_their_phases_changes_nothing(powers, options, paper, rng):
    env = Beamspace(gym.make("TransRIS-v0", **options), powers)
    action = ACTION[: env.action_space.shape[0]]
    for H in ris_gym.sample_channels(paper, 5, 0):
        order = rng.permutation(3)
        obs, info = first_step(env, H, action)
        again, other = first_step(env, H[order] * np.exp(7j * rng.random((3, 1, 1))), action)
        assert_allclose(again, obs, atol=1e-5)
        assert_allclose(other["sinr"], info["sinr"][order], rtol=1e-4)


def test_the_view_knows_only_the_observed_channel():
    noisy, exact = (
        Beamspace(gym.make("TransRIS-v0", estimation_error=e), "optimal") for e in (1, 0)
    )
    obs, _ = noisy.reset(seed=0)
    shown, _ = first_step(exact, noisy.unwrapped.observed_channel, ACTION[:6])
    noisy.step(ACTION[:6])
    assert_allclose(obs, shown, atol=1e-6)
    assert_allclose(noisy.unwrapped.design.p, exact.unwrapped.design.p)


def test_a_discrete_level_is_its_phase():
    env, levels = DiscretePhases(gym.make("TransRIS-v0", phase_bits=2)), np.arange(30) % 4
    env.reset(seed=0)
    H, info = env.unwrapped.channel, env.step(levels)[4]
    best = ris_gym.complete_design(env.unwrapped.scenario, H, 1j**levels)
    assert_allclose(info["sinr"], ris_gym.sinr(env.unwrapped.scenario, H, best), rtol=1e-4)
    with pytest.raises(InputError, match="from 0 to 3"):
        env.step(levels + 1)


@pytest.mark.parametrize("env_id", ["TransRIS-v0", "TransRISMobile-v0"])
@pytest.mark.parametrize("view", VIEWS)
def test_single_vector_and_sb3_forms_agree(view, env_id):
    options = HARDWARE | {"max_episode_steps": 2}
    sync = gym.vector.SyncVectorEnv(
        [lambda: view(gym.make(env_id, **options))] * 2, autoreset_mode="SameStep"
    )
    native = view(gym.make_vec(env_id, 2, autoreset_mode="SameStep", **options))
    sb3 = view(RisVecEnv(env_id, 2, **options))
    sb3.seed(0), sync.action_space.seed(0)
    expected, _ = sync.reset(seed=0)
    assert_allclose([native.reset(seed=0)[0], sb3.reset()], [expected] * 2, atol=1e-4)
    for _ in range(4):
        actions = sync.action_space.sample()
        theirs, *ours = (envs.step(actions) for envs in (sync, native, sb3))
        for part in (0, 1):
            assert_allclose([each[part] for each in ours], [theirs[part]] * 2, atol=1e-4)
    finals = ours[0][4]["final_obs"][1], ours[1][3][1]["terminal_observation"]
    assert_allclose(finals, [theirs[4]["final_obs"][1]] * 2, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("options", [{}, {"n_users": 1, "n_antennas": 1, "n_elements": 1}])
@pytest.mark.parametrize("view", VIEWS)
def test_a_view_passes_both_checkers_and_survives_a_spec_and_a_copy(view, options):
    env = view(gym.make("TransRIS-v0", phase_bits=1, **options))
    check_env(env, skip_render_check=True)
    sb3_check_env(env)
    for again in (gym.make(EnvSpec.from_json(env.spec.to_json())), copy.deepcopy(env)):
        assert again.action_space == env.action_space


@pytest.mark.parametrize("view", VIEWS)
def test_evaluate_recognises_a_saved_models_view(view, small, tmp_path):
    env = view(gym.make("TransRIS-v0", 3, scenario=small, phase_bits=2))
    algorithm = DQN if isinstance(env.action_space, gym.spaces.Discrete) else PPO
    algorithm("MlpPolicy", env, seed=0).save(tmp_path / "model")
    model = algorithm.load(tmp_path / "model")
    policies = {"model": model, "function": lambda obs: model.predict(obs, deterministic=True)[0]}
    result = evaluate(policies | {"told": Entry(model, view)}, env, count=1, compute=Compute(1))
    obs, rewards = env.reset(seed=result.about["first_episode_seed"])[0], []
    for _ in range(3):
        obs, reward, *_ = env.step(policies["function"](obs))
        rewards.append(reward)
    assert_allclose([result[name]["reward"] for name in (*policies, "told")], np.mean(rewards))
    assert "W" in result["model"]["closed_form"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda env: Beamspace(env, "best"), "'learned' or 'optimal'"),
        (DiscretePhases, "give the env phase_bits"),
        (lambda env: Beamspace(ris_gym.RisOnlyAction(env)), "own spaces"),
        (lambda env: Beamspace(gym.wrappers.NormalizeObservation(env)), "outside it"),
    ],
)
def test_a_view_that_cannot_work_says_why(make, message):
    with pytest.raises(InputError, match=message):
        make(gym.make("TransRIS-v0"))
