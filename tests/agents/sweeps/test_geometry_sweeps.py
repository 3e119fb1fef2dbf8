"""A geometry in sweeps, in training and in stored models."""

import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import ris_agents
import ris_cli
import ris_gym
from ris_agents.sweeps.plan import plan_jobs
from ris_baselines import Compute, solve
from ris_baselines.scoring.fairness import origin_of
from ris_gym import Geometry, Task

ID = "TransRISMultiFeed-v0"
EXAMPLES = Path(__file__).parents[3] / "examples"
SMALL = f"""
env = "{ID}"
n_users = 2
n_feeds = 2
n_elements = 4
noise_dbm = -95
sinr_threshold = 0
[geometry]
users_m = [[10, 5, 0], [20, -5, 0]]
"""


def sweep_file(folder, grid):
    path = folder / "sweep.toml"
    path.write_text(f'methods = "zero_forcing"\nseeds = 0\ncount = 2\n{SMALL}[grid]\n{grid}')
    return path


@pytest.mark.parametrize(
    ("points", "label", "places"),
    [
        ([[0, 7, 1], [0, -2, 1]], "y of the RIS (m)", [-2, 7]),
        ([[0, 0, 1], [3, 4, 1]], "Path of the RIS from (0, 0, 1) (m)", [0, 5]),
    ],
)
def test_a_position_is_a_numeric_axis(points, label, places, tmp_path, monkeypatch):
    monkeypatch.setattr("ris_agents.sweeps.report._against_setting", lambda *_: [])
    file = sweep_file(tmp_path, f"geometry.surface_m = {points}")
    changes = {"geometry.direct_exponent": None}
    result = ris_agents.sweep(file, tmp_path / "out", compute=Compute(workers=1), **changes)
    axes = result.plot()
    (line,) = (each for each in axes.lines if each.get_label() == "Zero-forcing")
    assert (axes.get_xlabel(), list(line.get_xdata())) == (label, places)
    geometry = Geometry(surface_m=points[1], users_m=[(10, 5, 0), (20, -5, 0)])
    task = plan_jobs(file, changes)[1][1].task
    assert task.geometry == geometry.replace(direct_exponent=None)
    expected = solve(task, ris_gym.sample_channels(task, 2, 0), "zero_forcing").score.mean()
    assert result.rows[1]["score"] == pytest.approx(expected)


def test_no_ris_is_a_series_once_wherever_there_is_a_direct_path(tmp_path):
    def series(grid, **changes):
        return [job.name for job in plan_jobs(sweep_file(tmp_path, grid), changes)[1]]

    both = ["zero_forcing", "zero_forcing", "no_ris"]
    assert series('geometry.direct_exponent = ["none", 3]') == both
    assert series('direct_gain_db = ["none", 3]', geometry=None, surface_rows=2) == both
    assert series("power_dbm = 9", methods=["no_ris", "fast"]) == ["no_ris", "fast"]


@pytest.mark.parametrize(("name", "jobs"), [("elements", 36), ("position", 42)])
def test_an_example_sweep_is_valid(name, jobs):
    assert len(plan_jobs(EXAMPLES / f"{name}.toml", {})[1]) == jobs


def test_the_figures_of_jiang_cheng_and_yu_are_repeated_and_the_agent_keeps_up():
    task = plan_jobs(EXAMPLES / "jiang2021.toml", {"grid": {}})[1][0].task
    assert (task.geometry, task.scenario.power_dbm) == (Geometry(), 20)
    channels = ris_gym.sample_channels(task, 300, 0)
    random = solve(task, channels, "random_phase").score
    assert random.mean() == pytest.approx(2.791, abs=2.5 * random.std() / 300**0.5)
    channels = channels[:60]
    fast = solve(task, channels, "fast").score.mean()
    assert fast > 5.446
    obs = ris_gym.encode_observation(task, channels)
    design = ris_gym.decode_action(task, ris_agents.load("multifeed", task).predict(obs)[0])
    assert ris_gym.score(task, channels, design).mean() > 0.97 * fast


def test_a_run_folder_keeps_the_geometry_that_the_command_set(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_text(SMALL)
    command = (
        "train multifeed --scenario small.toml --set geometry.surface_m=[0,3,0] --out run "
        "--steps 8 --set batch_size=2 --set network.layers=1 --set validations=1 "
        "--set validation_count=1 --workers 1"
    )
    with pytest.raises(SystemExit, match="0"):
        ris_cli.main(shlex.split(command))
    expected = Geometry(surface_m=(0, 3, 0), users_m=[(10, 5, 0), (20, -5, 0)])
    assert ris_agents.load("./run").task.geometry == expected


def test_an_sb3_zip_keeps_the_geometry(tmp_path):
    env = gym.make(ID, geometry=Geometry(direct_exponent=3), n_elements=4, noise_dbm=-95)
    PPO("MlpPolicy", env, n_steps=2, batch_size=2).learn(2).save(tmp_path / "ppo")
    model = PPO.load(tmp_path / "ppo")
    assert Task.build(origin_of(model).settings) == env.unwrapped.task
    assert np.isfinite(env.step(model.predict(env.reset(seed=0)[0])[0])[1])


def test_a_reopened_sweep_has_one_bound_throughout_and_runs_no_old_job(tmp_path, monkeypatch):
    file, out = tmp_path / "sweep.toml", tmp_path / "out"
    file.write_text(
        'env = "TransRISMultiFeed-v0"\nn_elements = 4\nsinr_threshold = 0\n'
        'methods = "zero_forcing"\nseeds = [0, 1]\ncount = 2\n[grid]\npower_dbm = [10, 20]\n'
    )
    first = ris_agents.sweep(file, out, compute=Compute(1))
    for path in out.glob("jobs/*.json"):  # As release 0.2.0 wrote it.
        record = json.loads(path.read_text())
        del record["bound_revision"]
        record["metrics"]["upper_bound"] *= 1.3
        path.write_text(json.dumps(record))
    monkeypatch.setattr("ris_agents.sweeps.run.run_job", None)
    again = ris_agents.sweep(file, out, compute=Compute(1))
    assert (again.rows, again.skipped) == (first.rows, 4)
    assert len({row["upper_bound"] for row in again.rows}) == 4
    kept = [json.loads(path.read_text()) for path in out.glob("jobs/*.json")]
    assert [each["bound_revision"] for each in kept] == [2] * 4
    assert "Served rate (bit/s/Hz) of each policy" in (out / "table.tex").read_text("utf-8")


def test_the_kinds_of_surface_share_a_figure(tmp_path):
    (tmp_path / "s.toml").write_text(
        'env = "ReflectingRIS-v0"\nmethods = ["random_phase"]\nseeds = [0]\ncount = 2\n'
        'geometry.direct_exponent = "none"\nn_feeds = 2\n'
        '[grid]\nn_elements = [2, 4]\nsurface = ["star", "active"]'
    )
    result = ris_agents.sweep(tmp_path / "s.toml", tmp_path / "out", compute=Compute(1))
    labels = [text.get_text() for text in result.plot().figure.legends[0].get_texts()]
    assert labels == ["Random phases, energy splitting", "Random phases, active"]
    assert len(list((tmp_path / "out").glob("*.png"))) == 1
