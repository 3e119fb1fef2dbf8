"""A channel is all of its hops: in models, sampling, unit checks and fingerprints."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ris_gym
from ris_gym import Cascade, InputError, InputWarning, Task
from ris_gym.channels.fingerprints import among, fingerprints

ID = "TransRISMultiFeed-v0"
SIZES = {"n_users": 2, "n_antennas": 1, "n_elements": 4, "n_feeds": 3, "sinr_threshold": 0}
MOVING = {"feed": "rayleigh", "direct_gain_db": 0}

pytestmark = pytest.mark.filterwarnings("error::ris_gym.InputWarning")


def hops(rng, *batch):
    H, T, D = (
        rng.standard_normal((*batch, *shape, 2)).view(complex)[..., 0]
        for shape in ((2, 1, 4), (4, 3), (2, 1, 3))
    )
    return Cascade(1e-3 * H, T, 1e-3 * D)


def fading(rng):
    while True:
        yield hops(rng)


def sum_rate_by_hand(cascade, design):
    rows = (cascade.H[:, 0] * design.f) @ cascade.T + cascade.D[:, 0]
    heard = np.abs(rows @ design.V) ** 2
    return np.log2((heard.sum(1) + 1e-8) / (heard.sum(1) - heard.diagonal() + 1e-8)).sum()


def test_a_models_hops_are_played_and_shown(rng):
    given = []
    env = gym.make(
        ID, channel_model=lambda rng: (given.append(c) or c for c in fading(rng)), **SIZES
    )
    obs, _ = env.reset(seed=0)
    for _ in range(3):
        cascade, shown = given[-1], ris_gym.decode_observation(env.unwrapped.task, obs)
        assert_allclose(shown.T, cascade.T, rtol=1e-5), assert_allclose(shown.D, cascade.D, 1e-5)
        obs, reward, *_ = env.step(rng.uniform(-1, 1, env.action_space.shape))
        assert reward == pytest.approx(sum_rate_by_hand(cascade, env.unwrapped.design))


def test_a_model_whose_feeds_reach_no_element_earns_nothing(rng):
    dark = Cascade(hops(rng).H, np.zeros((4, 3)))
    env = gym.make(ID, channel_model=lambda _: itertools.repeat(dark), **SIZES)
    with pytest.warns(InputWarning, match="all zero"):
        env.reset(seed=0)
    assert env.step(np.ones(env.action_space.shape))[1] == 0


def test_a_model_keeps_its_hops_from_slot_to_slot(rng):
    env = gym.make(ID, channel_model=lambda rng: [hops(rng), hops(rng).H], **SIZES)
    env.reset(seed=0)
    with pytest.raises(InputError, match="the same hops in every slot"):
        env.step(np.ones(env.action_space.shape))


@pytest.mark.parametrize(
    "call",
    [
        lambda scenario, c: gym.make(
            "TransRIS-v0", scenario=scenario, channel_model=fading
        ).reset(),
        lambda scenario, c: ris_gym.encode_observation(scenario, c),
        lambda scenario, c: ris_gym.complete_design(scenario, c, np.ones(4)),
        lambda scenario, c: ris_gym.sinr(scenario, c, ris_gym.decode_action(scenario, np.ones(14))),
        lambda scenario, c: gym.make("TransRIS-v0", channels=[c, c]),
    ],
)
def test_one_feed_refuses_hops_that_it_would_drop(call, rng):
    with pytest.raises(InputError, match="are for TransRISMultiFeed-v0"):
        call(ris_gym.Scenario(4, 2, 1), hops(rng))


def test_an_observation_refuses_hops_that_it_would_drop(rng):
    with pytest.raises(InputError, match="would not show that T"):
        ris_gym.encode_observation(Task.build(env=ID, **SIZES), hops(rng))


def test_h_alone_warns_that_the_other_hops_move_and_a_sampled_cascade_stands_still():
    task = Task.build(env=ID, **SIZES, **MOVING)
    cascade = ris_gym.sample_channels(task, 1, 0, split="train")
    for make in (
        lambda: gym.make(ID, scenario=task, channels=cascade.H),
        lambda: gym.make(ID, scenario=task, channel_model=lambda _: cascade.H),
        lambda: gym.make(ID, scenario=task).reset(options={"channel": cascade.H}),
    ):
        with pytest.warns(InputWarning, match=r"no T and D .*sample_channels\(env"):
            make()
    env = gym.make(ID, scenario=task, channels=cascade)
    first, _ = env.reset(seed=0)
    assert_array_equal(env.step(env.action_space.sample())[0], first)


def test_a_task_samples_its_own_model_and_the_splits_differ():
    task = Task.build(env=ID, channel_model=fading, **SIZES)
    test, again, train = (
        ris_gym.sample_channels(task, 3, 0, split=s) for s in ("test", "test", "train")
    )
    assert test.T.shape == (3, 4, 3) and (test.D == again.D).all() and (test.D != train.D).all()
    with pytest.raises(InputError, match="draws none"):
        ris_gym.sample_channels(Task.build(channels=test), 1)


@pytest.mark.parametrize("scale", [(1, 1, 1e3), (1e3, 1, 1), (1, 1e3, 1), (1e-6, 1, 1e-6)])
def test_each_hop_counts_in_the_warning_about_units(scale, rng):
    scaled = (factor * hop for factor, hop in zip(scale, vars(hops(rng, 5)).values(), strict=True))
    with pytest.warns(InputWarning, match="already divided by the noise"):
        Task.build(channels=Cascade(*scaled))


def test_the_limit_on_the_snr_is_that_of_a_whole_path(rng):
    H, T, D = vars(hops(rng, 5)).values()
    rewards = []
    for cascade in (Cascade(H, T, D), Cascade(1e8 * H, 1e-8 * T, D)):
        env = gym.make(ID, channels=cascade, sinr_threshold=0)
        assert env.reset(seed=0)[0] in env.observation_space
        rewards.append(env.step(np.ones(env.action_space.shape))[1])
    assert rewards[0] == pytest.approx(rewards[1]) and rewards[0] > 0
    for cascade in (Cascade(H, 1e8 * T, D), Cascade(H, T, 1e8 * D)):
        with pytest.raises(InputError, match="over the limit of 130 dB"):
            Task.build(channels=cascade)
    with pytest.raises(InputError, match="too large for an observation"):
        Task.build(channels=Cascade(1e14 * H, 1e-14 * T))


def test_draws_that_share_one_h_have_marks_of_their_own(rng):
    H, T, D = vars(hops(rng, 50)).values()
    for cascade in (Cascade(H[0], T), Cascade(H[:1], T[:1], D), Cascade(H[0], T, D[0])):
        assert cascade.shape == (50, 2, 1, 4) and len(set(fingerprints(cascade))) == 50
        assert among(cascade, fingerprints(cascade[:20])).tolist() == [True] * 20 + [False] * 30
    assert_array_equal(fingerprints(Cascade(H, T[0])), fingerprints(Cascade(H, T[[0] * 50])))
    assert (
        among(Cascade(H, T, D), fingerprints(H[:20])).sum() == 20
    )  # As a run folder of 0.2.0 has them.


def test_a_cascade_is_still_its_h_for_a_user_who_converts_it(rng, monkeypatch):
    monkeypatch.undo()
    cascade = hops(rng, 2)
    assert_array_equal(np.asarray(cascade), cascade.H)


def test_a_batch_too_large_for_memory_is_refused():
    sizes = {"n_users": 256, "n_feeds": 256, "n_elements": 1, "n_antennas": 1}
    with pytest.raises(InputError, match="over the limit of 16 GiB"):
        gym.make_vec(ID, 65_536, sinr_threshold=0, **sizes)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_an_env_carries_on_with_its_models_episode(clone):
    env = gym.make(ID, channel_model=fading, **SIZES)
    env.reset(seed=0)
    action = np.ones(env.action_space.shape)
    env.step(action)
    twin = clone(clone(env))
    assert [twin.step(action)[1] for _ in range(3)] == [env.step(action)[1] for _ in range(3)]


def test_a_model_that_cannot_repeat_itself_cannot_be_copied(rng):
    env = gym.make(ID, channel_model=lambda _: fading(rng), **SIZES)
    env.reset(seed=0)
    with pytest.raises(InputError, match="cannot be copied"):
        copy.deepcopy(env)
