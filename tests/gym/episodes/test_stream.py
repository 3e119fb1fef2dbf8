"""The seeded results of the -v0 envs and their views. If one fails, the change needs a new -vN.

To pin a new case, run this file as a script and add its line to streams.json.
"""

import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ris_gym
from ris_gym import Beamspace, Cascade, Posterior, Refine, Scenario, sample_channels

STATIC, MOBILE = "TransRIS-v0", "TransRISMobile-v0"
FEEDS, PILOT = "TransRISMultiFeed-v0", "TransRISPilot-v0"
POOL = {"channels": sample_channels(Scenario(), 9, 0), "estimation_error": 0.1}
PLACED = {"geometry": {}, "noise_dbm": -95, "n_elements": 16}
DRAWN = {"feed": "rayleigh", "direct_gain_db": -3, "power_dbm": 5}
NOISY = {"estimation_error": 0.1}


def normal(rng, *shape):
    return 1e-3 * rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def fading(rng):
    while True:
        yield normal(rng, 3, 4, 30)


def fading_hops(rng):
    while True:
        yield Cascade(normal(rng, 4, 2, 64), 100 * normal(rng, 64, 4))


HOPS = Cascade(normal(np.random.default_rng(0), 5, 4, 2, 64))
CASES = {
    "static": (STATIC, {}, None),
    "static, planar and noisy": (STATIC, NOISY | {"surface_rows": 3, "phase_bits": 2}, None),
    "static, given": (STATIC, POOL, None),
    "static, a model": (STATIC, {"channel_model": fading, "access": "noma"}, None),
    "mobile": (MOBILE, {}, None),
    "mobile, late": (MOBILE, {"delay_slots": 3, "estimation_error": 0}, None),
    "mobile, a model": (MOBILE, {"channel_model": fading, "objective": "max_min"}, None),
    "feeds": (FEEDS, {"sinr_threshold": 0}, None),
    "feeds, drawn hops": (FEEDS, DRAWN | {"access": "rsma"}, None),
    "feeds, drawn hops and noisy": (FEEDS, DRAWN | NOISY, None),
    "feeds, given": (FEEDS, {"channels": HOPS, "direct_gain_db": 0} | NOISY, None),
    "feeds, a model": (FEEDS, {"channel_model": fading_hops, "direct_gain_db": 0}, None),
    "geometry": (FEEDS, PLACED, None),
    "geometry, noisy": (FEEDS, PLACED | NOISY, None),
    "pilot": (PILOT, {}, None),
    "pilot, given": (PILOT, {"channels": POOL["channels"], "min_amplitude": 0.5}, None),
    "RisOnlyAction": (STATIC, NOISY | {"objective": "energy_efficiency"}, ris_gym.RisOnlyAction),
    "RisOnlyAction, geometry": (FEEDS, PLACED | NOISY, ris_gym.RisOnlyAction),
    "RisOnlyAction, pilot": (PILOT, {}, ris_gym.RisOnlyAction),
    "Beamspace": (STATIC, {}, Beamspace),
    "Beamspace, mobile": (MOBILE, {}, partial(Beamspace, powers="optimal")),
    "DiscretePhases": (STATIC, {"phase_bits": 2} | NOISY, ris_gym.DiscretePhases),
    "Posterior": (PILOT, {}, lambda env: Beamspace(Posterior(env))),
    "Refine": (FEEDS, {}, partial(Refine, steps=3)),
    "Refine, geometry and noisy": (FEEDS, PLACED | NOISY, partial(Refine, steps=3)),
}
PINNED = Path(__file__).with_name("streams.json")

pytestmark = pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")


def stream(case):
    """Return sums that every entry of the observations and every reward have a part in."""
    env_id, options, view = CASES[case]
    env, sums = (view or (lambda env: env))(gym.make(env_id, **options)), []
    env.action_space.seed(0)
    held = sample_channels(env.unwrapped.scenario, 1, 0, split="train")[0]
    for arguments in ({"seed": 0}, {}, {"options": {"channel": held}}):
        observations, rewards, ended = [env.reset(**arguments)[0]], [], False
        while len(rewards) < 8 and not ended:
            obs, reward, ended, _, info = env.step(env.action_space.sample())
            observations.append(obs)
            rewards.append(reward + info["sum_rate"])
        entries = np.ravel(observations).astype(float)
        mixed = entries @ np.cos(np.arange(len(entries))) / np.linalg.norm(entries)
        sums += [mixed, np.sqrt(np.mean(entries**2)), np.mean(rewards)]
    return [round(float(each), 5) for each in sums]


@pytest.mark.parametrize("case", CASES)
def test_a_seed_gives_the_same_three_episodes(case):
    assert_allclose(stream(case), json.loads(PINNED.read_text())[case], rtol=1e-3, atol=1e-3)


def test_a_seed_gives_the_same_test_channels(paper):
    assert_allclose(sample_channels(paper, 2, 0)[1, 2, 3, 29], -3.35612e-4 + 2.56192e-4j, rtol=1e-4)


@pytest.mark.parametrize(
    ("env_id", "options"), [(FEEDS, DRAWN), (FEEDS, PLACED), (PILOT, {}), (MOBILE, {})]
)
def test_a_seed_gives_the_same_test_channels_of_a_task(env_id, options):
    name = f"test channels, {env_id} {options}"
    assert_allclose(drawn(env_id, options), json.loads(PINNED.read_text())[name], rtol=1e-4)


def drawn(env_id, options):
    channels = sample_channels(ris_gym.Task.build(env=env_id, **options), 2, 0)
    hops = channels.parts().values() if isinstance(channels, Cascade) else [channels]
    return [float(f"{hop.flat[-1].real:.5g}") for hop in hops]


if __name__ == "__main__":
    found = {case: stream(case) for case in CASES}
    for each in (FEEDS, DRAWN), (FEEDS, PLACED), (PILOT, {}), (MOBILE, {}):
        found[f"test channels, {each[0]} {each[1]}"] = drawn(*each)
    print(json.dumps(found).replace('], "', '],\n"'))
