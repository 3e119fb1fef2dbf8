"""STAR and active surfaces in the env, against their constraints and plain loops."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ris_gym
from ris_agents.functional import step_reward
from ris_gym import Geometry, InputError, InputWarning, Task

FEEDS, REFLECTING = "TransRISMultiFeed-v0", "ReflectingRIS-v0"
SMALL = {"n_elements": 6, "n_users": 3, "n_feeds": 2, "n_antennas": 2}
STARS = "star", "star_coupled", "star_switched", "two_halves"
KINDS = *STARS, "active"


def stepped(surface, seed, scale=1.0, **options):
    """Return an env after a random action, that action, its channel, and the step's results."""
    env = gym.make(REFLECTING, surface=surface, **SMALL | options)
    obs, _ = env.reset(seed=seed)
    action = scale * np.random.default_rng(seed).normal(size=env.action_space.shape)
    cascade = env.unwrapped.cascade
    return env.unwrapped, action, cascade, (obs, *env.step(action)[1::3])


def amplified_w(design, cascade):
    incident = np.square(np.abs(cascade.T @ design.V)).sum(-1)
    return np.square(np.abs(design.f)) @ (incident + 10**-11.5)


@given(
    st.sampled_from(KINDS), st.integers(0, 99), st.sampled_from([0, 1e-3, 1, 1e30]), st.booleans()
)
def test_any_action_meets_the_constraints_and_its_design_has_an_action(kind, seed, scale, rounds):
    options = {"phase_bits": 2} if rounds else {}
    env, _, cascade, (_, reward, _) = stepped(kind, seed, scale, **options)
    design = env.design
    if kind == "active":
        assert amplified_w(design, cascade) <= 1e-3 * (1 + 1e-9)
        assert np.abs(design.f).max() <= 1000 * (1 + 1e-9)
    else:
        r, t = design.f.reshape(2, 6)
        assert (np.abs(r) ** 2 + np.abs(t) ** 2).max() <= 1 + 1e-9
        assert kind == "star" or np.abs((r * t.conj()).real).max() < 1e-9
        assert kind in STARS[:2] or not (r * t).any()
        assert kind != "two_halves" or not (r[3:].any() or t[:3].any())
    assert not rounds or np.allclose(design.f.real * design.f.imag, 0, atol=1e-6)
    env.reset(seed=seed)
    assert env.step(ris_gym.encode_action(env.task, design))[1] == pytest.approx(reward, 1e-4, 1e-9)
    assert_allclose(env.design.f, design.f, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_sinrs_and_the_power_are_those_of_a_plain_loop(kind):
    options = {"objective": "energy_efficiency", "element_power_dbm": 10}
    env, _, cascade, (_, _, info) = stepped(kind, 0, **options)
    design, noise_w, power_w = env.design, 10**-11.5, env.design.p.sum() + 0.1 + 6 * 0.01
    for k in range(3):
        f = design.f if kind == "active" else design.f.reshape(2, 6)[int(k == 2)]
        row = design.W[:, k].conj() @ cascade.H[k] @ np.diag(f)
        heard = np.abs((row @ cascade.T + design.W[:, k].conj() @ cascade.D[k]) @ design.V) ** 2
        noise = noise_w * (1 + (kind == "active") * np.linalg.norm(row) ** 2)
        assert info["sinr"][k] == pytest.approx(heard[k] / (heard.sum() - heard[k] + noise))
    power_w += amplified_w(design, cascade) if kind == "active" else 0
    assert info["score"] == pytest.approx(info["sum_rate"] / power_w)


def test_a_design_cannot_score_by_breaking_a_constraint():
    env, _, cascade, _ = stepped("star", 0)
    whole = ris_gym.PrecodedDesign(np.ones(12), env.design.V, env.design.W)
    legal = ris_gym.PrecodedDesign(np.full(12, 0.5**0.5), env.design.V, env.design.W)
    assert_allclose(*(ris_gym.sinr(env.task, cascade, each) for each in (whole, legal)))


@pytest.mark.parametrize("access", ["linear", "noma", "rsma"])
@pytest.mark.parametrize("kind", KINDS)
def test_step_reward_is_the_envs_and_its_gradient_that_of_finite_differences(kind, access):
    env, action, _, (obs, reward, _) = stepped(kind, 1, access=access, power_dbm=50)
    given, nudge = (
        torch.tensor(action, requires_grad=True),
        1e-6 * torch.tensor(action[::-1].copy()),
    )
    value = step_reward(env.task, obs, given)
    assert value.item() == pytest.approx(reward, rel=1e-4)
    change = step_reward(env.task, obs, given + nudge) - step_reward(env.task, obs, given - nudge)
    assert torch.autograd.grad(value, given)[0] @ nudge == pytest.approx(
        change.item() / 2, rel=1e-4
    )


def test_a_geometry_mirrors_the_ranges_of_those_behind_and_points_decide_for_themselves():
    def xs(**options):
        env = gym.make(REFLECTING, **SMALL | options)
        env.reset(seed=0)
        return env.unwrapped.users_m[:, 0]

    assert_allclose(xs(surface="star"), xs() * [1, 1, -1])
    assert_allclose(xs(surface="star", behind=[1, 0, 0]), xs() * [-1, 1, 1])
    points = Geometry(users_m=[(-5, 0, 0), (5, 0, 0), (6, 0, 0)])
    assert_allclose(xs(surface="star", geometry=points), [-5, 5, 6])
    assert Task.build(env=REFLECTING, surface="star", geometry=points).link.surface.behind[0]


@pytest.mark.parametrize("kind", ["star_coupled", "active"])
def test_specs_vector_envs_and_pictures_follow_the_surface(kind):
    options = SMALL | {"surface": kind, "speed_mps": 1, "delay_slots": 1, "access": "rsma"}
    env = gym.make(REFLECTING, render_mode="rgb_array", **options)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.task == env.unwrapped.task
    envs, action = gym.make_vec(REFLECTING, 2, **options), np.full(env.action_space.shape, 0.5)
    assert_allclose(env.reset(seed=1)[0], envs.reset(seed=0)[0][1], atol=1e-5)
    before = env.render()[:, 960:]
    assert env.step(action)[1] == pytest.approx(envs.step(np.stack([action] * 2))[1][1])
    assert_allclose(env.unwrapped.design.f, envs.design.f[1])
    assert before.shape == (320, 320, 3) and (
        kind != "active" or (env.render()[:, 960:] != before).any()
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"surface": "stars"}, "star_coupled"),
        ({"surface": "star", "behind": [True]}, "one flag for each"),
        ({"surface": "star_coupled", "phase_bits": 1}, "quarter turn"),
        ({"surface": "star", "min_amplitude": 0.5}, "passive element"),
        ({"surface": "active", "unit_modulus": True}, "passive element"),
        ({"surface": "active", "switching_cost": 1}, "switching_cost=0"),
        ({"surface": "active", "noise_dbm": [-80, -85, -90]}, "surface_noise_dbm"),
        ({"surface": "star", "flight": {"carries": "surface"}}, "faces down"),
        ({"surface": "active", "geometry": {"users_m": [(-5, 0, 0)]}}, "behind the surface"),
        ({"surface": "star", "geometry": {"users_m": [(-5, 0, 0)]}, "behind": [0]}, "drop it"),
        ({"surface": "star", "geometry": {"station_m": (-5, 0, 0)}}, "base station"),
    ],
)
def test_what_does_not_combine_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        gym.make(REFLECTING, **options)


def test_a_setting_without_effect_and_a_surface_that_attenuates_are_warned_of():
    for options in ({"behind": [1, 0, 0]}, {"max_gain_db": 3}, {"element_power_dbm": 3}):
        with pytest.warns(InputWarning, match="no effect"):
            gym.make(REFLECTING, **options)
    with pytest.warns(InputWarning, match="attenuate"):
        gym.make(FEEDS, surface="active")
    with pytest.raises(InputError, match="Refine"):
        ris_gym.RisOnlyAction(gym.make(FEEDS, surface="star"))


@pytest.mark.parametrize("kind", KINDS)
def test_refine_plays_the_design_that_it_has_shown(kind):
    env = ris_gym.Refine(gym.make(REFLECTING, surface=kind, power_dbm=40, **SMALL), 8)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    rates = [env.step(action)[4]["sum_rate"] for _ in range(8)]
    assert rates[-1] == pytest.approx(rates[-2], rel=0.15)
