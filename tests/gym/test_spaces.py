import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import ris_gym
from ris_gym import Design, Scenario, decode_action, encode_action

scenarios = st.builds(
    Scenario,
    n_elements=st.integers(1, 6),
    n_users=st.integers(1, 4),
    n_antennas=st.integers(1, 3),
    power_dbm=st.floats(-30, 40),
)
seeds = st.integers(0, 1000)


@given(scenarios, st.data())
def test_every_finite_action_meets_the_constraints(scenario, data):
    finite = st.floats(allow_nan=False, allow_infinity=False)
    design = decode_action(
        scenario, data.draw(arrays(float, ris_gym.Task(scenario).action_size, elements=finite))
    )
    assert abs(design.f).max() <= 1 + 1e-12
    assert design.p.min() >= 0
    assert design.p.sum() <= scenario.power_w * (1 + 1e-12)
    assert_allclose(np.linalg.norm(design.W, axis=0), 1)


@given(scenarios, seeds)
def test_every_design_has_an_action(scenario, seed):
    K, N, M = scenario.channel_shape
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(5, N, K)) + 1j * rng.normal(size=(5, N, K))
    design = Design(
        rng.random((5, M)) * np.exp(7j * rng.random((5, M))),
        rng.dirichlet(np.ones(K + 1), 5)[:, :K] * scenario.power_w,
        W / np.linalg.norm(W, axis=1, keepdims=True),
    )
    action = encode_action(scenario, design)
    back = decode_action(scenario, action)
    assert action.dtype == np.float32
    assert_allclose(back.f, design.f, atol=1e-6)
    assert_allclose(back.p, design.p, atol=1e-6 * scenario.power_w)
    assert_allclose(back.W, design.W, atol=1e-6)


@given(scenarios, seeds)
def test_an_observation_gives_its_channel_back(scenario, seed):
    scenario = scenario.replace(noise_dbm=-50 - np.arange(scenario.n_users))
    H = ris_gym.sample_channels(scenario, 3, seed)
    obs = ris_gym.encode_observation(scenario, H)
    back = ris_gym.decode_observation(scenario, obs)
    assert_allclose(back, H, rtol=1e-6)
    assert_array_equal(ris_gym.encode_observation(scenario, back), obs)


def test_an_action_decodes_as_documented():
    scenario = Scenario(2, 2, 2, power_dbm=30)
    design = decode_action(scenario, [0.3, 0.4, 1, 1, 1, 0, 0, 0, 0, 0, 0.3, 0, 0, 0.4])
    assert_allclose(design.f, [0.3 + 0.4j, (1 + 1j) / 2**0.5])
    assert_allclose(design.p, [2 / 3, 1 / 3])
    assert_allclose(design.W, [[1, 0.6], [0, 0.8j]])


def test_the_papers_observation_is_near_one(paper):
    obs = ris_gym.encode_observation(paper, ris_gym.sample_channels(paper, 200, 0))
    assert 0.5 < obs.std() < 1.5


@pytest.mark.parametrize("threshold", [0.1, 1e-3, 1e-6])
def test_a_design_on_the_threshold_survives_float32(threshold):
    scenario = Scenario(sinr_threshold=threshold, power_dbm=30)
    H = ris_gym.sample_channels(scenario, 100, 0)
    action = encode_action(scenario, ris_gym.complete_design(scenario, H, np.ones((100, 30))))
    assert ris_gym.served_rate(scenario, H, decode_action(scenario, action)).all()
