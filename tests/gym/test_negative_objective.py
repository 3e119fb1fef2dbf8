"""A user's objective may be negative wherever no QoS can be missed."""

import gymnasium as gym
import numpy as np
import pytest

from ris_gym import InputError


def cost(rates, power_w):
    return rates.sum(-1) - 100


def test_without_a_threshold_a_negative_value_is_the_score_and_the_reward():
    env = gym.make("TransRIS-v0", objective=cost, sinr_threshold=0)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.ones(env.action_space.shape))
    assert reward == info["score"] == pytest.approx(info["sum_rate"] - 100)


def test_with_a_threshold_the_refusal_names_the_fix():
    with pytest.raises(InputError, match=r"negative score.*sinr_threshold=0"):
        gym.make("TransRIS-v0", objective=cost)
