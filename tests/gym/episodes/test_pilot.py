import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import ris_gym
from ris_agents import RisVecEnv
from ris_gym import Beamspace, InputError, Posterior, RisOnlyAction, Task
from ris_gym.support.seeds import split_rows

ID = "TransRISPilot-v0"
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (7, 87)).astype(np.float32)


def test_an_episode_is_six_probes_and_one_data_slot(paper):
    env = gym.make(ID, pilot_gain_db=60, phase_bits=2, power_dbm=10)
    obs, _ = env.reset(seed=0)
    task, H = env.unwrapped.task, env.unwrapped.channel
    assert not obs.any()
    for step, action in enumerate(ACTIONS[:6], 1):
        obs, reward, terminated, truncated, info = env.step(action)
        F, Y, done = ris_gym.decode_probes(task, obs)
        assert (reward, terminated, truncated, done) == (0, False, False, step)
        assert not (F[step:].any() or Y[step:].any() or any(map(np.any, info.values())))
        assert_allclose(F[step - 1], env.unwrapped.design.f, atol=1e-6)
        assert_allclose(Y[step - 1], H @ F[step - 1] * 1e3, atol=5e-3)
    twin = copy.deepcopy(env)
    _, reward, terminated, truncated, _ = env.step(ACTIONS[6])
    sinr = ris_gym.sinr(task.scenario, H, env.unwrapped.design)
    expected = (
        np.log2(1 + sinr).sum() if sinr.min() >= 0.1 else -np.maximum(0, 1 - 10 * sinr).mean()
    )
    assert (reward, terminated, truncated) == (pytest.approx(expected), True, False)
    assert twin.step(ACTIONS[6])[1] == reward
    with pytest.raises(gym.error.ResetNeeded):
        env.step(ACTIONS[6])


def test_the_noise_has_its_variance_and_each_user_a_uniform_phase():
    envs = gym.make_vec(ID, 500, pilot_gain_db=3, rician_factor=1e6)
    envs.reset(seed=0)
    _, Y, _ = ris_gym.decode_probes(envs.task, envs.step(np.zeros((500, 87)))[0])
    assert np.square(np.abs(Y[:, 0])).mean() == pytest.approx(10**-0.3, rel=0.05)
    drawn = envs.task.episode.sample(None, 500, 0, "test")
    for H in (envs.channel, drawn):
        assert abs(np.exp(1j * np.angle(H[..., 0, 0])).mean()) < 0.08


@pytest.mark.parametrize(
    "view",
    [lambda env: env, RisOnlyAction, Posterior, lambda env: Beamspace(Posterior(env, "designed"))],
)
def test_the_true_channel_reaches_a_policy_only_through_its_probes(view, paper, monkeypatch):
    """Two channels that answer the probes alike give the same in all that a policy can read."""
    H, other = ris_gym.sample_channels(paper, 2, 0)
    seen, probes = [], None
    for channel in (H, other):
        env = view(gym.make(ID))
        if probes is not None:
            channel = H + other - other @ probes.T @ np.linalg.pinv(probes.T)
        obs, info = env.reset(seed=0, options={"channel": channel})
        own, applied = [obs, *info.values(), env.unwrapped.observed_channel], []
        for action in ACTIONS[:, : env.action_space.shape[0]]:
            obs, *_, info = env.step(action)
            applied.append(env.unwrapped.design.f)
            own += [obs, env.unwrapped.observed_channel * 1e3, env.unwrapped.design.p * 1e4]
            own += info.values() if len(applied) < 7 else []
        seen.append((own, info["sinr"]))
        probes = np.array(applied[:6])
    for first, second in zip(seen[0][0], seen[1][0], strict=True):
        assert_allclose(first, second, atol=1e-3)
    assert not np.allclose(seen[0][1], seen[1][1], rtol=0.01)


def test_sb3_sees_a_termination_and_so_does_not_bootstrap():
    both = RisVecEnv(ID, 2, n_pilots=2), DummyVecEnv([lambda: gym.make(ID, n_pilots=2)] * 2)
    for envs in both:
        envs.seed(0), envs.reset()
    for step in range(6):
        ours, theirs = (envs.step(ACTIONS[step : step + 2]) for envs in both)
        assert_allclose(ours[0], theirs[0], atol=1e-5)
        assert_array_equal([ours[2], theirs[2]], step % 3 == 2)
        assert not ours[3][0]["TimeLimit.truncated"]
    model = PPO("MlpPolicy", both[0], n_steps=3, batch_size=6, gamma=1, gae_lambda=1).learn(6)
    returns = model.rollout_buffer.returns.reshape(2, 3)
    assert_allclose(returns, np.tile(model.rollout_buffer.rewards[-1][:, None], 3), atol=1e-5)


def test_the_picture_changes_as_the_belief_narrows():
    env = gym.make(ID, render_mode="rgb_array", n_pilots=2)
    env.reset(seed=0)
    before = env.render()
    env.step(ACTIONS[0])
    assert (env.render() != before).mean() > 0.02


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Beamspace(gym.make(ID)), r"Beamspace\(Posterior"),
        (lambda: Posterior(gym.make("TransRIS-v0")), "shows its channel"),
        (lambda: gym.make(ID, estimation_error=0.1), "drop estimation_error"),
        (lambda: gym.make(ID).unwrapped.configure(n_pilots=7), "cannot change the spaces"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_prior_is_fitted_to_the_training_part_alone(paper):
    model = paper.replace(reference_gain_db=-50, distance_m=(10, 10), rician_factor=7)
    H = ris_gym.sample_channels(model, 200, 0, split="train")
    pilots = gym.make(ID, channels=H).unwrapped.task.pilots
    assert pilots.prior_gain_db == pytest.approx((-72, -72), abs=0.9)  # -50 - 22 log10(10)
    assert pilots.prior_rician_factor == pytest.approx(7, abs=0.5)
    _, validation, test = split_rows(200)
    H[[*validation, *test]] = 1e-3
    assert Task.build(paper, env=ID).with_channels(H).pilots == pilots
    drawing = Task.build(
        env=ID, channel_model=lambda rng: H[split_rows(200)[0]][rng.integers(160, size=1)]
    )
    assert drawing.pilots.prior_gain_db == pytest.approx(pilots.prior_gain_db, abs=0.3)


@pytest.mark.parametrize("sizes", [(30, 3, 4), (6, 2, 2)])
def test_scattering_alone_is_not_taken_for_a_line_of_sight(sizes):
    H = ris_gym.sample_channels(ris_gym.Scenario(*sizes, rician_factor=0), 200, 0, split="train")
    assert Task.build(env=ID, channels=H).pilots.prior_rician_factor < 0.3


def test_what_the_user_sets_of_the_prior_stays_and_a_wrong_level_warns(paper):
    H = ris_gym.sample_channels(paper, 20, 0, split="train") / 10
    task = Task.build(env=ID, channels=H, rician_factor=3)
    assert task.pilots.prior_rician_factor == "scenario" and task.pilots.prior_gain_db[1] < -75
    assert Task.build(task.options(), channels=H[:5]) == task
    for options in ({"distance_m": (20, 50)}, {"prior_gain_db": (-60, -50)}):
        with pytest.warns(ris_gym.InputWarning, match="have about -8.; set prior_gain_db"):
            Task.build(env=ID, channels=H, **options)
