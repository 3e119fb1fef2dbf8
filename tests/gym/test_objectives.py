"""Objectives and access schemes in the envs, against formulas written out by hand."""

import functools
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import ris_gym
from ris_gym import InputError, InputWarning, Task

STATIC, MOBILE, FEEDS, PILOT = (f"TransRIS{k}-v0" for k in ("", "Mobile", "MultiFeed", "Pilot"))
NAMES = ["sum_rate", "max_min", "energy_efficiency", "least_power"]
LINKS = [*itertools.product([STATIC, FEEDS], ["linear", "noma"]), (FEEDS, "rsma")]


def fair(rates, power_w):
    return np.sqrt(rates).sum(-1) / (1 + power_w)


def rates_by_hand(task, channels, design):
    K, noise = task.scenario.n_users, task.scenario.noise_w
    if task.feeds:
        E, V = [H @ np.diag(design.f) @ channels.T for H in channels.H], design.V
    else:
        E, V = [(H @ design.f)[:, None] for H in channels], np.sqrt(design.p)[None]
    h = np.array([design.W[:, k].conj() @ E[k] / noise[k] ** 0.5 for k in range(K)])
    S, gain = np.abs(h @ V) ** 2, (np.abs(h) ** 2).sum(1)

    def rate(user, stream, others):
        return np.log2(1 + S[user, stream] / (1 + sum(S[user, i] for i in others)))

    if task.access == "noma":
        stronger = [[i for i in range(K) if gain[i] > gain[j]] for j in range(K)]
        return np.array([min(rate(k, j, stronger[j]) for k in [j, *stronger[j]]) for j in range(K)])
    private = np.array([rate(k, k, set(range(K)) - {k}) for k in range(K)])
    if task.access == "linear":
        return private
    return private + design.split * min(rate(k, K, range(K)) for k in range(K))


@pytest.mark.parametrize("objective", [*NAMES, fair])
@pytest.mark.parametrize(("env_id", "access"), LINKS)
def test_rates_scores_and_rewards_follow_their_formulas(env_id, access, objective, rng):
    feeds, threshold = env_id == FEEDS, 2e-3
    weights = np.array([1, 2, 0.5]) if feeds else 1
    own = {"rate_weights": weights} if feeds else {}
    sizes = {"n_users": 3, "noise_dbm": [-50, -53, -47], "sinr_threshold": threshold}
    env = gym.make(env_id, objective=objective, access=access, phase_bits=3, **sizes, **own)
    base, task, seen = env.unwrapped, env.unwrapped.task, set()
    env.reset(seed=0)
    for size in np.geomspace(0.02, 1, 40):
        channels = base.cascade if feeds else base.channel
        _, reward, _, _, info = env.step(size * rng.uniform(-1, 1, task.action_size))
        rates, power = rates_by_hand(task, channels, base.design), base.design.p.sum()
        budget = circuit = 0.1 if feeds else 10**-3.8
        value = {
            "sum_rate": sum(weights * rates),
            "max_min": min(weights * rates),
            "energy_efficiency": sum(weights * rates) / (power + circuit),
            "least_power": 10 * np.log10(budget / power),
            fair: fair(weights * rates, power),
        }[objective]
        seen.add(met := min(2**rates - 1) >= threshold)
        assert info["rates"] == pytest.approx(rates)
        assert info["score"] == pytest.approx(value * met, abs=1e-9)
        assert ris_gym.score(task, channels, base.design) == pytest.approx(info["score"], abs=1e-9)
        if not task.has_penalty:
            scale = budget + circuit if objective == "energy_efficiency" else 1
            missing = np.maximum(0, 1 - (2**rates - 1) / threshold).mean()
            assert reward == pytest.approx(value * scale if met else -missing, abs=1e-9)
    assert seen == {True, False}


@pytest.mark.parametrize(
    ("env_id", "access"), [(STATIC, "noma"), (MOBILE, "noma"), (PILOT, "noma"), (FEEDS, "rsma")]
)
@pytest.mark.parametrize("objective", ["least_power", fair])
def test_every_env_passes_the_checker_and_equals_its_vector_form(env_id, access, objective, rng):
    options = {"objective": objective, "access": access, "sinr_threshold": 1e-3}
    check_env(gym.make(env_id, **options).unwrapped, skip_render_check=True)
    native, sync = (gym.make_vec(env_id, 2, mode, **options) for mode in (None, "sync"))
    native.reset(seed=1), sync.reset(seed=1)
    for size in [0, *[0.3] * 12]:
        actions = rng.uniform(-1, 1, native.action_space.shape) * size - (not size)
        assert native.step(actions)[1] == pytest.approx(sync.step(actions)[1], rel=1e-4, abs=1e-6)


def test_a_linear_design_keeps_its_rates_under_rate_splitting(rng):
    linear, split = (Task.build(env=FEEDS, access=access) for access in ("linear", "rsma"))
    channels = ris_gym.sample_channels(linear, 2, 0)
    design = ris_gym.decode_action(linear, rng.uniform(-1, 1, (2, linear.action_size)))
    played = ris_gym.decode_action(split, ris_gym.encode_action(split, design))
    expected = ris_gym.sinr(linear, channels, design)
    assert ris_gym.sinr(split, channels, played) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(InputError, match="access='rsma'"):
        ris_gym.sinr(linear, channels, played)


