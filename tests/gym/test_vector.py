import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose

import ris_gym
from ris_gym import InputError, RisOnlyAction, Scenario, VectorRisOnlyAction

POOL = ris_gym.sample_channels(Scenario(5, 2, 2), 9, 0, split="train")
CASES = [
    ("TransRIS-v0", {}),
    ("TransRIS-v0", {"channels": POOL, "estimation_error": 0.1}),
    ("TransRISMobile-v0", {"phase_bits": 2, "delay_slots": 2}),
    ("TransRISMultiFeed-v0", {"n_elements": 8, "min_amplitude": 0.5}),
    ("TransRISPilot-v0", {"n_pilots": 2, "phase_bits": 2}),
    ("TransRISPilot-v0", {"n_pilots": 1, "channels": POOL}),
    ("TransRISMultiFeed-v0", {"feed": "rayleigh", "direct_gain_db": 0, "estimation_error": 0.1}),
]


def pair(env_id, mode, num_envs=3, **options):
    options["max_episode_steps"] = 4
    singles = [lambda: gym.make(env_id, **options)] * num_envs
    return (
        gym.make_vec(env_id, num_envs, autoreset_mode=mode, **options),
        gym.vector.SyncVectorEnv(singles, autoreset_mode=mode),
    )


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if theirs is None:
        assert ours is None
    elif isinstance(theirs, tuple | list) or theirs.dtype == object:
        for own, other in zip(ours, theirs, strict=True):
            assert_same(own, other)
    else:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_the_native_env_gives_what_sync_vector_env_gives(env_id, options, mode):
    native, sync = pair(env_id, mode, **options)
    assert native.metadata["autoreset_mode"] is mode
    sync.action_space.seed(0)
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    for slot in range(16):
        actions = sync.action_space.sample()
        result = sync.step(actions)
        assert_same(native.step(actions), result)
        # One early reset puts the envs out of step with each other.
        mask = np.array([False, slot == 1, False]) | (
            (result[2] | result[3]) & (mode is AutoresetMode.DISABLED)
        )
        if mask.any():
            assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (native, sync)))
    assert_same(native.reset(seed=[3, None, 1]), sync.reset(seed=[3, None, 1]))


def test_a_batch_that_is_drawn_in_parts_and_a_held_channel_agree_too(paper):
    native, sync = pair("TransRIS-v0", AutoresetMode.NEXT_STEP, num_envs=100)
    options = {"channel": ris_gym.sample_channels(paper, 1, 0)[0]}
    assert_same(native.reset(seed=0, options=options), sync.reset(seed=0, options=options))
    for _ in range(6):
        assert_same(*(envs.step(np.ones((100, 87), np.float32)) for envs in (native, sync)))


def test_the_ris_only_wrappers_agree():
    native = VectorRisOnlyAction(gym.make_vec("TransRIS-v0", 2))
    sync = gym.make_vec("TransRIS-v0", 2, "sync", wrappers=[RisOnlyAction])
    native.reset(seed=0), sync.reset(seed=0)
    assert_same(*(envs.step(np.ones((2, 60), np.float32)) for envs in (native, sync)))


def test_gymnasiums_vector_wrappers_work():
    wrappers = gym.wrappers.vector
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("TransRIS-v0", 2))
    envs = wrappers.DictInfoToList(wrappers.ClipAction(wrappers.NormalizeObservation(envs)))
    envs.reset(seed=0)
    steps = [envs.step(np.ones((2, 87), np.float32)) for _ in range(50)]
    episode = steps[-1][4][1]["episode"]
    assert episode["l"] == 50
    assert episode["r"] == pytest.approx(sum(step[1][1] for step in steps))


def test_one_bad_action_changes_no_env():
    native, sync = pair("TransRIS-v0", AutoresetMode.NEXT_STEP)
    native.reset(seed=0), sync.reset(seed=0)
    actions = np.ones((3, 87), np.float32)
    with pytest.raises(InputError, match="NaN"):
        native.step(actions * [[1], [1], [np.nan]])
    assert_same(native.step(actions), sync.step(actions))


def test_disabled_autoreset_refuses_to_step_a_finished_env():
    envs = gym.make_vec("TransRIS-v0", 2, autoreset_mode="Disabled", max_episode_steps=1)
    envs.reset(seed=0)
    envs.step(np.ones((2, 87)))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.ones((2, 87)))


def test_a_batch_past_the_limits_is_refused():
    with pytest.raises(InputError, match="limit"):
        gym.make_vec("TransRIS-v0", 60_000, n_elements=60_000)
