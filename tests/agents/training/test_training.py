import json
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ris_agents
import ris_gym
from ris_agents.runs import Run
from ris_agents.training import checkpoint
from ris_agents.training.loop import make_trainer
from ris_agents.training.validation import split_channels
from ris_baselines import Compute, evaluate, solve
from ris_gym import InputError

TINY = {"n_elements": 6, "n_users": 2, "n_antennas": 2, "power_dbm": 5, "validation_count": 4}
TINY |= {"steps": 128, "validations": 2, "batch_size": 16, "num_envs": 4, "demonstrations": 8}
TINY |= {"network.layers": 2, "network.beams": 1}
EXTRA = {
    "ppo": {"num_envs": 16},
    "sac": {"sb3.learning_starts": 16, "sb3.ent_coef": "auto"},
    "ppo-mlp": {"sb3.n_steps": 8},
}
here = {"compute": Compute(workers=1)}
pytestmark = pytest.mark.filterwarnings("ignore:.* no effect on ")  # TINY serves all algorithms.


def train(name, out, **changes):
    return ris_agents.train(name, out, **here | TINY | EXTRA.get(name, {}) | changes)


def weights(folder):
    return (folder / "last.safetensors").read_bytes()


def interrupt_after(monkeypatch, saves):
    real, calls = checkpoint.save, []

    def save(*arguments):
        real(*arguments)
        calls.append(1)
        if len(calls) == saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "save", save)


