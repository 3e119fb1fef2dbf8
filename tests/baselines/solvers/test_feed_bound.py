"""The bound with several feeds, and the link without its RIS."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import ris_gym
from ris_baselines import Compute, Expert, evaluate, solve, upper_bound
from ris_baselines.solvers.bounds.dual_uplink import _best_split, dual_uplink_bound
from ris_gym import Cascade, InputError, Task

ID = "TransRISMultiFeed-v0"
IN_SNR_UNITS = {"power_dbm": 0, "noise_dbm": 0, "sinr_threshold": 0}


@pytest.mark.parametrize("scale", [0.1, 1, 10])
@pytest.mark.parametrize("weights", [(1, 1), (3, 1)])
def test_the_bound_is_above_the_capacity_that_brute_force_finds(scale, weights, normal):
    """Two users, two feeds, two elements and a direct path, with dirty-paper coding."""
    paths, grid = scale * normal(4, 2, 1, 2, 3), np.exp(2j * np.pi * np.arange(16) / 16)
    f = np.array(list(itertools.product(grid, grid, [1])))
    h = np.einsum("bklm,sm->bskl", paths[:, :, 0], f)[:, :, None]
    q = np.linspace(0, 1, 21)[:, None] * [1, -1] + [0, 1]
    g = np.sqrt(q)[..., None] * h
    both = np.log2(np.linalg.det(np.eye(2) + g @ g.conj().mT).real)
    first = np.log2(1 + np.square(np.abs(g[..., 0, :])).sum(-1))
    capacity = (weights[1] * both + (weights[0] - weights[1]) * first).max((1, 2))
    bound = dual_uplink_bound(paths, np.array(weights, float), 40)
    assert (bound >= capacity).all() and bound.sum() < (2.2 if scale < 1 else 1.5) * capacity.sum()


def test_the_lagrange_dual_is_above_a_grid_and_meets_it_at_a_high_snr(rng):
    gains, weights, x = 10 ** rng.uniform(-2, 4, (50, 2)), np.array([1, 2]), np.linspace(0, 1, 2001)
    best = (np.log1p(gains[:, None] * np.c_[x, 1 - x] ** 2) @ weights).max(-1)
    dual, high = _best_split(gains, weights), gains.min(-1) > 100
    assert (dual >= best - 1e-12).all() and dual[high] == pytest.approx(best[high], rel=1e-5)


@pytest.mark.parametrize("case", range(6))
def test_general_never_passes_the_bound(case):
    rng = np.random.default_rng(case)
    K, N, M, L = rng.integers(1, (5, 3, 12, 5))
    shapes = (2, K, N, M), (2, M, L), (2, K, N, L)
    H, T, D = (rng.normal(size=(*shape, 2)).view(complex)[..., 0] for shape in shapes)
    cascade = Cascade(H, T, D if case % 3 else None)
    settings = {"power_dbm": rng.uniform(-25, 15), "rate_weights": rng.random(K) + 0.1}
    access = ("rsma", "noma", *["linear"] * 4)[case]
    task = Task.build(IN_SNR_UNITS | settings, channels=cascade, access=access)
    score = solve(task, cascade, "general").score
    assert all((score <= upper_bound(task, cascade, iterations=n)).all() for n in (0, 100))


def test_at_the_defaults_the_bound_is_within_a_tenth_of_fast():
    task = Task.build(env=ID)
    channels = ris_gym.sample_channels(task, 10, 0, split="validation")
    assert (
        1 < upper_bound(task, channels).mean() / solve(task, channels, "fast").score.mean() < 1.11
    )


@pytest.mark.parametrize("hardware", [{}, {"unit_modulus": True, "phase_bits": 1}])
def test_without_the_ris_one_user_gets_maximum_ratio_transmission(hardware, normal):
    cascade = Cascade(normal(3, 1, 1, 4), normal(4, 2), normal(3, 1, 1, 2))
    task = Task.build(IN_SNR_UNITS | hardware, channels=cascade)
    expected = np.log2(1 + np.square(np.abs(cascade.D)).sum((1, 2, 3)))
    solution = solve(task, cascade, "no_ris")
    assert solution.score == pytest.approx(expected) and not solution.design.f.any()
    report = evaluate({}, task, compute=Compute(workers=1))
    assert report.scores["no_ris"].score == pytest.approx(expected)


def test_no_ris_follows_the_objective_and_plays_through_the_env():
    env = gym.make(ID, n_elements=4, n_users=2, direct_gain_db=20, objective="max_min")
    obs, _ = env.reset(seed=0)
    rates = env.step(Expert(env.unwrapped.task, "no_ris").predict(obs)[0])[-1]["rates"]
    assert rates[0] == pytest.approx(rates[1], rel=0.01) and not env.unwrapped.design.f.any()


def test_where_the_direct_path_is_strong_random_phases_are_as_good_as_no_ris():
    task = Task.build(env=ID, n_elements=4, direct_gain_db=30, power_dbm=0)
    channels = ris_gym.sample_channels(task, 4, 0, split="validation")
    random, none = (solve(task, channels, name).score.mean() for name in ("random_phase", "no_ris"))
    assert random == pytest.approx(none, rel=0.02) and none > 0


def test_no_ris_needs_a_direct_path():
    task = Task.build(env=ID)
    for use in (Expert, lambda task, name: solve(task, ris_gym.sample_channels(task, 1, 0), name)):
        with pytest.raises(InputError, match="needs a direct path"):
            use(task, "no_ris")
