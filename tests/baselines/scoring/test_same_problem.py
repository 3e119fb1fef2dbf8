"""What changes the problem applies to every row, or `evaluate` says that it does not."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import ris_gym
from ris_baselines import Compute, Entry, Expert, evaluate
from ris_gym import InputError, InputWarning
from ris_gym.envs.single import TransRISEnv
from ris_gym.envs.vector import TransRISVectorEnv

SMALL = ris_gym.Scenario(n_elements=6, n_users=2, n_antennas=2, power_dbm=5)
QUICK = {"count": 2, "schemes": False, "compute": Compute(1)}
pytestmark = pytest.mark.filterwarnings("error::ris_gym.InputWarning")


def make(**options):
    return gym.make("TransRIS-v0", scenario=SMALL, **options)


def ones(obs):
    return np.ones(22)


class Quarter(TransRISEnv):
    def step(self, action):
        obs, reward, *rest = super().step(action)
        return obs, reward / 4, *rest


class OwnBatch(TransRISVectorEnv):
    pass


@pytest.mark.parametrize("wrap", [None, lambda env: env])
@pytest.mark.parametrize(
    "env",
    [
        lambda: Quarter(SMALL),
        lambda: DummyVecEnv([lambda: Monitor(Quarter(SMALL))]),
        lambda: OwnBatch(2, SMALL),
    ],
)
def test_a_subclass_of_an_env_is_refused(env, wrap):
    with pytest.raises(InputError, match=r"subclass.*objective=.*channel_model="):
        evaluate({"mine": Entry(ones, wrap)}, env(), **QUICK)


class Limit(gym.Wrapper):
    def step(self, action):
        return self.env.step(np.r_[0.8 * action[:12], action[12:]])


class Moves(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        channel = ris_gym.sample_channels(SMALL, 1, 0, split="train")[0]
        return self.env.reset(seed=seed, options={"channel": channel})


@pytest.mark.parametrize("wrapper", [Limit, Moves])
def test_an_env_in_a_users_wrapper_says_that_the_baselines_solve_another_problem(wrapper):
    expert, results = Expert(SMALL, "fast"), []
    for policies in ({"mine": expert}, {"mine": Entry(expert, wrapper)}, {}):
        with pytest.warns(InputWarning, match=f"without {wrapper.__name__}.*another problem"):
            results.append(evaluate(policies, wrapper(make()), **QUICK))
        assert "channel_model=" in results[-1].about["notes"][0]
    assert_allclose(results[0].values("mine"), results[1].values("mine"))
    if wrapper is Limit:
        assert results[0]["mine"]["score"] < 0.95 * results[0]["fast"]["score"]
        assert results[0]["mine"]["wrappers"] == "Limit"


def test_a_model_plays_in_a_limit_only_if_that_is_given_as_the_problem():
    env = Limit(make())
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=4, n_epochs=1, seed=0).learn(4)
    with pytest.warns(InputWarning, match="another problem"):
        assert evaluate({"mine": model}, env, **QUICK)["mine"]["wrappers"] == "Limit"
    with pytest.raises(InputError, match=r"has Limit.*wrap=.*objective="):
        evaluate({"mine": model}, make(), **QUICK)


def test_a_view_or_a_monitor_leaves_the_problem_as_it_is():
    env = Monitor(ris_gym.Beamspace(make()))
    assert evaluate({"mine": lambda obs: np.zeros(6)}, env, **QUICK).about["notes"] == []


@pytest.mark.parametrize("when", ["after a step", "during a step", "in a policy", "in a metric"])
def test_an_objective_whose_values_change_is_refused(when):
    queue = np.ones(2)

    class Queues(gym.Wrapper):
        """Each form leaves the queue as it has found it."""

        def reset(self, **arguments):
            queue[:] = 1
            return self.env.reset(**arguments)

        def step(self, action):
            queue[0] = 5 if when == "during a step" else 1
            result = self.env.step(action)
            queue[0] = 5 if when == "after a step" else 1
            return result

    def grow(*_):
        queue[0] += 1
        return 0

    def policy(obs):
        return np.ones((len(obs), 22)) + grow()

    policy.batched = True
    entry = policy if when == "in a policy" else Entry(ones, Queues)
    metrics = {"grow": lambda design, info: grow()} if when == "in a metric" else None
    task = make(objective=lambda rates, _: rates @ queue).unwrapped.task
    with pytest.raises(InputError, match=r"changed during the evaluation.*objective="):
        evaluate({"mine": entry}, task, metrics=metrics, **QUICK)


class Adds(gym.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        return *result, info | {"bonus": 1.0}


def test_a_metric_that_reads_a_wrappers_key_is_told_to_compute_it():
    policies = {"mine": Entry(ones, Adds)}
    with pytest.raises(InputError, match=r"'bonus'.*env's own.*in the metric itself"):
        evaluate(policies, SMALL, metrics={"b": lambda _, info: info["bonus"]}, **QUICK)
