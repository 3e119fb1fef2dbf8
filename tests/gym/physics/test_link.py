import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ris_gym
from ris_gym import Design, InputError, Scenario
from ris_gym.physics import one_beam


def test_sinr_matches_a_hand_calculation():
    # Pt = 1 W, and the noise is 1 W and 0.1 W. H f is (2, 0) for user 1 and (0, 2j) for user 2.
    scenario = Scenario(2, 2, 2, power_dbm=30, noise_dbm=(30, 20))
    H = np.array([[[1, -1j], [0, 0]], [[0, 0], [1j, 1]]])
    design = Design(f=[1, 1j], p=[0.75, 0.25], W=[[1, 0.6], [0, 0.8j]])
    expected = [0.75 * 4 / (0.25 * 4 + 1), 0.25 * 2.56 / (0.75 * 2.56 + 0.1)]
    assert_allclose(ris_gym.sinr(scenario, H, design), expected)
    assert_allclose(ris_gym.sum_rate(scenario, H, design), np.log2(np.add(1, expected)).sum())


def test_sinr_is_the_papers_formula_over_any_batch_axes(paper, normal, rng):
    H = ris_gym.sample_channels(paper, 6, 0).reshape(2, 3, 3, 4, 30)
    design = Design(normal(2, 3, 30), rng.random((2, 3, 3)) * 1e-4, normal(2, 3, 4, 3))
    result = ris_gym.sinr(paper, H, design)
    for i, j, k in np.ndindex(2, 3, 3):
        w, p = design.W[i, j, :, k], design.p[i, j]
        gain = abs(w.conj() @ H[i, j, k] @ design.f[i, j]) ** 2
        noise = 1e-8 * np.linalg.norm(w) ** 2
        assert_allclose(result[i, j, k], p[k] * gain / ((p.sum() - p[k]) * gain + noise))


def test_closed_form_powers_match_a_grid_search(rng):
    grid = np.linspace(0, 1, 301)
    shares = np.array([(a, b, 1 - a - b) for a, b in itertools.product(grid, grid) if a + b <= 1])
    shares = np.concatenate([shares, 0.9 * shares])
    for gains in 10 ** rng.uniform(-0.2, 1.5, (8, 3)):
        sinr = one_beam.shared_beam_sinr(gains, shares)
        searched = np.log2(1 + sinr).sum(-1)[(sinr >= 0.1).all(-1)].max()
        best = one_beam.shared_beam_sinr(gains, one_beam.optimal_shares(gains, 0.1))
        assert best.min() >= 0.1 - 1e-12
        assert searched - 1e-9 <= np.log2(1 + best).sum() <= searched + 0.04


def test_no_combiner_beats_the_matched_one(paper, normal):
    H = ris_gym.sample_channels(paper, 1, 0)[0]
    best = ris_gym.complete_design(paper, H, np.ones(30))
    others = Design(best.f, best.p, normal(500, 4, 3))
    assert (ris_gym.sinr(paper, H, others) <= ris_gym.sinr(paper, H, best)).all()


def test_the_rate_saturates_where_theory_says():
    strong = Scenario(power_dbm=80)
    H = ris_gym.sample_channels(strong, 1, 0)[0]
    design = ris_gym.complete_design(strong, H, np.ones(30))
    assert_allclose(ris_gym.sum_rate(strong, H, design), 2.734, atol=1e-3)
    equal = Design(design.f, np.full(3, strong.power_w / 3), design.W)
    assert_allclose(ris_gym.sum_rate(strong, H, equal), 1.755, atol=1e-3)


def test_a_zero_channel_gives_a_valid_design_and_no_served_rate(paper):
    H = np.zeros(paper.channel_shape)
    design = ris_gym.complete_design(paper, H, np.ones(30))
    assert_allclose(design.p.sum(), paper.power_w)
    assert_allclose(np.linalg.norm(design.W, axis=0), 1)
    assert ris_gym.served_rate(paper, H, design) == 0


def test_a_design_of_other_sizes_is_refused(paper):
    H = ris_gym.sample_channels(paper, 1, 0)
    with pytest.raises(InputError, match=r"W has shape \(3, 4\)"):
        ris_gym.sinr(paper, H, Design(np.ones(30), np.ones(3), np.ones((3, 4))))
