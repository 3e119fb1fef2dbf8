import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib import TQC, TRPO, CrossQ
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

import ris_gym
from ris_agents import NetworkSettings, RisVecEnv, StructuredPPOPolicy, StructuredSACPolicy
from ris_agents.sb3_zip import load_zip
from ris_gym import RisOnlyAction

TINY = {"network": NetworkSettings(layers=2, width=8)}


@pytest.mark.parametrize(
    ("env_id", "ris_only"), [("TransRIS-v0", True), ("TransRISMobile-v0", False)]
)
def test_the_adapter_behaves_like_dummy_vec_env(env_id, ris_only, paper, rng):
    def make():
        env = gym.make(env_id, max_episode_steps=3)
        return RisOnlyAction(env) if ris_only else env

    both = RisVecEnv(env_id, 2, ris_only=ris_only, max_episode_steps=3), DummyVecEnv([make] * 2)
    for options in ([{"channel": ris_gym.sample_channels(paper, 1, 0)[0]}, {}], None):
        for envs in both:
            envs.seed(4), envs.set_options(options)
        assert_allclose(*(envs.reset() for envs in both), atol=1e-6)
        for actions in rng.uniform(-1, 1, (7, 2, *both[1].action_space.shape)).astype(np.float32):
            ours, theirs = (envs.step(actions) for envs in both)
            for own, other in zip(ours[:3], theirs[:3], strict=True):
                assert_allclose(own, other, atol=1e-5, strict=True)
            for own, other in zip(ours[3], theirs[3], strict=True):
                assert own.keys() == other.keys()
                for key in own:
                    assert_allclose(own[key], other[key], atol=1e-5)
    for name in ("render_mode", "scenario", "action_space"):
        assert both[0].get_attr(name) == both[1].get_attr(name)
    assert_allclose(*(envs.get_attr("channel", 1) for envs in both), rtol=1e-5)
    assert_allclose(
        *(envs.env_method("reset", seed=1, indices=0)[0][0] for envs in both), atol=1e-6
    )
    assert not both[0].has_attr("nothing")


@pytest.mark.parametrize("ris_only", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "policy", "arguments"),
    [
        (PPO, StructuredPPOPolicy, {"n_steps": 16, "batch_size": 16, "n_epochs": 2}),
        (SAC, StructuredSACPolicy, {"buffer_size": 100, "learning_starts": 8, "batch_size": 8}),
    ],
)
def test_the_policies_train_and_reload_in_plain_sb3(
    algorithm, policy, arguments, ris_only, tmp_path
):
    wrapper = RisOnlyAction if ris_only else None
    env = make_vec_env(
        "TransRIS-v0", env_kwargs={"n_elements": 5, "n_users": 2}, wrapper_class=wrapper
    )
    model = algorithm(policy, env, gamma=0, seed=0, policy_kwargs=dict(TINY), **arguments)
    obs = env.reset()
    before, _ = model.predict(obs, deterministic=True)
    after, _ = model.learn(32).predict(obs, deterministic=True)
    assert np.isfinite(after).all() and not np.array_equal(after, before)
    model.save(tmp_path / "model.zip")
    for loaded in (algorithm.load(tmp_path / "model.zip"), load_zip(tmp_path / "model.zip")):
        assert_array_equal(loaded.predict(obs, deterministic=True)[0], after)


def test_no_weight_of_the_policy_is_tied_to_a_size():
    small, large = (
        PPO(StructuredPPOPolicy, gym.make("TransRIS-v0", **sizes), n_steps=64).policy.state_dict()
        for sizes in ({"n_elements": 4}, {"n_users": 5, "n_antennas": 1})
    )
    assert {k: v.shape for k, v in small.items()} == {k: v.shape for k, v in large.items()}


@pytest.mark.parametrize("algorithm", [A2C, TRPO])
def test_other_on_policy_algorithms_take_the_structured_policy(algorithm, small):
    env, batch = (
        gym.make("TransRIS-v0", scenario=small),
        {"batch_size": 8} if algorithm is TRPO else {},
    )
    model = algorithm(StructuredPPOPolicy, env, n_steps=8, policy_kwargs=dict(TINY), **batch)
    assert np.isfinite(model.learn(8).predict(env.reset()[0])[0]).all()


@pytest.mark.parametrize("policy", [StructuredPPOPolicy, StructuredSACPolicy])
@pytest.mark.parametrize("algorithm", [TD3, TQC, CrossQ])
def test_another_algorithm_stops_rather_than_train_a_structured_policy(algorithm, policy, small):
    env = gym.make("TransRIS-v0", scenario=small)
    with pytest.raises(AttributeError, match=r"(Structured\w+|_SAC\w+)' object has no attribute"):
        algorithm(policy, env, buffer_size=20, learning_starts=6, batch_size=8).learn(8)


def test_a_structured_policy_refuses_gsde(small):
    with pytest.raises(ris_gym.InputError, match="drop use_sde"):
        SAC(StructuredSACPolicy, gym.make("TransRIS-v0", scenario=small), use_sde=True)


def test_a_structured_policy_can_be_asked_for_a_part_that_it_lacks(small):
    env = gym.make("TransRIS-v0", scenario=small)
    ppo, sac = PPO(StructuredPPOPolicy, env), SAC(StructuredSACPolicy, env, buffer_size=1)
    assert not hasattr(ppo.policy, "actor") and hasattr(sac.policy, "actor")
    assert not hasattr(sac.policy, "actor_target") and not hasattr(sac.critic, "quantiles_total")
