"""Whatever a solver claims, its action earns in the env."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ris_gym
from ris_baselines import METHODS, AOSettings, load_solution, save_solution, solve
from ris_baselines.solvers.multifeed import wmmse
from ris_gym import Task

pytestmark = pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")

SOLVERS = [("TransRIS-v0", method) for method in METHODS]
SOLVERS += [("TransRISMultiFeed-v0", m) for m in ("wmmse", "fast", "zero_forcing", "random_phase")]
HARDWARE = {
    "phase_bits": st.sampled_from([None, 1, 3]),
    "unit_modulus": st.booleans(),
    "min_amplitude": st.sampled_from([0.3, 0, 1]),
}
COMMON = {
    "n_users": st.sampled_from([2, 3, 1]),
    "n_antennas": st.sampled_from([2, 1]),
    "n_elements": st.just(6),
    "power_dbm": st.sampled_from([35, 20, 50]),
    "sinr_threshold": st.sampled_from([0.2, 0]),
}
FEEDS = {
    "n_feeds": st.sampled_from([2, 3, 1]),
    "feed": st.sampled_from(["horn", "uniform", "rayleigh"]),
    "direct_gain_db": st.sampled_from([None, 0]),
}


@pytest.fixture(autouse=True, scope="module")
def few_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wmmse, "MAX_ROUNDS", 10)
        yield


def earned(task, channels, design):
    envs = gym.make_vec(task.env_id, len(channels), scenario=task)
    envs.reset(seed=0, options={"channel": channels})
    info = envs.step(ris_gym.encode_action(task, design))[4]
    return info["sum_rate"] * info["qos_met"]


@pytest.mark.parametrize(("env", "method"), SOLVERS)
@settings(max_examples=12)
@given(st.data(), st.integers(0, 999))
def test_a_solutions_action_earns_its_claim_in_the_env(env, method, data, seed):
    options = COMMON | HARDWARE | (FEEDS if "MultiFeed" in env else {})
    task = Task.build(env=env, **data.draw(st.fixed_dictionaries(options)))
    channels = ris_gym.sample_channels(task, 2, seed, split="train")
    solution = solve(task, channels, method, settings=AOSettings(max_rounds=2))
    assert_allclose(earned(task, channels, solution.design), solution.sum_rate, rtol=2e-3)
    assert_allclose(ris_gym.served_rate(task, channels, solution.design), solution.sum_rate, 1e-6)


@pytest.mark.parametrize("env", ["TransRIS-v0", "TransRISMultiFeed-v0"])
def test_the_hardware_acts_once_on_a_stored_design_and_on_the_envs_own(env, tmp_path, rng):
    task = Task.build(env=env, min_amplitude=0.3, n_users=2, n_elements=16, power_dbm=25)
    channels = ris_gym.sample_channels(task, 2, 0, split="train")
    save_solution(tmp_path / "s.mat", task, solve(task, channels, "fast"))
    _, solution = load_solution(tmp_path / "s.mat")
    assert solution.feasible.all() and np.abs(solution.design.f).min() < 0.7
    assert_allclose(earned(task, channels, solution.design), solution.sum_rate, rtol=1e-4)

    envs = gym.make_vec(env, 2, scenario=task)
    envs.reset(seed=0, options={"channel": channels})
    actions = rng.uniform(-1, 1, envs.action_space.shape)
    sinr = envs.step(actions)[4]["sinr"]
    for design in (envs.design, ris_gym.decode_action(task, actions)):
        assert_allclose(ris_gym.sinr(task, channels, design), sinr, rtol=1e-6)
        assert_allclose(envs.step(ris_gym.encode_action(task, design))[4]["sinr"], sinr, rtol=1e-4)
