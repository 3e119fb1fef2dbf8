import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ris_agents
import ris_baselines
import ris_gym
from ris_agents.runs import PRETRAINED, Run
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_gym import InputError, Scenario, Task


def share_of_fast(name, scenario, count=100):
    H = ris_gym.sample_channels(scenario, count, 1)
    score = play(ris_agents.load(name, scenario), Samples(Task(scenario), count, channels=H))
    fast = ris_baselines.solve(scenario, H, "fast").sum_rate
    return score.served_rate.mean() / fast.mean(), score.qos.mean()


@pytest.mark.parametrize(
    ("name", "least"),
    [("default", 0.99), ("ppo", 0.98), ("ppo-ris", 0.98), ("sac", 0.97), ("imitation", 0.97)],
)
def test_each_shipped_agent_reaches_its_level(name, least, paper):
    share, qos = share_of_fast(name, paper)
    assert share >= least and qos >= 0.99


@pytest.mark.parametrize(
    ("name", "least"), [("ppo", 0.88), ("sac", 0.87), ("td3", 0.83), ("ddpg", 0.83), ("dqn", 0.975)]
)
def test_each_stock_agent_has_learned_beyond_its_view(name, least, paper):
    samples = Samples.draw("channel", Task(), 100, 1, "test")
    untrained = play(ris_agents.load(f"stock-{name}", weights="untrained"), samples).served_rate
    fast = ris_baselines.solve(paper, samples.channels, "fast").sum_rate.mean()
    assert share_of_fast(f"stock-{name}", paper)[0] >= least > untrained.mean() / fast


def test_default_beats_ao(paper):
    result = ris_baselines.evaluate({"a": ris_agents.load("default")}, count=12, schemes=False)
    assert result["a"]["lead_over_ao_low"] > 0


@pytest.mark.parametrize(
    "change",
    [
        {"n_elements": 256},
        {"n_users": 6},
        {"n_antennas": 1},
        {"power_dbm": -14},
        {"rician_factor": 0},
    ],
)
def test_default_transfers(change):
    assert share_of_fast("default", Scenario(**change), 50)[0] >= 0.97


def test_mobile_beats_the_solver_with_its_tuned_tactics():
    task = Task.build(env="TransRISMobile-v0")
    tactics = {"gain_margin_db": 1.25, "warm_start": True, "warm_steps": 3, "inertia": 1}
    policies = ris_agents.load("mobile"), ris_baselines.Expert(task, "fast", **tactics)
    agent, solver = (play(policy, Samples(task, 8, seed=1)).reward for policy in policies)
    assert agent.mean() > 1.005 * solver.mean()


def test_the_weights_come_from_the_shipped_configs_and_are_small():
    for name in ris_agents.shipped_agents():
        config = ris_agents.load_config(name)
        assert Run.open(name).config.key() == config.replace(scenario=config.task().options()).key()
    assert sum(path.stat().st_size for path in PRETRAINED.rglob("*")) < 3e6


def test_a_new_process_acts_identically_without_pickle_or_a_solver(paper, tmp_path):
    obs = ris_gym.encode_observation(paper, ris_gym.sample_channels(paper, 3, 0))
    np.save(tmp_path / "obs.npy", obs)
    code = """
import sys, numpy as np, ris_agents, ris_baselines.solvers.fast
del ris_baselines.solvers.fast.improve
events = []
sys.addaudithook(lambda event, _: event == "pickle.find_class" and events.append(event))
np.save("action.npy", ris_agents.load("default").predict(np.load("obs.npy"))[0])
assert not events and "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    agent = ris_agents.load("default")
    assert_array_equal(np.load(tmp_path / "action.npy"), agent.predict(obs)[0])
    assert_allclose(agent.predict(obs[1])[0], agent.predict(obs)[0][1], atol=5e-3)


def test_an_agent_that_does_not_fit_says_why(small):
    with pytest.raises(InputError, match=r"fits only .* \(3, 4, 30\)"):
        ris_agents.load("ppo-mlp", small)
    with pytest.raises(InputError, match="fits only n_users = 3"):
        ris_agents.load("stock-ppo", small)
    with pytest.raises(InputError, match="720 entries"):
        ris_agents.load("default").predict(np.zeros(48))
    with pytest.raises(InputError, match="did you mean 'default'"):
        ris_agents.load("defualt")


@pytest.mark.parametrize(
    ("change", "least"), [({}, 0.97), ({"n_elements": 128, "n_users": 3, "n_feeds": 6}, 0.95)]
)
def test_multifeed_is_near_the_fast_solver_and_has_learned(change, least):
    task = Task.build(env="TransRISMultiFeed-v0", **change)
    samples = Samples.draw("channel", task, 30, 1, "test")
    best, untrained = (
        play(ris_agents.load("multifeed", task, weights=weights), samples).served_rate.mean()
        for weights in ("best", "untrained")
    )
    assert best > max(
        untrained, least * ris_baselines.solve(task, samples.channels, "fast").sum_rate.mean()
    )


def test_pilot_is_level_with_adaptive_probing_and_has_learned():
    task = ris_gym.Task.build(env="TransRISPilot-v0")
    samples = Samples.draw("channel", task, 100, 1, "test")
    trained, untrained = (
        play(ris_agents.load("pilot", weights=weights), samples).served_rate.mean()
        for weights in ("best", "untrained")
    )
    assert trained > 1.5 and trained > untrained


def test_a_structured_agent_acts_without_loading_sb3_or_matplotlib():
    code = (
        "import sys, numpy, ris_agents; ris_agents.load('default').predict(numpy.ones(720)); "
        "assert not {'stable_baselines3', 'matplotlib'} & {*sys.modules}; ris_agents.policies"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
