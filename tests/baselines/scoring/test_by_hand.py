"""A policy's score is what it earns when its author steps the env by hand, or it is refused."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from numpy.testing import assert_allclose
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, TD3
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import ris_agents
import ris_gym
from ris_baselines import Compute, Entry, Expert, evaluate
from ris_gym import InputError, InputWarning, RisOnlyAction, Scenario

SMALL = Scenario(n_elements=6, n_users=2, n_antennas=2, power_dbm=5)
BRIEF = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}
COUNT, SLOTS = 3, 5
pytestmark = pytest.mark.filterwarnings("error::ris_gym.InputWarning")


def make(**options):
    return gym.make("TransRIS-v0", SLOTS, scenario=SMALL, **options)


def in_vec(env):
    return DummyVecEnv([lambda: env])


def scored(policy, episodes=False, setting=None):
    options = {"count": COUNT, "schemes": False, "compute": Compute(1), "episodes": episodes}
    return evaluate({"mine": policy}, setting or make(), **options)


def by_hand(model, venv, result):
    """Return each sample's mean reward, from the loop in SB3's own documentation."""
    H, rewards = ris_gym.sample_channels(SMALL, COUNT, 0), []
    for index in range(COUNT):
        if result.unit == "episode":
            venv.seed(result.about["first_episode_seed"] + index)
        else:
            venv.set_options({"channel": H[index]})
        obs, state, start, own = venv.reset(), None, np.ones(1, bool), []
        for _ in range(SLOTS if result.unit == "episode" else 1):
            action, state = model.predict(obs, state, start, deterministic=True)
            obs, _, start, (info,) = venv.step(action)
            own.append(info["sum_rate"] - info["penalty"])
        rewards.append(np.mean(own))
    return rewards


class Codebook(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.beams = np.random.default_rng(0).uniform(-1, 1, (4, *env.action_space.shape))
        self.action_space = gym.spaces.Discrete(4)

    def action(self, action):
        return self.beams[action]


class Efficiency(gym.Wrapper):
    def step(self, action):
        obs, _, terminated, truncated, info = self.env.step(action)
        return (
            obs,
            info["sum_rate"] / (1 + self.unwrapped.design.p.sum()),
            terminated,
            truncated,
            info,
        )


class VecBonus(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        obs, rewards, dones, infos = self.venv.step_wait()
        return obs, rewards + 100, dones, infos


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def halved(env):
    return wrappers.TransformObservation(env, lambda obs: obs / 2, env.observation_space)


def trained(algorithm, venv):
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    off_policy = {"buffer_size": 64, "learning_starts": 60, "seed": 0}
    model = algorithm(policy, venv, **off_policy if algorithm in (DQN, TD3) else BRIEF).learn(64)
    with torch.no_grad():  # A fresh policy's actions are too small to show what it was given.
        for weight in model.policy.parameters():
            weight *= 3
    return model


@pytest.mark.parametrize("episodes", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        (RecurrentPPO, in_vec),
        (TD3, lambda env: VecNormalize(in_vec(RisOnlyAction(env)))),
        (PPO, lambda env: VecFrameStack(VecNormalize(VecMonitor(in_vec(env))), 3)),
        (PPO, lambda env: VecBonus(in_vec(Efficiency(env)))),
    ],
    ids=["recurrent", "normalised", "stacked", "own reward"],
)
def test_a_model_is_scored_in_its_own_envs_wrappers(algorithm, wrap, episodes):
    model = trained(algorithm, wrap(make()))
    normaliser = model.get_vec_normalize_env()
    before = normaliser and normaliser.obs_rms.count
    result = scored(model, episodes)
    if normaliser:
        assert (normaliser.obs_rms.count, normaliser.training) == (before, True)
        normaliser.training = False
    assert_allclose(result.scores["mine"].reward, by_hand(model, model.env, result), rtol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [(PPO, rescaled), (PPO, halved), (DQN, lambda env: Codebook(RisOnlyAction(env)))],
    ids=["rescaled", "transformed", "discrete"],
)
def test_any_other_wrapper_is_refused_until_an_entry_gives_it(algorithm, wrap):
    model = trained(algorithm, in_vec(wrap(make())))
    with pytest.raises(InputError, match=r"mine: .*Entry\(model, wrap="):
        scored(model)
    result = scored(Entry(model, wrap=wrap), episodes=True)
    assert_allclose(result.scores["mine"].reward, by_hand(model, model.env, result), rtol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: in_vec(rescaled(env)),
        lambda env: in_vec(wrappers.NormalizeObservation(env)),
        lambda env: VecNormalize(in_vec(env)),
        lambda env: VecFrameStack(in_vec(env), 2),
    ],
)
def test_a_loaded_model_that_has_lost_its_wrappers_is_refused(wrap, tmp_path):
    trained(PPO, wrap(make())).save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"Entry\(model, wrap="):
        scored(PPO.load(tmp_path / "model.zip"))


def test_a_loaded_off_policy_model_warns_only_if_it_was_normalised(tmp_path):
    for name, wrap in (("plain", VecMonitor), ("normalised", VecNormalize)):
        venv = wrap(in_vec(gym.make("TransRIS-v0", 3)))
        TD3("MlpPolicy", venv, buffer_size=1, learning_starts=99, seed=0).learn(98).save(
            tmp_path / name
        )
    evaluate({"plain": TD3.load(tmp_path / "plain")}, count=1, episodes=True)
    with pytest.warns(InputWarning, match="seems to have been trained under VecNormalize"):
        evaluate({"mine": TD3.load(tmp_path / "normalised")}, count=1, episodes=True)


def test_a_bare_module_is_scored_in_eval_mode_and_left_as_it_was():
    layers = torch.nn.Linear(48, 22), torch.nn.BatchNorm1d(22), torch.nn.Dropout(), torch.nn.Tanh()
    module, H = torch.nn.Sequential(*layers), ris_gym.sample_channels(SMALL, COUNT, 0)
    sum_rate = scored(module).scores["mine"].sum_rate
    assert module.training
    action = module.eval()(torch.as_tensor(ris_gym.encode_observation(SMALL, H))).detach()
    assert_allclose(
        sum_rate, ris_gym.sum_rate(SMALL, H, ris_gym.decode_action(SMALL, action)), 1e-5
    )


@pytest.mark.parametrize("batched", [False, True])
def test_memory_never_leaks_between_channels(batched):
    class Counting:
        def reset(self):
            self.slot = 0

        def predict(self, state):
            self.slot += 1
            return np.broadcast_to(np.cos(self.slot * np.arange(12)), (*state.shape[:-1], 12))

    Counting.batched = batched
    first_slot = scored(lambda obs: np.cos(np.arange(12))).values("mine")
    assert_allclose(scored(Counting()).values("mine"), first_slot)


def test_noise_reaches_the_closed_forms_or_is_refused():
    def noisy(env):
        def add(obs):
            return obs + env.np_random.standard_normal(48).astype(np.float32)

        return wrappers.TransformObservation(env, add, env.observation_space)

    def beam(obs):
        return Expert(SMALL, "fast").predict(obs)[0][:12]

    assert scored(Entry(beam, RisOnlyAction), True)["mine"]["qos_share"] == 1
    with pytest.warns(InputWarning, match="as the policy sees it"):
        inside = scored(Entry(beam, lambda env: RisOnlyAction(noisy(env))), True)
    assert inside["mine"]["qos_share"] < 0.8
    with pytest.raises(InputError, match="put the noise inside"):
        scored(Entry(beam, lambda env: noisy(RisOnlyAction(env))))
    scored(Entry(beam, lambda env: wrappers.NormalizeObservation(RisOnlyAction(env))))


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: make(), "make none of its own"),
        (lambda env: None, "must return the env"),
        (lambda env: wrappers.TimeLimit(env, 2), "after 2 of 5 slots"),
        (lambda env: env.unwrapped.configure(power_dbm=20) or env, "changes the task"),
    ],
)
def test_a_wrap_that_would_change_the_contest_is_refused(wrap, message):
    with pytest.raises(InputError, match=message):
        scored(Entry(lambda obs: np.ones(22), wrap), episodes=True)


def test_the_wrappers_of_an_env_given_as_the_scenario_are_not_dropped_in_silence():
    scored(lambda obs: np.ones(12), setting=RisOnlyAction(Efficiency(make())))
    for env in (halved(make()), VecNormalize(in_vec(make()))):
        with pytest.raises(InputError, match="only its task is scored"):
            scored(lambda obs: np.ones(22), setting=env)


def test_an_agent_follows_the_scenario_and_a_model_for_another_gets_a_warning(tmp_path):
    strict = SMALL.replace(sinr_threshold=0.2)
    with pytest.warns(InputWarning, match="mine was made for n_elements = 30, not 6"):
        followed = scored(ris_agents.load("default"), setting=strict)
    told = scored(ris_agents.load("default", strict), setting=strict)
    assert followed["mine"]["served_rate"] == told["mine"]["served_rate"] > 1
    assert "mine was trained with n_elements = 30" in told.save(tmp_path).read_text()

    PPO(ris_agents.StructuredPPOPolicy, make(), **BRIEF).save(tmp_path / "model")
    with pytest.warns(InputWarning, match="keeps its own"):
        model = PPO.load(tmp_path / "model", env=make(sinr_threshold=0.2))
    with pytest.warns(InputWarning, match="sinr_threshold = 0.1, not 0.2"):
        scored(model, setting=strict)


def test_a_model_that_trained_on_test_channels_is_marked_in_the_report(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        env = make(channels=ris_gym.sample_channels(SMALL, 2, 0))
    PPO("MlpPolicy", env, **BRIEF).save(tmp_path / "model")
    with pytest.warns(InputWarning, match="overlap the test set, in 2 of 3"):
        result = scored(PPO.load(tmp_path / "model"))
    assert "overlap the test set" in result.save(tmp_path / "report").read_text()


def test_a_run_is_scored_on_its_files_test_part_in_python_too(tmp_path):
    H = ris_gym.sample_channels(SMALL, 20, 0, split="train")
    np.save(tmp_path / "H.npy", H)
    settings = SMALL.to_dict() | {
        "steps": 0,
        "validation_count": 1,
        "channels": str(tmp_path / "H.npy"),
    }
    run = ris_agents.train("demo", tmp_path / "run", compute=Compute(1), **settings)
    for _ in ("with its marks", "and as a released run, without"):
        with pytest.warns(InputWarning, match="trained on 18 of the 20"):
            result = evaluate(
                {"a": ris_agents.load(run)}, SMALL, H, schemes=False, compute=Compute(1)
            )
        assert_allclose(result.task.channels, np.load(run / "test_channels.npy"))
        (run / "seen_marks.npy").unlink(missing_ok=True)
