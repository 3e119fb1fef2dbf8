import itertools
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ris_gym
from ris_baselines import AOSettings, solve
from ris_baselines.solvers.ao import convex, sphere
from ris_baselines.solvers.ao.iterate import Iterate
from ris_baselines.solvers.ao.power import PowerProblem
from ris_baselines.solvers.ao.ris import RisProblem
from ris_gym import Scenario
from ris_gym.channels.cascade import in_snr_units
from ris_gym.support.arrays import unit_rows


def assert_valid(scenario, H, solution):
    design = solution.design
    assert abs(design.f).max() <= 1 + 1e-12
    assert design.p.min() >= 0 and design.p.sum(-1).max() <= scenario.power_w * (1 + 1e-12)
    assert_allclose(np.linalg.norm(design.W, axis=-2), 1)
    assert_allclose(ris_gym.served_rate(scenario, H, design), solution.sum_rate)


def test_ao_rises_to_near_the_optimum_with_the_weaker_users_on_the_threshold(paper):
    H = ris_gym.sample_channels(paper, 6, 0)
    solution = solve(paper, H)
    assert_valid(paper, H, solution)
    assert (solution.status == "converged").all()
    for history, rates in zip(solution.history, solution.rate_history, strict=True):
        assert (np.diff(history) >= 0).all() and history[-1] > history[0]
        assert_allclose(np.sort(rates[-1])[:2], np.log2(1.1), atol=1e-3)
    assert solution.sum_rate.mean() > 0.97 * solve(paper, H, "fast").sum_rate.mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"n_elements": 1, "n_users": 1, "n_antennas": 1, "power_dbm": 30},
        {"n_users": 5, "n_antennas": 1, "power_dbm": 10},
        {"power_dbm": 30},
        {"n_elements": 100, "power_dbm": -8},
        {"sinr_threshold": 0},
        {"noise_dbm": (-50, -55, -60)},
    ],
)
@pytest.mark.filterwarnings("error")
def test_ao_works_at_the_edges(settings):
    scenario = Scenario(**{"n_elements": 8, "power_dbm": 5} | settings)
    H = ris_gym.sample_channels(scenario, 1, 0)[0]
    solution = solve(scenario, H)
    assert_valid(scenario, H, solution)
    assert solution.status in ("converged", "max_rounds")
    assert solution.sum_rate > 0.9 * solve(scenario, H, "fast").sum_rate


@pytest.fixture
def point(small):
    G = in_snr_units(small, ris_gym.sample_channels(small, 1, 3)[0]) * 4
    f = 0.7 * np.exp(1j * np.arange(6))
    point = Iterate(G, 0.1, f, np.array([0.45, 0.4]), unit_rows(G @ f))
    assert point.feasible
    return point


def printed_subproblem(point, signal, interference, constraints):
    """Solve with r, lambda and h exactly as the paper prints them, and return the optimum."""
    r, level = cp.Variable(2), cp.Variable(2)
    gap = 1 + point.sinr - (point.interfering * point.gains + 1)
    h = cp.square(r + level) / 4 - (gap**2 + 2 * cp.multiply(gap, r - level - gap)) / 4 - level
    shared = [h <= signal, interference + 1 <= level, r >= 1.1]
    return cp.Problem(cp.Maximize(cp.geo_mean(r)), shared + constraints).solve(cp.CLARABEL)


def optimum(subproblem):
    """Return the objective at the point that the compiled program finds."""
    r = subproblem.problem.objective.variables()[0]
    return np.exp(np.log(subproblem.program.solve(r)).mean())


def test_p2_is_the_printed_problem(point):
    alpha, now = cp.Variable(12), np.concatenate([point.f.real, point.f.imag])
    rows = [point.w[k].conj() @ point.G[k] for k in range(2)]
    A = [np.block([[a.real, -a.imag], [a.imag, a.real]]) for a in rows]
    tangent = [now @ a.T @ a @ (2 * alpha - now) for a in A]
    expected = printed_subproblem(
        point,
        cp.multiply(point.shares, cp.hstack(tangent)),
        cp.multiply(point.shares[::-1], cp.hstack([cp.sum_squares(a @ alpha) for a in A])),
        [cp.square(alpha[:6]) + cp.square(alpha[6:]) <= 1],
    )
    problem = RisProblem(2, 6)
    problem.step(point)
    assert_allclose(optimum(problem), expected, rtol=1e-5)


def test_p4_is_the_printed_problem(point):
    p = cp.Variable(2, nonneg=True)
    terms = cp.multiply(point.gains, p), cp.multiply(point.gains, p[::-1])
    problem = PowerProblem(2)
    problem.step(point)
    expected = printed_subproblem(point, *terms, [cp.sum(p) <= 1])
    assert_allclose(optimum(problem), expected, rtol=1e-5)


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_spherical_coordinates_and_their_gradient(antennas, normal):
    w, signal = unit_rows(normal(20, antennas)), normal(20, antennas)
    theta = sphere.to_angles(w)
    assert_allclose(sphere.to_combiner(theta), w, atol=1e-12)
    steps = 1e-6 * np.eye(2 * antennas - 1)
    differences = [sphere.gain(theta + h, signal) - sphere.gain(theta - h, signal) for h in steps]
    assert_allclose(
        sphere.gain_gradient(theta, signal), np.transpose(differences) / 2e-6, atol=1e-6
    )


