"""The seeded results of the -v0 envs. If one of these fails, the change needs a new -vN."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ris_gym import Scenario, sample_channels

POOL = {"channels": sample_channels(Scenario(), 9, 0), "estimation_error": 0.1}


@pytest.mark.filterwarnings("ignore:these channels overlap the test set")
@pytest.mark.parametrize(
    ("env_id", "options", "expected"),
    [
        ("TransRIS-v0", {}, [0.7179, 0.9975, -18.6004, 0.5703, 0.9946, -17.7225]),
        ("TransRIS-v0", POOL, [0.771, -1.3691, -16.1957, 0.8871, -0.5937, -16.1957]),
        ("TransRISMobile-v0", {}, [0.8282, 0.8137, -16.4372, 0.78, 0.5749, -18.1305]),
    ],
)
def test_a_seed_gives_the_same_two_episodes(env_id, options, expected):
    env, seen = gym.make(env_id, **options), []
    for seed in (0, None):
        env.reset(seed=seed)
        for _ in range(20):
            obs, reward, *_ = env.step(np.full(87, 0.5, np.float32))
        seen += [obs[0], obs[719], reward]
    assert_allclose(seen, expected, atol=5e-4)


def test_a_seed_gives_the_same_test_channels(paper):
    assert_allclose(sample_channels(paper, 2, 0)[1, 2, 3, 29], -3.35612e-4 + 2.56192e-4j, rtol=1e-4)
