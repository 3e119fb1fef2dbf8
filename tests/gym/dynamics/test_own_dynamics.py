"""A user's dynamics and the long-term score, on every kind of env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_allclose

import ris_gym
from ris_gym import InputError, Task, Traffic

FEEDS = "TransRISMultiFeed-v0"
SMALL = {"n_users": 2, "n_elements": 8}


class Ages(ris_gym.Dynamics):
    needed = 0.05

    def reset(self, task, rng):
        self.age = rng.integers(1, 4, task.scenario.n_users).astype(float)

    def observe(self):
        return np.log(self.age)

    def step(self, rates, power_w, rng):
        self.age = np.where(rates >= self.needed, 1, self.age + 1)
        return -self.age.mean() - rng.random()

    def weights(self):
        return self.age


@pytest.mark.parametrize("dynamics", ["long_term", Traffic(0.5), Ages, Ages()])
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("TransRIS-v0", {"phase_bits": 2}),
        ("TransRISMobile-v0", {}),
        (FEEDS, {"direct_gain_db": 0, "estimation_error": 0.1}),
        ("ReflectingRIS-v0", {"speed_mps": 1, "delay_slots": 1}),
    ],
)
def test_a_batch_a_copy_and_a_spec_agree_with_the_single_env(env_id, options, dynamics):
    options = SMALL | options | {"dynamics": dynamics}
    env, envs = gym.make(env_id, **options), gym.make_vec(env_id, 2, **options)
    task = env.unwrapped.task
    assert Task.build(task.options()) == task
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=1), again.reset(seed=1), envs.reset(seed=0)
    action = np.linspace(-1, 1, task.action_size) ** 2
    for _ in range(3):
        twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
        steps = [each.step(action) for each in (env, again, *twins)]
        obs, rewards, *_, info = envs.step(np.stack([action] * 2))
        for step in steps:
            assert_allclose(step[0], obs[1], rtol=1e-5, atol=1e-6)
            assert (step[1], step[4]["score"]) == pytest.approx((rewards[1], info["score"][1]))


def test_the_features_follow_the_channel_and_the_score_is_the_mean_reward():
    plain, env = (gym.make(FEEDS, sinr_threshold=0, dynamics=x, **SMALL) for x in (None, Ages))
    channel, _ = plain.reset(seed=0)
    obs, _ = env.reset(seed=0)
    shown, features, weights = np.split(obs, [len(channel), len(channel) + 2])
    assert np.array_equal(shown, channel)
    assert_allclose(weights, np.exp(features - features.max()), rtol=1e-6)
    steps = [env.step(np.zeros(env.action_space.shape)) for _ in range(3)]
    assert steps[-1][4]["score"] == pytest.approx(np.mean([step[1] for step in steps]))
    assert_allclose(np.exp(steps[-1][0][-4:-2]), np.exp(features) + 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("objective", "by_hand"),
    [
        ("max_min", lambda rates, power_w: rates.min()),
        ("energy_efficiency", lambda rates, power_w: rates.sum() / (power_w + 0.1)),
        (lambda rates, power_w: np.log(rates).sum(-1), lambda rates, power_w: np.log(rates).sum()),
    ],
)
def test_a_long_term_return_is_the_objective_of_the_means_times_the_slots(objective, by_hand, rng):
    env = gym.make(FEEDS, dynamics="long_term", objective=objective, rate_weights=[1, 3], **SMALL)
    env.reset(seed=0)
    rewards, rates, powers_w = [], [], []
    for _ in range(5):
        _, reward, *_, info = env.step(rng.uniform(-0.3, 0.3, env.action_space.shape))
        rewards.append(reward), rates.append(info["rates"])
        powers_w.append(np.sum(np.abs(env.unwrapped.design.V) ** 2))
    expected = by_hand(np.mean(rates, 0) * [1, 3], np.mean(powers_w))
    assert (info["score"], sum(rewards)) == pytest.approx((expected, 5 * expected))


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("step", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("reset", lambda self, *_: self.missing, "raised AttributeError"),
        ("step", lambda *_: np.nan, "returned NaN"),
        ("step", lambda *_: None, "returned None"),
        ("step", lambda self, rates, *_: rates, r"shape \(2,\), not one number"),
        ("observe", lambda _: np.ones(3), r"shape \(3,\), not \(2,\)"),
        ("observe", lambda _: [0, np.inf], "infinity"),
        ("weights", lambda _: [1, -1], "negative"),
        ("score", lambda _: np.nan, "returned NaN"),
        ("info", lambda _: {"rates": 1}, "has already"),
    ],
)
def test_a_broken_method_is_named_with_its_line(method, broken, message):
    with pytest.raises(InputError, match=message) as caught:
        env = gym.make(FEEDS, dynamics=type("Mine", (Ages,), {method: broken}), **SMALL)
        env.reset(seed=0)
        env.step(np.zeros(env.action_space.shape))
    assert f"{__file__}:{broken.__code__.co_firstlineno}" in str(caught.value)


def test_the_key_follows_what_the_dynamics_do(monkeypatch):
    task = Task.build(env=FEEDS, dynamics=Ages)
    before = task.key()
    assert task.key() == before
    monkeypatch.setattr(Ages, "needed", 0.06)
    assert task.key() != before


def test_an_instance_with_settings_of_its_own_is_not_stored_as_its_class():
    mine = Ages()
    mine.needed = 3
    with pytest.raises(InputError, match="cannot hold these dynamics"):
        gym.make(FEEDS, dynamics=mine).spec.to_json()
    stored = Task.build(env=FEEDS, dynamics=f"{Task.build(env=FEEDS, dynamics=mine).dynamics}")
    with pytest.raises(InputError, match="pass them again"):
        gym.make(FEEDS, scenario=stored)


def test_rate_weights_do_not_reach_a_users_dynamics_and_a_warning_says_so():
    with pytest.warns(ris_gym.InputWarning, match="rate_weights has no effect"):
        gym.make(FEEDS, dynamics=Ages, rate_weights=[1, 2], **SMALL)


def test_pilots_refuse_dynamics():
    with pytest.raises(InputError, match="pilots have one data slot"):
        gym.make("TransRISPilot-v0", dynamics="long_term")
