"""The user's own policies and trainers in a sweep."""

import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import ris_agents
import ris_gym
from ris_agents.sweeps.job import run_job
from ris_agents.sweeps.plan import plan_jobs
from ris_baselines import Compute, evaluate

HERE = Compute(workers=1)
SWEEP = """
methods = ["fast"]
policies = ["default", "fixed=own/code.py:act"]
trainers = ["mine=own/code.py:train"]
seeds = [0, 1]
count = 5
n_users = 2
n_antennas = 2
n_elements = 6
[grid]
power_dbm = [0, 5]
"""
CODE = """
from pathlib import Path
import numpy as np
from ris_baselines import Entry

def act(obs):
    import phases
    return phases.beam(0)

def train(task, seed):
    import phases
    assert task.channels is None or len(task.channels) == 16
    return Entry(lambda obs: phases.beam(seed), curve=([0, 9], [0, seed]))
"""
PHASES = "import numpy as np\nbeam = lambda seed: np.cos((1 + seed) * np.arange(12))\n"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own").mkdir()
    for name, text in (("sweep.toml", SWEEP), ("own/code.py", CODE), ("own/phases.py", PHASES)):
        (tmp_path / name).write_text(text)
    return tmp_path / "sweep.toml"


def test_their_agent_stands_beside_the_baselines_and_the_bound_by_name(file, tmp_path, small):
    result = ris_agents.sweep(file, tmp_path / "out", compute=HERE)
    assert result.failures == []
    row = result.rows[-1]
    beam = {"mine": lambda obs: np.cos(2 * np.arange(12))}
    alone = evaluate(beam, small, count=5, seed=1, schemes=False, compute=HERE)["mine"]
    assert (row["policy"], row["reward"]) == ("mine", pytest.approx(alone["reward"]))
    assert row["job"].startswith("mine-power_dbm=5-seed1-")
    ax = result.plot()
    labels = [text.get_text() for text in ax.figure.legends[0].get_texts()]
    assert labels == ["fixed", "mine", "default", "Fast solver", "Upper bound"]
    assert ax.get_xlabel() == "Transmit power (dBm)"
    assert {"training_1.pdf", "table.tex"} <= {each.name for each in (tmp_path / "out").iterdir()}


def test_a_changed_sibling_reruns_only_the_users_jobs(file, tmp_path):
    first = ris_agents.sweep(file, tmp_path / "out", compute=HERE, seeds=[0])
    assert ris_agents.sweep(file, tmp_path / "out", compute=HERE, seeds=[0]).skipped == 8
    (tmp_path / "own/phases.py").write_text(PHASES.replace("1 +", "2.5 +"))
    second = ris_agents.sweep(file, tmp_path / "out", compute=HERE, seeds=[0])
    assert second.skipped == 4 and second.rows[-1]["reward"] != first.rows[-1]["reward"]


def test_a_job_needs_none_of_the_callers_files(file, tmp_path):
    jobs = [job for job in plan_jobs(file, {"seeds": [1]})[1] if job.name in ("fixed", "mine")]
    expected = [run_job(job)[0] for job in jobs]
    shutil.rmtree(tmp_path / "own")
    assert [run_job(job)[0] for job in jobs] == expected


def test_a_jobs_key_follows_the_weights_of_init_and_of_a_policy(file, tmp_path):
    run = Path(shutil.copytree(ris_agents.runs.PRETRAINED / "imitation", tmp_path / "run"))
    changes = {"configs": ["ppo-ris"], "train": {"init": str(run)}, "policies": ["run"]}
    before = {job.key for job in plan_jobs(file, changes)[1]}
    shutil.copy(ris_agents.runs.PRETRAINED / "sac/best.safetensors", run)
    changed = {job.name for job in plan_jobs(file, changes)[1] if job.key not in before}
    assert changed == {"ppo-ris", "run"}


def test_seeds_that_share_a_file_do_not_narrow_the_interval(file, tmp_path, small):
    np.save(tmp_path / "H.npy", ris_gym.sample_channels(small, 20, 0, split="train"))
    changes = {"channels": "H.npy", "grid": {"power_dbm": [5]}}
    assert ris_agents.sweep(file, tmp_path / "held out", compute=HERE, **changes).failures == []
    result = ris_agents.sweep(file, tmp_path / "out", compute=HERE, trainers=[], **changes)
    row = evaluate({}, small, tmp_path / "H.npy", count=5, schemes=False, compute=HERE)["fast"]
    _, low, high = result._points[0].estimate("served_rate")
    assert (low, high) == pytest.approx((row["served_rate_low"], row["served_rate_high"]), abs=0.01)


def test_a_sweep_names_the_wrappers_and_warns_of_those_it_cannot_see(file, tmp_path, small):
    env = ris_gym.Beamspace(gym.make("TransRIS-v0", scenario=small))
    PPO("MlpPolicy", env, seed=0).save(tmp_path / "model.zip")
    changes = {"policies": ["m=model.zip"], "trainers": [], "grid": {"power_dbm": [5]}}
    for _ in ("scored", "and read from its record"):
        with pytest.warns(ris_gym.InputWarning, match="m: its wrappers are unknown"):
            result = ris_agents.sweep(
                file, tmp_path / "out", compute=HERE, allow_pickle=True, **changes
            )
        assert "m in TransRIS-v0: Beamspace, others unknown." in result.report.read_text("utf-8")


def test_a_sweep_takes_its_channels_from_a_list_of_files(file, tmp_path, small):
    H = ris_gym.sample_channels(small, 20, 0, split="train")
    np.savez(tmp_path / "a.npz", H=H), np.savez(tmp_path / "b.npz", other=2 * H)
    job = plan_jobs(file, {"channels": ["a.npz", "b.npz"], "variable": "other"})[1][0]
    np.testing.assert_allclose(job.task.channels, 2 * H)