def test_only_linear_access_limits_the_threshold(recwarn):
    env = gym.make(STATIC, access="NOMA", sinr_threshold=2)
    gym.make(FEEDS, access="rsma", n_feeds=1)
    assert env.unwrapped.scenario.sinr_threshold == 2 and not recwarn.list
    with pytest.raises(InputError, match="access='noma'"):
        env.unwrapped.configure(access="linear")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"access": "rsma"}, "NOMA is already optimal"),
        ({"access": "nomma"}, "did you mean 'noma'"),
        ({"objective": "maxmin"}, "did you mean 'max_min'"),
        ({"objective": 3}, "give a name"),
        ({"objective": "least_power", "sinr_threshold": 0}, "above 0"),
        ({"objective": "max_min", "qos_penalty": 3}, "drop qos_penalty"),
        ({"objective": "numpy:pi"}, "is no function"),
        ({"objective": lambda r, p: 1 / 0}, r"ZeroDivisionError.*test_objectives.py:\d+"),
        ({"objective": lambda r, p: p * np.nan}, r"test_objectives.py:\d+ returned NaN"),
        ({"objective": lambda r, p: -p}, r"test_objectives.py:\d+ .*negative.*sinr_threshold=0"),
        ({"objective": lambda r, p: r.min()}, r"test_objectives.py:\d+ returned shape \(\)"),
        ({"objective": lambda r, p: r}, "returned shape"),
        ({"objective": lambda r, p: None}, "not real numbers"),
        ({"objective": lambda r, p: r.sum(-1) / r.max()}, "alone and in a batch"),
    ],
)
def test_a_bad_objective_or_access_is_refused_with_its_cause(options, words):
    with pytest.raises(InputError, match=words):
        gym.make(STATIC, **options)


def test_a_circuit_power_without_effect_gets_a_warning():
    with pytest.warns(InputWarning, match="only 'energy_efficiency'"):
        gym.make(STATIC, circuit_power_dbm=0)


def test_a_function_is_checked_in_every_slot_but_only_where_the_qos_is_met():
    def per_watt(rates, power_w):
        return (rates.sum(-1) - 0.5) / power_w

    env = gym.make(STATIC, objective=per_watt, sinr_threshold=1e-9)
    env.reset(seed=0)
    assert env.step(-np.ones(env.action_space.shape))[1] == -1
    with pytest.raises(InputError, match="negative"):
        env.step(np.full(env.action_space.shape, 0.01))


def test_a_function_survives_configure_and_pickling_but_stays_out_of_the_space():
    env = gym.make(STATIC, objective=lambda rates, power_w: 7 + 0 * power_w, sinr_threshold=0)
    env.unwrapped.configure(power_dbm=0)
    env.reset(seed=0)
    assert env.step(np.ones(env.action_space.shape))[1] == 7
    pickle.dumps(env.observation_space)
    with pytest.raises(InputError, match="objective='module:function'"):
        env.spec.to_json()
    with pytest.raises(InputError, match="pass it again"):
        gym.make(STATIC, scenario=env.observation_space.settings)
    env.unwrapped.configure(objective="max_min")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.ones(env.action_space.shape))
    assert reward == info["rates"].min()


def test_a_settings_file_finds_the_function_beside_it_and_a_spec_keeps_it(tmp_path):
    (tmp_path / "goal.py").write_text("def five(rates, power_w):\n    return 5 + 0 * power_w\n")
    (tmp_path / "task.toml").write_text('objective = "goal.py:five"\nsinr_threshold = 0\n')
    task = Task.build(tmp_path / "task.toml")
    env = gym.make(EnvSpec.from_json(gym.make(STATIC, scenario=task).spec.to_json()))
    env.reset(seed=0)
    assert env.step(np.ones(env.action_space.shape))[1] == 5 and task.scoring.title == "five"


WEIGHT = 1.0


def test_a_key_tells_functions_closures_and_globals_apart(monkeypatch):
    def closure(weight):
        return lambda rates, power_w: rates @ weight

    def helper(rates):
        return WEIGHT * rates.sum(-1)

    class Scaled:
        def __init__(self, by):
            self.by = by

        def __call__(self, rates, power_w):
            return self.by * power_w

    def keys():
        functions = [
            *(closure(np.full(3, weight)) for weight in (3, 4)),
            *(functools.partial(np.add, dtype=kind) for kind in (float, int)),
            *(lambda rates, power_w, by=by: by * power_w for by in (1, 2)),
            Scaled(1),
            Scaled(2),
            lambda rates, power_w: rates.min(-1),
            lambda rates, power_w: rates.max(-1),
            lambda rates, power_w: helper(rates),
        ]
        return [Task.build(objective=each).key()["objective"] for each in functions]

    first = keys()
    assert len(set(first)) == len(first) and keys() == first
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert keys()[:-1] == first[:-1] and keys()[-1] != first[-1]
    assert not {"objective", "access", "circuit_power_dbm"} & Task.build().key().keys()
