"""Files that 0.1.0 wrote must open in every later release. Never regenerate those in stored/."""

import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import ris_agents
import ris_gym
from ris_agents.runs import Run
from ris_baselines import Compute, Evaluation, evaluate, load_solution, solve
from ris_gym import InputError

SCENARIO = ris_gym.Scenario(4, 2, 2, power_dbm=10)
HERE = Compute(workers=1)


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "stored/1", tmp_path / "stored"))


@pytest.fixture
def H(stored):
    return ris_gym.load_channels(stored / "channels.npz")


def test_a_run_folder_acts_as_it_did_and_resumes(stored, H):
    action, _ = ris_agents.load(stored / "run").predict(ris_gym.encode_observation(SCENARIO, H[0]))
    assert_allclose(action[:4], [-0.1046, -0.9945, 0.3430, 0.9393], atol=1e-3)
    run = Run.open(stored / "run")
    ris_agents.train(run.config, run.folder, resume=True, compute=HERE, steps=96)
    assert run.progress()["step"].tolist() == [0, 32, 64, 96]


def test_an_evaluation_opens_and_is_reported_again(stored):
    evaluation = Evaluation.load(stored / "evaluation")
    assert evaluation["run"]["served_rate"] == pytest.approx(2.3982215)
    assert evaluation.task.scenario == SCENARIO
    assert "2.398" in evaluation.save(stored / "again").read_text()


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_solution_opens(stored, H, suffix):
    scenario, solution = load_solution(stored / f"solution.{suffix}")
    assert_allclose(ris_gym.served_rate(scenario, H[:1], solution.design), 2.74708239)


def test_a_cache_entry_is_used(stored, H, monkeypatch):
    monkeypatch.setenv("RIS_GYM_CACHE", str(stored / "cache"))
    monkeypatch.setattr("ris_baselines.solvers.ao.scheme.run_scheme", None)
    assert solve(SCENARIO, H[0], cache=True).sum_rate == pytest.approx(2.74708239)


def test_a_sweeps_finished_job_is_skipped(stored):
    result = ris_agents.sweep(stored / "sweep/sweep.toml", stored / "sweep", compute=HERE)
    assert (result.skipped, result.rows[0]["served_rate"]) == (1, 2.0346554895252194)


def test_a_sweeps_training_and_episode_jobs_are_skipped(stored):
    folder = stored / "trained_sweep"
    result = ris_agents.sweep(folder / "sweep.toml", folder, compute=HERE)
    assert result.skipped == 2
    assert [row["reward"] for row in result.rows] == [2.0391753633144556, 2.1475052430652926]


def test_an_sb3_zip_of_a_structured_policy_acts_as_it_did(stored, H):
    model = PPO.load(stored / "structured_ppo.zip")
    action, _ = model.predict(ris_gym.encode_observation(SCENARIO, H[0]), deterministic=True)
    assert_allclose(action[:4], [-0.0714, -0.9974, 0.3210, 0.9471], atol=1e-3)


def first_reward(env):
    env.reset(seed=0)
    return env.step(np.ones(env.action_space.shape, np.float32))[1]


@pytest.mark.parametrize(("name", "reward"), [("static", 0.38956), ("mobile", -4.65721)])
def test_a_json_spec_makes_its_env_with_its_wrapper(stored, name, reward):
    env = gym.make(EnvSpec.from_json((stored / f"spec_{name}.json").read_text()))
    assert isinstance(env, ris_gym.RisOnlyAction)
    assert first_reward(env) == pytest.approx(reward, abs=1e-4)


@pytest.mark.filterwarnings("ignore:these channels overlap the test set")
@pytest.mark.parametrize(("name", "reward"), [("static", 0.09304), ("mobile", -4.35488)])
def test_a_pickled_task_makes_its_env(stored, name, reward):
    task = pickle.loads((stored / "tasks.pickle").read_bytes())[name]
    assert task == ris_gym.Task.build(task.options())
    assert first_reward(gym.make(task.env_id, scenario=task)) == pytest.approx(reward, abs=1e-4)


def test_pickled_results_and_policies_open(stored, H):
    objects = pickle.loads((stored / "objects.pickle").read_bytes())
    design = objects["solution"].design
    assert ris_gym.served_rate(SCENARIO, H[0], design) == pytest.approx(2.74792918)
    assert "2.398" in str(objects["evaluation"])
    assert objects["settings"][0].max_rounds == 3
    obs = ris_gym.encode_observation(SCENARIO, H[0])
    assert_allclose(objects["expert"].predict(obs)[0][:2], [0.9987, -0.0512], atol=0.02)
    assert_allclose(objects["agent"].predict(obs)[0][:2], [-0.1046, -0.9945], atol=1e-3)


@pytest.mark.parametrize(
    ("pattern", "opener"),
    [
        ("run/run.json", lambda path: ris_agents.load(path.parent)),
        ("run/best.safetensors", lambda path: ris_agents.load(path.parent)),
        ("evaluation/summary.json", lambda path: Evaluation.load(path.parent)),
        ("solution.npz", load_solution),
        (
            "sweep/jobs/*",
            lambda path: ris_agents.sweep(path.parents[1] / "sweep.toml", path.parents[1]),
        ),
    ],
)
def test_a_newer_format_is_refused(stored, pattern, opener):
    (path,) = stored.glob(pattern)
    if path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    elif path.suffix == ".npz":
        np.savez(path, format_version=99)
    else:
        safetensors.torch.save_file({}, path, {"format_version": "99"})
    with pytest.raises(InputError, match=r"version 99 is newer .* upgrade ris-gym"):
        opener(path)


def test_a_released_evaluations_folder_takes_a_rerun(stored):
    (stored / "evaluation/training.pdf").write_text("of an earlier policy")
    evaluate({}, SCENARIO, count=1, schemes=False, compute=HERE).save(stored / "evaluation")
    assert not (stored / "evaluation/training.pdf").exists()
