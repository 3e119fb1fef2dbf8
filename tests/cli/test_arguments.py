import sys
from pathlib import Path

import pytest

import ris_cli
import ris_gym
from ris_agents.policy_specs import PolicySpec


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("runs/lr=0.1").mkdir(parents=True)
    for path in ("p.py", "runs/lr=0.1/p.py"):
        Path(path).write_text("import numpy as np\nact = lambda obs: np.ones(12)")


def warnings_of(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        ris_cli.main(command.split())
    printed = capsys.readouterr()
    assert stopped.value.code == 0, printed.err
    return printed.err


@pytest.mark.parametrize(
    ("text", "name", "source"),
    [
        ("PPO/TRPO=p.py:act", "PPO/TRPO", "p.py:act"),
        ("PPO/TRPO=mine:act", "PPO/TRPO", "mine:act"),
        ("PPO/TRPO=missing.py:act", "PPO/TRPO", "missing.py:act"),
        ("runs/new=ppo@last", "runs/new", "ppo"),
        ("gamma=0=runs/lr=0.1", "gamma=0", "runs/lr=0.1"),
        ("runs/lr=0.1@last", "", "runs/lr=0.1"),
        ("runs/lr=0.1/p.py:act", "", "runs/lr=0.1/p.py:act"),
        ("runs/lr=0.2", "", "runs/lr=0.2"),
    ],
)
def test_a_name_and_a_path_may_both_hold_slashes_and_equals_signs(text, name, source):
    spec = PolicySpec.parse(text)
    assert (spec.name, spec.source) == (name, source)


def test_evaluate_names_each_argument_that_has_no_effect(small, capsys):
    ris_gym.save_channels("H.npy", ris_gym.sample_channels(small, 2, 0))
    said = warnings_of(
        "evaluate PPO/TRPO=p.py:act@last fast wmmse --channels H.npy --set power_dbm=5 "
        "--set rician_factor=1 --no-schemes --workers 1 --out report",
        capsys,
    )
    for name in ("@last", "naming wmmse", "rician_factor"):
        assert f"warning: {name} has no effect" in said
    assert "PPO/TRPO" in Path("report/summary.json").read_text()


def test_train_names_a_setting_that_has_no_effect(capsys):
    said = warnings_of(
        "train demo --steps 0 --set n_elements=4 --set validation_count=1 --set num_envs=256 "
        "--workers 1",
        capsys,
    )
    assert "warning: num_envs has no effect" in said


def test_solve_names_a_setting_that_has_no_effect(capsys):
    command = "solve --method fast --count 1 --set qos_penalty=3 --workers 1 --out designs.npz"
    assert "warning: qos_penalty has no effect" in warnings_of(command, capsys)
