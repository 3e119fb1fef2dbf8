"""Seeds, the user's metrics, and samples that are not independent."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ris_gym
from ris_baselines import Compute, Entry, Evaluation, Expert, evaluate, solve
from ris_baselines.scoring.intervals import Units, mean_estimate
from ris_gym import InputError, InputWarning, Task

QUICK = {"schemes": False, "compute": Compute(workers=1)}
METRICS = {"efficiency": lambda design, info: info["sum_rate"] / (design.p.sum() + 0.1)}


def beam(seed):
    return lambda obs: np.random.default_rng(seed).uniform(-1, 1, 12)


def test_a_list_is_one_row_with_a_band_and_loads_again(small, tmp_path):
    seeds = [Entry(beam(seed), curve=([0, 10 + seed], [0, 10 + seed])) for seed in range(3)]
    policies = {"all": seeds, **{f"seed {seed}": each for seed, each in enumerate(seeds)}}
    result = evaluate(policies, small, count=6, metrics=METRICS, **QUICK)
    each = np.array([result.values(f"seed {seed}") for seed in range(3)])
    row = result["all"]
    assert (row["seeds"], row["served_rate"]) == (3, pytest.approx(each.mean()))
    assert row["served_rate_high"] == mean_estimate(Units.of(each)).high
    assert result.curves["all"] == ([0, 10], [[0, 10]] * 3)
    result.save(tmp_path)
    again = Evaluation.load(tmp_path)
    assert (again.summary, again.curves) == (result.summary, result.curves)


def test_a_metric_is_scored_for_policies_and_baselines_alike(small):
    expert = Expert(small, "fast")
    policies = {"batched": expert, "alone": lambda obs: expert.predict(obs)[0]}
    result = evaluate(policies, small, count=4, metrics=METRICS, **QUICK)
    solution = solve(small, ris_gym.sample_channels(small, 4, 0), "fast")
    for name in ("batched", "alone", "fast"):
        expected = solution.sum_rate.mean() / (small.power_w + 0.1)
        assert result[name]["efficiency"] == pytest.approx(expected, rel=1e-4)
    assert result["ao"]["efficiency_low"] < result["ao"]["efficiency"]


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"reward": lambda *_: 0}, "cannot be called"),
        ({"gain": lambda design, info: design.p}, "one finite number"),
        ({"gain": lambda design, info: info["gain"]}, "KeyError .* at .*test_rows"),
    ],
)
def test_a_bad_metric_is_named(small, metrics, message):
    with pytest.raises(InputError, match=message):
        evaluate({"mine": beam(0)}, small, count=2, metrics=metrics, **QUICK)


def test_episodes_of_a_file_are_no_surer_than_its_channels(small, tmp_path):
    H = ris_gym.sample_channels(small, 8, 0, split="train")
    by_channel = evaluate({}, small, H, **QUICK)["fast"]
    result = evaluate({"mine": beam(0)}, small, H, count=20, episodes=True)
    widths = [
        row["served_rate_high"] - row["served_rate_low"] for row in (by_channel, result["fast"])
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.2)
    assert (result.bound >= result.values("fast")).all()
    result.save(tmp_path)
    assert Evaluation.load(tmp_path).summary == result.summary


def test_a_file_that_repeats_its_channels_counts_each_once(small):
    H = ris_gym.sample_channels(small, 3, 0, split="train")
    once, often = (evaluate({}, small, each, **QUICK)["fast"] for each in (H, H.repeat(3, 0)))
    assert often["served_rate_low"] == pytest.approx(once["served_rate_low"])


def test_an_own_model_is_scored_and_a_fixed_trace_gets_no_interval(small, short_episodes):
    def fading(rng):
        return ris_gym.sample_channels(small, 6, int(rng.integers(2**32)), split="train")

    result = evaluate({"mine": beam(0)}, Task.build(small, channel_model=fading), count=4, **QUICK)
    assert result["mine"]["reward_low"] < result["mine"]["reward"] and not result.about["notes"]

    trace = fading(np.random.default_rng(0))[:3]
    env = gym.make("TransRISMobile-v0", 3, scenario=small, channel_model=lambda rng: trace)
    with pytest.warns(InputWarning, match="distinct test episodes: 1"):
        result = evaluate({"mine": lambda obs: np.ones(22)}, env, count=2)
    rates = ris_gym.sum_rate(small, trace, ris_gym.decode_action(small, np.ones(22)))
    assert_allclose(result.scores["mine"].sum_rate, rates.mean())
    assert result["mine"]["reward_low"] is None

    unseeded = Task.build(small, channel_model=lambda rng: ris_gym.sample_channels(small, 6))
    with pytest.raises(InputError, match="draw only from the generator"):
        evaluate({}, unseeded)


def test_an_id_stands_for_its_env(short_episodes):
    with pytest.raises(InputError, match="did you mean 'TransRISMobile-v0'"):
        evaluate({}, "TransRISMobil-v0")
    assert evaluate({}, "TransRIS-v0", count=1, episodes=True).task == Task()


@pytest.mark.parametrize("names", [(1, "1"), ("fast", "fast (policy)")])
def test_two_rows_of_one_name_are_refused(names, small):
    with pytest.raises(InputError, match="two rows are called"):
        evaluate(dict.fromkeys(names, beam(0)), small)
