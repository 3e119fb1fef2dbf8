import warnings

import gymnasium as gym
import numpy as np
import pytest

import ris_gym
from ris_gym import InputWarning
from ris_gym.channels.fingerprints import fingerprints


def test_an_env_on_test_channels_warns_however_they_were_kept(paper):
    test, train = (ris_gym.sample_channels(paper, 40, 0, split=s) for s in ("test", "train"))
    mixed = np.concatenate([train, test[:30:-1]]).astype(np.complex64)
    for make in (gym.make, gym.make_vec):
        with pytest.warns(InputWarning, match="overlap the test set: 9 of them .*split='train'"):
            make("TransRIS-v0", channels=mixed)
    with warnings.catch_warnings(action="error"):
        gym.make("TransRIS-v0", channels=train)


def test_marks_tell_apart_channels_that_differ_in_one_entry_or_in_order(normal):
    H = np.repeat(normal(1, 2, 2, 3), 4, 0)
    H[1, 1, 1, 2] *= -1
    H[2] = H[2, ::-1]
    assert len(set(fingerprints(H))) == 3 and fingerprints(H)[0] == fingerprints(H)[3]
    assert fingerprints(np.ones((1, 1, 1, 2))).tolist() == [
        5894095906063515648
    ]  # Run folders store them.


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.parametrize(
    ("env", "settings", "row"),
    [
        ("TransRIS-v0", {}, 199),
        ("TransRISPilot-v0", {}, 399),
        ("TransRISMultiFeed-v0", {"feed": "rayleigh"}, 99),
        ("TransRISMultiFeed-v0", {"geometry": {}, "noise_dbm": -110}, 99),
    ],
)
def test_the_test_channels_of_every_seed_of_the_suites_are_known(env, settings, row, seed):
    task = ris_gym.Task.build(env=env, n_elements=4, **settings)
    last = ris_gym.sample_channels(task, row + 1, seed)[row:]
    with pytest.warns(InputWarning, match=f"1 of them .*seed {seed}"):
        gym.make(env, scenario=task.with_channels(last))