@pytest.mark.parametrize(
    "name", ["default", "ppo", "ppo-ris", "ppo-mlp", "imitation", "mobile", "stock-ppo"]
)
def test_a_seed_fixes_the_weights_even_across_an_interruption(
    name, tmp_path, monkeypatch, short_episodes
):
    whole = train(name, tmp_path / "whole")
    interrupt_after(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        train(name, tmp_path / "broken")
    assert weights(tmp_path / "broken") != weights(whole)
    assert weights(train(name, tmp_path / "broken", resume=True)) == weights(whole)
    assert weights(train(name, tmp_path / "other", seed=1)) != weights(whole)


def test_sac_repeats_and_resumes_with_its_optimisers(tmp_path):
    assert weights(train("sac", tmp_path / "a")) == weights(train("sac", tmp_path / "b"))
    run = Run.open(tmp_path / "a")
    updates = run.read_tensors("checkpoint")["optimiser2/0/step"]
    train("sac", run.folder, resume=True, steps=192)
    assert run.read_tensors("checkpoint")["optimiser2/0/step"] == updates + 64 // 4
    assert run.progress()["step"].tolist() == [0, 64, 128, 192]


@pytest.mark.parametrize("name", ["stock-sac", "stock-td3", "stock-ddpg", "stock-dqn"])
def test_a_stock_agent_acts_as_its_sb3_model_does_and_resumes(name, tmp_path, small):
    changes = TINY | {"sb3.learning_starts": 16}
    config = ris_agents.load_config(name).overridden(changes)
    model = make_trainer(config, config.task(), here["compute"], torch.device("cpu")).model
    train(name, tmp_path, **changes)
    train(name, tmp_path, resume=True, **changes | {"steps": 192})
    policies = {"sb3": model, "start": ris_agents.load(tmp_path, weights="untrained")}
    policies["last"] = ris_agents.load(tmp_path, weights="last")
    scores = evaluate(policies, small, count=4, schemes=False, **here).scores
    assert scores["start"].reward == pytest.approx(scores["sb3"].reward, abs=1e-4)
    assert scores["last"].reward != pytest.approx(scores["start"].reward, abs=1e-4)


def test_training_improves_and_the_folder_holds_the_whole_run(tmp_path, small):
    folder = train("demo", tmp_path / "run", steps=2048, validations=4, validation_count=8, seed=3)
    record, log = json.loads((folder / "run.json").read_text()), Run.open(folder).progress()
    assert record["config"]["seed"] == 3 and record["config"]["scenario"]["noise_dbm"] == -50
    assert "torch" in record["versions"]
    rates = log["validation/served_rate"]
    assert rates[-1] > 1.005 * rates[0]

    H = ris_gym.sample_channels(small, 8, 0, split="validation")
    for which, logged in (("best", rates.max()), ("last", rates[-1]), ("untrained", rates[0])):
        agent = ris_agents.load(folder, weights=which)
        action, _ = agent.predict(ris_gym.encode_observation(small, H))
        served = ris_gym.served_rate(small, H, ris_gym.decode_action(small, action))
        assert served.mean() == pytest.approx(logged)

    board = EventAccumulator(str(folder / "tensorboard")).Reload()
    for tag in ("validation/served_rate", "validation/qos_share", "validation/ratio_to_ao"):
        assert [event.value for event in board.Scalars(tag)] == pytest.approx(log[tag])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_killed_process_is_resumed(tmp_path):
    settings = TINY | {"steps": 4096, "validations": 16}
    code = f"import ris_agents; ris_agents.train('demo', 'run', **{settings})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        log = tmp_path / "run/progress.csv"
        while process.poll() is None and not (log.exists() and log.read_text().count("\n") > 2):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = train("demo", tmp_path / "run", resume=True, **settings)
    assert weights(resumed) == weights(train("demo", tmp_path / "whole", **settings))


def test_a_run_is_never_overwritten_or_resumed_with_other_settings(tmp_path):
    before = weights(train("demo", tmp_path))
    with pytest.raises(InputError, match="never overwritten"):
        train("demo", tmp_path)
    with pytest.raises(InputError, match=r"power_dbm = 5\.0, not 6\.0"):
        train("demo", tmp_path, resume=True, power_dbm=6)
    with pytest.raises(InputError, match="no run to resume"):
        train("demo", tmp_path / "missing", resume=True)
    assert weights(tmp_path) == before


def test_ppo_starts_from_the_imitation_weights(tmp_path):
    folder = train("ppo", tmp_path, init="imitation", steps=0, **{"network.layers": 6})
    assert weights(folder) == Run.open("imitation").tensors_path("best").read_bytes()
    train(
        "ppo",
        tmp_path / "beams",
        init="imitation",
        steps=0,
        **{"network.layers": 6, "network.beams": 3},
    )


def test_a_run_resumes_by_name_after_the_shipped_config_has_changed(tmp_path):
    train("ppo", tmp_path, **{"sb3.n_steps": 2})
    with pytest.warns(ris_gym.InputWarning, match="its own settings.*batch_size = 16, not 256"):
        ris_agents.train("ppo", tmp_path, resume=True, steps=160, **here)
    assert Run.open(tmp_path).progress()["step"][-1] == 160


def test_training_on_a_file_holds_channels_out(tmp_path, small):
    H = ris_gym.sample_channels(small, 30, 0, split="train")
    np.save(tmp_path / "H.npy", H)
    folder = train("ppo-ris", tmp_path / "run", channels=str(tmp_path / "H.npy"))
    parts = split_channels(H)
    assert [len(part) for part in parts] == [24, 3, 3]
    assert len(np.unique(np.concatenate(parts)[:, 0, 0, 0])) == 30
    assert_array_equal(np.load(folder / "test_channels.npy"), parts[2])


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("ppo", {"learning_rat": 1}, "did you mean 'learning_rate'"),
        ("ppo", {"sb3.gama": 0}, "did you mean 'gamma'"),
        ("ppo", {"sb3.n_epochs": "many"}, "n_epochs = 'many'"),
        ("ppo", {"sb3.n_epochs": 0}, "n_epochs = 0"),
        ("ppo", {"init": "default"}, "another network"),
        ("default", {"mix.n_users": [30]}, "no power can give"),
        ("default", {"phase_bits": 2}, "only the ideal"),
        ("imitation", {"action": "full"}, "needs action = 'ris'"),
        ("ppo-mpl", {}, "did you mean 'ppo-mlp'"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(tmp_path, name, changes, message):
    with pytest.raises(InputError, match=message):
        train(name, tmp_path / "run", **changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("changes", [{"policy": "mlp", "action": "full"}, {"init": "imitation"}])
def test_untrained_is_the_runs_own_step_0_with_or_without_its_file(changes, tmp_path):
    name = "ppo-mlp" if "policy" in changes else "ppo-ris"
    folder = train(name, tmp_path, steps=0, seed=5, **changes, **{"network.layers": 6})
    for _ in ("stored", "rebuilt, as for a released run"):
        start = ris_agents.load(folder, weights="untrained").actor.state_dict()
        for key, value in Run.open(folder).read_tensors("last").items():
            assert_array_equal(start[key], value)
        (folder / "start.safetensors").unlink(missing_ok=True)


def test_a_run_without_its_checkpoint_is_not_started_again(tmp_path):
    before = weights(train("demo", tmp_path))
    (tmp_path / "checkpoint.safetensors").unlink()
    with pytest.raises(InputError, match="checkpoint is gone"):
        train("demo", tmp_path, resume=True)
    assert weights(tmp_path) == before


def test_training_and_loading_leave_the_users_generators_alone(tmp_path, monkeypatch):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    for device in (torch.cuda, torch.mps):
        monkeypatch.delattr(device, "manual_seed_all" if device is torch.cuda else "manual_seed")
    before = states()
    ris_agents.load(train("stock-td3", tmp_path, **{"sb3.learning_starts": 16}))
    assert states() == before


@pytest.mark.parametrize(
    "changes",
    [{"n_users": 8}, {"noise_dbm": 0, "power_dbm": 42}, {"noise_dbm": 0, "channels": "H.npy"}],
)
def test_the_default_mix_follows_the_scenario(changes, tmp_path, monkeypatch, paper, rng):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", 10**2.5 * ris_gym.sample_channels(paper, 50, 0, split="train"))
    config = ris_agents.load_config("default").overridden(
        changes | {"mix_share": 1, "batch_size": 4}
    )
    trainer = make_trainer(config, config.task(), here["compute"], torch.device("cpu"))
    feasible = [solve(*trainer._batch(rng), "fast").feasible for _ in range(12)]
    assert np.mean(feasible) > 0.6
