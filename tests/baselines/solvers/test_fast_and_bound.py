import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ris_gym
from ris_baselines import solve, upper_bound
from ris_gym import Scenario
from ris_gym.channels.cascade import in_snr_units


def relaxation(scenario, H):
    """The semidefinite relaxation's sum-rate, by Dinkelbach's method for each leader."""
    G, gamma = in_snr_units(scenario, H), scenario.sinr_threshold * (1 - 1e-4)
    (K, _, M), c = G.shape, gamma / (1 + gamma)
    X, a = cp.Variable((M, M), hermitian=True), cp.Parameter(K, nonneg=True)
    u = cp.inv_pos(cp.hstack([cp.real(cp.trace(g.conj().T @ g @ X)) for g in G]))
    problem = cp.Problem(cp.Minimize(a @ u), [X >> 0, cp.real(cp.diag(X)) <= 1])
    best = 0
    for leader in np.eye(K, dtype=bool):
        t = 1 + gamma
        for _ in range(5):
            a.value = np.where(leader, t - 1, t * c)
            problem.solve(cp.SCS, eps=1e-8)
            own, others = u.value[leader].item(), u.value[~leader]
            t = (1 + own) / (c * (1 + others).sum() + own)
        best = max(best, t)
    return np.log2(best) + (K - 1) * np.log2(1 + gamma)


def test_the_bound_agrees_with_the_semidefinite_relaxation():
    scenario = Scenario(n_elements=6, n_antennas=2, power_dbm=8)
    for H in ris_gym.sample_channels(scenario, 3, 0):
        exact = relaxation(scenario, H)
        assert exact - 1e-6 <= upper_bound(scenario, H) <= exact * (1 + 2e-4)


@pytest.mark.parametrize("power_dbm", [4, 15])
def test_brute_force_lies_between_the_fast_solver_and_the_bound(power_dbm):
    scenario = Scenario(n_elements=3, n_users=2, n_antennas=2, power_dbm=power_dbm)
    values = np.outer([1, 0.8], np.exp(2j * np.pi * np.arange(60) / 60)).ravel()
    f = np.array([(1, a, b) for a, b in itertools.product(values, values)])[:, None]
    H = ris_gym.sample_channels(scenario, 12, 0)
    searched = ris_gym.served_rate(scenario, H, ris_gym.complete_design(scenario, H, f)).max(0)
    bound = upper_bound(scenario, H)
    assert searched.any()
    assert (searched <= bound).all() and bound.mean() < 1.01 * searched.mean()
    assert (solve(scenario, H, "fast").sum_rate >= 0.998 * searched).all()


@pytest.mark.parametrize("elements", [1, 30, 3000])
def test_one_user_with_one_antenna_gets_coherent_combining(elements):
    scenario = Scenario(elements, 1, 1, power_dbm=20)
    H = ris_gym.sample_channels(scenario, 3, 0)
    exact = np.log2(1 + 1e7 * abs(H).sum((1, 2, 3)) ** 2)
    assert_allclose(solve(scenario, H, "fast").sum_rate, exact)
    assert_allclose(upper_bound(scenario, H), exact, rtol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::ris_gym.InputWarning")
@given(
    sizes=st.tuples(st.integers(1, 8), st.integers(1, 4), st.integers(1, 3)),
    power_dbm=st.floats(-10, 50),
    threshold=st.sampled_from([0, 0.01, 0.1, 0.3]),
    iterations=st.sampled_from([0, 1, 7, 100]),
    zero_user=st.booleans(),
    seed=st.integers(0, 999),
)
def test_no_design_exceeds_the_bound(sizes, power_dbm, threshold, iterations, zero_user, seed):
    rng = np.random.default_rng(seed)
    noise_dbm = rng.uniform(-60, -40, sizes[1])
    scenario = Scenario(*sizes, power_dbm, noise_dbm, threshold)
    H = ris_gym.sample_channels(scenario, 4, seed)
    H[0, 0] *= not zero_user
    f = rng.random((200, 1, sizes[0])) ** 0.1 * np.exp(7j * rng.random((200, 1, sizes[0])))
    lenient = scenario.replace(sinr_threshold=threshold * (1 - 0.99e-4))
    bound = upper_bound(scenario, H, iterations=iterations)
    assert np.isfinite(bound).all()
    for design in (ris_gym.complete_design(scenario, H, f), solve(lenient, H, "fast").design):
        assert (ris_gym.served_rate(scenario, H, design) <= bound + 1e-12).all()
    if zero_user and threshold and iterations == 100:
        assert bound[0] == 0


def test_the_papers_scenario_has_the_known_optimum_and_gap(paper):
    H = ris_gym.sample_channels(paper, 300, 0)
    fast, bound = solve(paper, H, "fast").sum_rate, upper_bound(paper, H)
    assert fast.mean() == pytest.approx(2.016, abs=0.04)
    assert fast.mean() / bound.mean() == pytest.approx(2.0162 / 2.0525, abs=0.002)


def test_weak_channels_are_solved_or_proved_infeasible_or_left_open():
    weak = Scenario(power_dbm=-20)
    solution = solve(weak, ris_gym.sample_channels(weak, 300, 0), "fast")
    assert 1 - solution.feasible.mean() == pytest.approx(0.703, abs=0.07)
    assert 0 < np.mean(solution.status == "no_solution_found") < 0.1


def test_a_result_does_not_depend_on_its_batch(paper):
    H = ris_gym.sample_channels(paper, 150, 0)
    assert_allclose(solve(paper, H, "fast").sum_rate[140], solve(paper, H[140], "fast").sum_rate)
    assert_allclose(upper_bound(paper, H)[140], upper_bound(paper, H[140]))