def test_the_safe_curvature_makes_both_surrogates_hold(normal, rng):
    signal, theta, change = (
        normal(5000, 2),
        rng.uniform(-3, 3, (5000, 3)),
        rng.normal(size=(5000, 3)),
    )
    slope = np.vecdot(sphere.gain_gradient(theta, signal), change)
    error = sphere.gain(theta + change, signal) - sphere.gain(theta, signal) - slope
    assert (abs(error) <= sphere.safe_curvature(signal) / 2 * (change**2).sum(-1)).all()


def test_p3_finds_the_matched_combiner_and_the_safe_curvature_crawls(point):
    from ris_baselines.solvers.ao.combiners import combiner_steps

    start = Iterate(point.G, 0, point.f, point.shares, unit_rows(point.w + 0.8))
    *_, quick = combiner_steps(start, AOSettings(combiner_tolerance=1e-4))
    *_, safe = combiner_steps(start, AOSettings(curvature="safe", max_combiner_steps=3))
    assert_allclose(quick.gains, point.gains, rtol=1e-2)
    assert start.rates.sum() < safe.rates.sum() < quick.rates.sum()


@pytest.mark.parametrize("fault", ["raises", "lies"])
def test_a_solver_failure_keeps_the_last_good_point_and_says_so(small, monkeypatch, fault):
    calls, real_solver = itertools.count(), clarabel.DefaultSolver

    def flaky(*data):
        solution = real_solver(*data).solve()
        if next(calls) >= 2:
            status = "NumericalError" if fault == "raises" else "Solved"
            solution = SimpleNamespace(status=status, x=np.zeros(len(solution.x)))
        return SimpleNamespace(solve=lambda: solution)

    monkeypatch.setattr(clarabel, "DefaultSolver", flaky)
    H = ris_gym.sample_channels(small, 1, 0)[0]
    solution = solve(small, H)
    assert solution.status == "solver_failed" and solution.feasible
    assert solution.sum_rate > solution.history[0]
    assert_valid(small, H, solution)


def test_the_round_cap_is_reported(small):
    H = ris_gym.sample_channels(small, 1, 0)[0]
    solution = solve(small, H, settings=AOSettings(max_rounds=1, start="plain"))
    assert (solution.status, solution.rounds) == ("max_rounds", 1)


def test_subproblems_are_built_once_and_a_result_owes_nothing_to_earlier_solves(small):
    H = ris_gym.sample_channels(small, 3, 0)
    batch = solve(small, H)
    built = convex._compiled.cache_info().misses
    assert_array_equal(solve(small, H[1]).design.f, batch.design.f[1])
    assert convex._compiled.cache_info().misses == built


def test_each_scheme_fixes_its_part_and_optimises_the_rest(small):
    small = small.replace(power_dbm=12)
    H = ris_gym.sample_channels(small, 4, 0)
    miso, equal, random = (
        solve(small, H, each) for each in ("miso", "equal_power", "random_phase")
    )
    for solution in (miso, equal, random):
        assert_valid(small, H, solution)
        assert 0 < solution.sum_rate.mean() < solve(small, H).sum_rate.mean()

    assert (miso.design.W == [[1], [0]]).all()
    one_antenna = solve(small.replace(n_antennas=1), H[:, :, :1], "fast")
    assert miso.sum_rate.mean() > 0.97 * one_antenna.sum_rate.mean()

    assert_allclose(equal.design.p, small.power_w / 2)
    tries = np.exp(2j * np.pi * np.random.default_rng(0).random((3000, 1, 6)))
    tried = ris_gym.Design(tries, equal.design.p, ris_gym.complete_design(small, H, tries).W)
    assert (equal.sum_rate > ris_gym.served_rate(small, H, tried).max(0) - 1e-3).all()

    assert_allclose(abs(random.design.f), 1)
    assert len(np.unique(random.design.f)) == random.design.f.size
    best = ris_gym.served_rate(small, H, ris_gym.complete_design(small, H, random.design.f))
    assert_allclose(random.sum_rate, best, rtol=2e-3)


@pytest.mark.parametrize("method", ["ao", "fast", "miso", "equal_power", "random_phase"])
@pytest.mark.filterwarnings("error")
def test_an_infeasible_channel_is_a_status(small, method):
    H = ris_gym.sample_channels(small, 3, 0)
    H[0] /= 100
    H[1, 0] = 0
    H[2] *= 10
    solution = solve(small, H, method)
    assert solution.status[:2].tolist() == ["proved_infeasible"] * 2
    assert solution.feasible.tolist() == [False, False, True]
    assert_valid(small, H, solution)


def test_a_scheme_that_misses_on_a_feasible_channel_proves_nothing(paper):
    solution = solve(paper, ris_gym.sample_channels(paper, 10, 0), "random_phase")
    assert set(solution.status[~solution.feasible]) == {"no_solution_found"}
