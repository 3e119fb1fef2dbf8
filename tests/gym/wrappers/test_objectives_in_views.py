import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

import ris_gym
import ris_gym.viewer.pictures  # Before a test replaces `pixels`, which its modules import.
from ris_gym import Beamspace, DiscretePhases, InputError, Posterior, RisOnlyAction
from ris_gym.viewer import frame, probes

ID, FEEDS = "TransRIS-v0", "TransRISMultiFeed-v0"
SMALL = {"n_elements": 8, "n_users": 2, "n_antennas": 2, "power_dbm": 10, "phase_bits": 2}
NAMES = ("sum_rate", "max_min", "energy_efficiency", "least_power")
FILLING = [
    RisOnlyAction,
    DiscretePhases,
    lambda env: Beamspace(env, "optimal"),
    lambda env: Beamspace(env, "optimal", codebook=8),
]


def fair(rates, power_w):
    return np.log1p(rates).sum(-1)


def begun(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    return env


def best_on_a_grid(task, H, design):
    splits, spent = np.linspace(0, 1, 101), np.geomspace(1e-3, 1, 100)
    p = (np.c_[splits, 1 - splits][:, None] * spent[:, None]).reshape(-1, 2) * task.scenario.power_w
    return ris_gym.score(task, H, ris_gym.Design(design.f, p, design.W, applied=True)).max()


@pytest.mark.parametrize(("objective", "access"), [*itertools.product(NAMES, ("linear", "noma"))])
def test_filled_in_powers_beat_a_grid_also_after_configure(objective, access):
    for view in FILLING:
        env = begun(view(gym.make(ID, **SMALL)))
        env.unwrapped.configure(objective=objective, access=access)
        task, H = begun(env).unwrapped.task, env.unwrapped.channel
        score = env.step(env.action_space.sample())[-1]["score"]
        design = env.unwrapped.design
        assert 0 < 0.9999 * best_on_a_grid(task, H, design) <= score
    completed = ris_gym.complete_design(task, H, design.f)
    assert ris_gym.score(task, H, completed) == pytest.approx(score, rel=1e-4)


@pytest.mark.parametrize("access", ["linear", "noma"])
@pytest.mark.parametrize("power_dbm", [20, 50])
def test_the_least_power_survives_a_float32_action_at_a_high_snr(access, power_dbm):
    envs = gym.make_vec(ID, 200, objective="least_power", access=access, power_dbm=power_dbm)
    envs = begun(Beamspace(envs, "optimal"))
    info = envs.step(np.zeros(envs.action_space.shape))[-1]
    assert info["qos_met"].all() and info["score"].min() > power_dbm


@pytest.mark.parametrize("view", FILLING)
def test_a_view_without_a_rule_names_one_that_works(view):
    with pytest.raises(InputError, match=r"objective fair.*Beamspace and powers='learned'"):
        view(gym.make(ID, objective=fair, **SMALL))
    env = begun(view(gym.make(ID, **SMALL)))
    env.unwrapped.configure(objective=fair)
    with pytest.raises(InputError, match="objective fair"):
        begun(env).step(env.action_space.sample())


@pytest.mark.parametrize("goal", [{"objective": "max_min"}, {"access": "noma"}, {"access": "rsma"}])
def test_the_precoder_of_the_sum_rate_is_refused_elsewhere(goal):
    envs = gym.make_vec(FEEDS, 2, **goal)
    with pytest.raises(InputError, match="the env's own action"):
        ris_gym.VectorRisOnlyAction(envs)
    task = envs.unwrapped.task
    with pytest.raises(InputError, match="no rule"):
        ris_gym.complete_design(task, ris_gym.sample_channels(task, 1, 0), np.ones(64))


@pytest.mark.parametrize(
    ("objective", "size"), [*zip((*NAMES, fair), (9, 9, 10, 10, 10), strict=True)]
)
def test_beamspace_has_an_entry_for_the_spent_power_where_saving_can_pay(objective, size):
    env = Beamspace(gym.make(ID, objective=objective, access="noma"))
    assert env.action_space.shape == (size,)
    with pytest.warns(UserWarning, match="unwrapped"):
        check_env(env, skip_render_check=True)
    probing = Beamspace(Posterior(gym.make("TransRISPilot-v0", objective=objective)), codebook=4)
    assert np.isfinite(begun(probing).step(3)[1])


@pytest.mark.parametrize("power_dbm", [-8, 15])
def test_the_spent_power_runs_from_the_budget_to_below_what_any_beam_needs(power_dbm):
    envs = Beamspace(gym.make_vec(ID, 3, objective="least_power", power_dbm=power_dbm))
    actions, H = np.zeros((3, 10)), ris_gym.sample_channels(ris_gym.Scenario(), 1, 0, split="train")
    actions[:, -1] = 1, 0, -1
    envs.reset(seed=0, options={"channel": H[0]})
    met, scenario = envs.step(actions)[-1]["qos_met"], envs.unwrapped.scenario
    alone = 30 * np.linalg.norm(H[0], 2, (1, 2)) ** 2 * scenario.transmit_snr
    floor = min(0.1, (0.1 / alone).sum())
    spent = envs.unwrapped.design.p.sum(-1) / scenario.power_w
    assert_allclose(spent, [1, floor**0.5, floor], rtol=1e-2)
    assert met[0] and not met[2]


def test_learned_powers_lie_far_enough_apart_for_a_high_noma_threshold():
    envs = begun(Beamspace(gym.make_vec(ID, 50, access="noma", sinr_threshold=10, power_dbm=30)))
    envs.step(np.tile(np.r_[np.zeros(6), -0.6, 0, 0.6], (50, 1)))
    p = envs.unwrapped.design.p
    assert (p.max(-1) > 110 * p.min(-1)).all()  # The least ratio with which three users meet it.


def test_configure_may_not_change_the_beamspace_action():
    env = Beamspace(gym.make(ID, objective="least_power"))
    env.unwrapped.configure(objective=fair)
    assert begun(env).step(np.r_[np.zeros(9), 1])[1] > 0
    env.unwrapped.configure(objective="max_min")
    with pytest.raises(InputError, match="wrap a new env"):
        env.reset()


@pytest.mark.parametrize(
    ("env_id", "goal", "title"),
    [
        (ID, {"objective": "least_power", "access": "noma"}, "Power saved: {:.3g} dB\nNOMA, "),
        ("TransRISPilot-v0", {"objective": fair, "sinr_threshold": 0}, "fair: {:.3g}\nlinear"),
        (FEEDS, {"access": "rsma", "sinr_threshold": 0}, "Served rate: {:.3g} bit/s/Hz\nrate-sp"),
    ],
)
def test_a_picture_shows_the_slots_score(env_id, goal, title, monkeypatch):
    titles = []
    for module in (frame, probes):
        monkeypatch.setattr(
            module, "pixels", lambda f: titles.extend(a.get_title() for a in f.axes)
        )
    env = gym.make(env_id, render_mode="rgb_array", power_dbm=30, **goal).unwrapped
    env = begun(RisOnlyAction(env) if env_id == ID else env)
    for _ in range(7):
        info = env.step(env.action_space.sample())[-1]
    env.render()
    assert info["score"] > 0 and any(t.startswith(title.format(info["score"])) for t in titles)
