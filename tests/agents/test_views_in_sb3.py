"""Every view goes through Stable-Baselines3's own tools."""

import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor

import ris_gym
from ris_agents import RisVecEnv

SMALL = {"n_elements": 4, "n_users": 2, "n_antennas": 2}
SHORT = SMALL | {"max_episode_steps": 4}
FEEDS = "TransRISMultiFeed-v0"
# Each view's env, its settings and the view's own, for episodes of four steps.
VIEWS = {
    "Beamspace": ("TransRIS-v0", SHORT, {}),
    "DiscretePhases": ("TransRIS-v0", SHORT | {"phase_bits": 2}, {}),
    "Posterior": ("TransRISPilot-v0", SMALL | {"n_pilots": 3}, {}),
    "Refine": (FEEDS, SMALL | {"n_feeds": 2}, {"steps": 4}),
    "Schedule": ("TransRISTraffic-v0", SHORT, {}),
    "RisOnlyAction": ("TransRIS-v0", SHORT, {}),
}


class Watched(VecEnvWrapper):
    """Keeps the first env's rewards, and fails where a loop would never end."""

    def reset(self):
        self.rewards = []
        return self.venv.reset()

    def step_wait(self):
        result = self.venv.step_wait()
        self.rewards.append(result[1][0])
        assert len(self.rewards) < 50, "no episode is seen to end"
        return result


class Kept(KVWriter):
    def __init__(self):
        self.values = {}

    def write(self, key_values, key_excluded, step=0):
        self.values |= key_values


def check_tools(make):
    model, log = PPO("MlpPolicy", make(), n_steps=8, batch_size=16, n_epochs=1, seed=0), Kept()
    envs = Watched(make())
    returns, lengths = evaluate_policy(model, envs, 2, return_episode_rewards=True)
    assert lengths == [4, 4]
    assert_allclose(returns[0], sum(envs.rewards), atol=1e-4)

    model.set_logger(Logger(None, [log]))
    model.learn(16, EvalCallback(envs, n_eval_episodes=1, eval_freq=8, verbose=0))
    assert log.values["eval/mean_ep_length"] == log.values["rollout/ep_len_mean"] == 4
    assert "rollout/ep_rew_mean" in log.values and "eval/mean_reward" in log.values


@pytest.mark.filterwarnings("ignore:Training and eval env")
@pytest.mark.parametrize("view", [*ris_gym.wrappers.VIEWS, "RisOnlyAction"])
def test_make_vec_env_evaluate_policy_and_eval_callback_see_the_views_episodes(view):
    env_id, settings, own = VIEWS[view]
    options = {"wrapper_class": getattr(ris_gym, view), "wrapper_kwargs": own}
    check_tools(lambda: make_vec_env(env_id, 2, seed=0, env_kwargs=settings, **options))


@pytest.mark.filterwarnings("ignore:Training and eval env")
def test_the_manuals_recipe_for_refine_logs_its_episodes():
    check_tools(lambda: VecMonitor(ris_gym.Refine(RisVecEnv(FEEDS, 2, **VIEWS["Refine"][1]), 4)))
