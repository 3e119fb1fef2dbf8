"""A wrapper's quicker route to the env gives what the plain one does."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ris_gym import Beamspace, RisOnlyAction
from ris_gym.env import TransRISEnv


class Watching(gym.ActionWrapper):
    def action(self, action):
        assert isinstance(action, np.ndarray) and action.shape == self.action_space.shape
        return action


@pytest.mark.parametrize("wrap", [RisOnlyAction, Beamspace, lambda env: Beamspace(env, "optimal")])
@pytest.mark.parametrize(
    "options",
    [{}, {"phase_bits": 2, "estimation_error": 0.2}, {"id": "TransRISMobile-v0", "delay_slots": 0}],
)
def test_it_plays_as_through_a_wrapper_that_reads_the_action(wrap, options):
    options = {"id": "TransRIS-v0", "max_episode_steps": 70} | options
    quick, plain = wrap(gym.make(**options)), wrap(Watching(gym.make(**options)))
    quick.action_space.seed(0)
    for held in (None, None, "channel"):
        reset = {"seed": 1, "options": {"channel": held and quick.unwrapped.channel}}
        assert_allclose(quick.reset(**reset)[0], plain.reset(**reset)[0], atol=1e-5)
        for _ in range(60):
            action = quick.action_space.sample()
            (obs, reward, *_), (plain_obs, plain_reward, *_) = (
                quick.step(action),
                plain.step(action),
            )
            assert_allclose([*obs, reward], [*plain_obs, plain_reward], atol=1e-4)
        for name in "fpW":
            designs = (getattr(env.unwrapped.design, name) for env in (quick, plain))
            assert_allclose(*designs, rtol=1e-4, atol=1e-6)


def test_a_subclass_of_the_env_gets_its_action_as_an_array():
    class Halving(TransRISEnv):
        def step(self, action):
            return super().step(action / 2)

    env = RisOnlyAction(Halving())
    env.reset(seed=0)
    env.step(np.tile([1.0, 0.0], 30))
    assert_allclose(env.unwrapped.design.f, 0.5)
