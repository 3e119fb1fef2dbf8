import gymnasium as gym
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ris_gym
from ris_gym import Cascade, InputError, PrecodedDesign

ID = "TransRISMultiFeed-v0"
MOVING = {"feed": "rayleigh", "direct_gain_db": 10}


def test_a_slot_by_hand():
    cascade = Cascade([[[1, 1j]], [[2, 0]]], [[1, 0], [0, 1]], [[[0, 0]], [[0, 1]]])
    options = {"power_dbm": 30, "noise_dbm": 30, "rate_weights": (2, 1), "channels": cascade}
    design = PrecodedDesign([1, -1j], [[0.6, 0], [0, 0.8]], [[1, 1]])
    # E is [1, 1] for the first user and [2, 1] for the second.
    sinr = np.array([0.36 / (0.64 + 1), 0.64 / (1.44 + 1)])
    for threshold, reward in ((0.2, np.log2(1 + sinr) @ [2, 1]), (0.25, -(1 - sinr[0] / 0.25) / 2)):
        env = gym.make(ID, sinr_threshold=threshold, **options)
        env.reset(seed=0)
        _, paid, _, _, info = env.step(ris_gym.encode_action(env.unwrapped.task, design))
        assert_allclose([paid, *info["sinr"]], [reward, *sinr], rtol=1e-6)
        assert paid == info["sum_rate"] - info["penalty"]


def test_one_uniform_feed_is_the_papers_system(paper, rng):
    one, many = gym.make("TransRIS-v0"), gym.make(ID, scenario=paper, n_feeds=1, feed="uniform")
    one.reset(seed=3), many.reset(seed=3)
    for action in rng.uniform(-1, 1, (3, 87)):
        info, design = one.step(action)[4], one.unwrapped.design
        precoded = PrecodedDesign(design.f, np.sqrt(design.p)[None], design.W)
        rates = many.step(ris_gym.encode_action(many.unwrapped.task, precoded))[4]["rates"]
        assert_allclose(rates, info["rates"], atol=1e-6)


def test_the_horn_catches_what_its_pattern_radiates():
    def caught(**options):
        env = gym.make(ID, sinr_threshold=0, **options)
        env.reset()
        return np.square(np.abs(env.unwrapped.cascade.T)).sum(0)

    assert_allclose(caught(), 0.7308, atol=1e-4)
    # A square whose side is its distance holds the cone of 26.6 degrees, and lies in that of 35.3.
    inner, outer = 1 - np.cos(np.arctan([0.5, 0.5**0.5])) ** 11
    assert inner < caught(n_feeds=1, n_elements=1024, surface_rows=32).item() < outer


@given(st.integers(0, 99), st.sampled_from([0, 1e-30, 1e-2, 1, 1e30]))
def test_every_finite_action_meets_the_constraints(seed, scale):
    env = gym.make(ID, n_elements=4).unwrapped
    env.reset(seed=0)
    action = scale * np.random.default_rng(seed).uniform(-1, 1, env.action_space.shape)
    assert np.isfinite(env.step(action)[1]) and np.abs(env.design.f).max() <= 1 + 1e-12
    assert env.design.p.sum() / 0.1 == pytest.approx(min(1, np.square(action[8:40]).sum()))
    assert_allclose(np.linalg.norm(env.design.W, axis=0), 1)


def test_the_observation_shows_what_changes_and_each_part_has_its_power():
    envs = gym.make_vec(ID, 400, n_elements=8, **MOVING)
    obs, _ = envs.reset(seed=0)
    cascade, shown = envs.cascade, ris_gym.decode_observation(envs.task, obs)
    for name, part in cascade.parts().items():
        assert_allclose(shown.parts()[name], part, rtol=1e-5)
    drawn = envs.task.episode.sample(None, 400, 0, "test")
    for each in (cascade, drawn):
        H, T, D = (np.square(np.abs(part)).mean() for part in each.parts().values())
        assert pytest.approx((1, 10), rel=0.07) == (T, D / H)
    assert gym.make(ID, n_elements=8).observation_space.shape == (2 * 4 * 2 * 8,)


def test_given_hops_stay_together_and_h_alone_keeps_the_feed(normal):
    cascade = Cascade(1e-3 * normal(5, 2, 1, 6), normal(5, 6, 3), 1e-3 * normal(5, 2, 1, 3))
    env = gym.make(ID, channels=cascade)
    env.reset(seed=0)
    for _ in range(5):
        env.step(env.action_space.sample())
        now = env.unwrapped.cascade
        (row,) = np.flatnonzero((cascade.H == now.H).all((1, 2, 3)))
        assert_array_equal(now.T, cascade.T[row]), assert_array_equal(now.D, cascade.D[row])
    fixed = gym.make(ID, channels=Cascade(cascade.H, cascade.T[1]))
    fixed.reset(options={"channel": cascade.H[0]})
    assert_array_equal(fixed.unwrapped.cascade.T, cascade.T[1])
    with pytest.raises(InputError, match="would not show that T"):
        fixed.reset(options={"channel": cascade[0]})


def test_hops_load_from_a_file_each_with_its_own_axes(tmp_path, normal):
    H, T, D = 1e-3 * normal(5, 2, 1, 6), normal(5, 6, 3), 1e-3 * normal(5, 2, 1, 3)
    stored = {"Hr": H[:, :, 0], "G": T, "Hd": D[:, :, 0]}
    scipy.io.savemat(tmp_path / "a.mat", {k: v.transpose(1, 2, 0) for k, v in stored.items()})
    loaded = ris_gym.load_channels(tmp_path / "a.mat", "H=KMB, T=MLB, D=KLB", "H=Hr; T=G; D=Hd")
    ris_gym.save_channels(tmp_path / "b.npz", loaded)
    for cascade in (loaded, gym.make(ID, channels=tmp_path / "b.npz").unwrapped.task.channels):
        for part, expected in zip(cascade.parts().values(), (H, T, D), strict=True):
            assert_array_equal(part, expected)
    with pytest.raises(InputError, match="are for TransRISMultiFeed-v0"):
        gym.make("TransRIS-v0", channels=loaded)


def test_the_ris_only_action_says_that_its_precoder_is_not_optimal():
    env = ris_gym.RisOnlyAction(gym.make(ID, render_mode="rgb_array", **MOVING))
    env.reset(seed=0)
    assert env.step(np.ones(128, np.float32))[4]["qos_met"] and "local solver" in env.closed_form
    assert env.render().std() > 10


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make(ID, rate_weights=(1, 2)), "one value for each of 4 users"),
        (lambda: gym.make(ID, qos_penalty=1), "drop qos_penalty"),
        (lambda: gym.make("TransRIS-v0", n_feeds=2), "a setting of TransRISMultiFeed-v0"),
        (lambda: Cascade(np.ones((2, 1, 6)), np.ones((3, 6))), r"T \(3, 6\) do not fit"),
        (lambda: ris_gym.Beamspace(gym.make(ID)), "use Refine"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
