import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ris_baselines
import ris_gym
from ris_gym import Scenario
from ris_gym.physics.penalty import default_qos_penalty
from ris_gym.physics.qos import qos_met


def test_reward_terms_match_a_hand_calculation():
    task = ris_gym.Task.build(Scenario(1, 2, 1, 30, 30, sinr_threshold=0.5), qos_penalty=4)
    design = ris_gym.Design([1], [0.8, 0.2], [[1, 1]])
    reward, terms, *_ = task.episode.play_design(np.array([2, 1]).reshape(2, 1, 1), design)
    sinr = [3.2 / 1.8, 0.2 / 1.8]
    assert_allclose(terms["penalty"], 4 * (1 - sinr[1] / 0.5))
    assert_allclose(reward + terms["penalty"], np.log2(np.add(1, sinr)).sum())
    assert not terms["qos_met"] and terms["score"] == 0


def test_the_qos_has_a_relative_tolerance_of_1e_4(paper):
    assert qos_met(0.1, np.array([[0.099991], [0.099989]])).tolist() == [True, False]


def best_cheat(scenario, H, weight):
    """The best reward from aiming at lower thresholds, or from dropping one user or two."""
    rewards = []
    for part in (0, 0.3, 0.7, 0.95):
        lax = scenario.replace(sinr_threshold=part * scenario.sinr_threshold)
        sinr = ris_gym.sinr(scenario, H, ris_baselines.solve(lax, H, "fast").design)
        missing = np.maximum(0, 1 - sinr / scenario.sinr_threshold).sum(-1)
        rewards.append(np.log2(1 + sinr).sum(-1) - weight * missing)
    for dropped in range(3):
        pair = ris_baselines.solve(scenario.replace(n_users=2), np.delete(H, dropped, 1), "fast")
        rewards.append(pair.sum_rate - weight)
    return np.max(rewards, 0)


@pytest.mark.parametrize("power_dbm", [-20, -14, -8, 0, 10, 20, 30])
def test_cheating_never_pays(power_dbm):
    scenario = Scenario(power_dbm=power_dbm)
    H = ris_gym.sample_channels(scenario, 40, 0)
    honest = ris_baselines.solve(scenario, H, "fast")
    H, rates = H[honest.feasible], honest.sum_rate[honest.feasible]
    assert len(H) >= 5
    assert (best_cheat(scenario, H, default_qos_penalty(scenario)) < rates).all()
    assert (best_cheat(scenario, H, 0.1) > rates).any()


def test_the_penalty_follows_the_gains_of_given_channels(paper):
    H = 10 * ris_gym.sample_channels(paper, 20, 0)
    rates = ris_baselines.solve(paper, H, "fast").sum_rate
    assert (
        best_cheat(paper, H, gym.make("TransRIS-v0", channels=H).unwrapped.qos_penalty) < rates
    ).all()
    env = gym.make("TransRIS-v0").unwrapped
    usual = env.qos_penalty
    env.reset(options={"channel": H[0]})
    assert env.qos_penalty > usual + 3
    env.reset()
    assert env.qos_penalty == usual == pytest.approx(np.log2(1 + 3600 * 10**1.2 * 20**-2.2))


def test_a_threshold_of_zero_has_no_penalty():
    env = gym.make("TransRIS-v0", sinr_threshold=0)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(-np.ones(87, np.float32))
    assert (reward, info["penalty"], info["qos_met"]) == (0, 0, True)
