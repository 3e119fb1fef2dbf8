import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import ris_agents
import ris_gym
from ris_agents import functional
from ris_agents.runs import Run
from ris_baselines import Compute
from ris_gym import InputError, InputWarning

HERE = Compute(workers=1)
SMALL = {"n_elements": 6, "n_users": 2, "n_antennas": 2, "power_dbm": 5}
TINY = SMALL | {"steps": 64, "validations": 2, "validation_count": 2, "compute": HERE}
TINY |= {"batch_size": 16, "num_envs": 4}
FEEDS = "TransRISMultiFeed-v0"


def fair(rates, power_w):
    return np.log1p(rates).sum(-1)


def played(name, env_id="TransRIS-v0", **options):
    env = gym.make(env_id, **options)
    agent = ris_agents.load(name, env.unwrapped.task)
    return agent, env.step(agent.predict(env.reset(seed=0)[0])[0])[-1]


@pytest.mark.parametrize(
    ("config", "changes", "advice"),
    [
        *[(name, {"objective": "max_min"}, "stock-ppo") for name in ("default", "ppo", "mobile")],
        ("imitation", {"access": "noma"}, "stock-ppo"),
        ("multifeed", {"access": "rsma"}, "ppo-mlp"),
        ("pilot", {"objective": "least_power"}, "ppo-mlp"),
        ("stock-dqn", {"objective": "numpy:minimum"}, "stock-ppo"),
    ],
)
def test_a_config_for_the_sum_rate_names_one_that_works(config, changes, advice, tmp_path):
    with pytest.raises(InputError, match=f"cannot learn.*'{advice}'"):
        ris_agents.train(config, tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


def test_the_parts_that_know_only_the_sum_rate_refuse_another_goal():
    env = gym.make("TransRIS-v0", access="noma", **SMALL)
    with pytest.raises(InputError, match="MlpPolicy"):
        PPO(ris_agents.StructuredPPOPolicy, env)
    with pytest.raises(InputError, match="step_reward"):
        functional.complete_design(env.unwrapped.task, torch.ones(2, 2, 6), torch.ones(6))


def test_a_run_follows_the_objective_in_a_file_beside_its_config(tmp_path):
    code = tmp_path / "mine.py"
    code.write_text("def thrift(rates, power_w):\n    return 1e-3 / power_w\n")
    config = tmp_path / "mine.toml"
    config.write_text(
        'algorithm = "ppo"\npolicy = "mlp"\naction = "beamspace"\nlearning_rate = 0.02\n'
        '[scenario]\nobjective = "mine.py:thrift"\nsinr_threshold = 0.01\n'
    )
    out = ris_agents.train(config, tmp_path / "run", **TINY)
    log, task = Run.open(out).progress(), Run.open(out).task
    assert log["validation/score"].argmax() != log["validation/served_rate"].argmax()
    H = ris_gym.sample_channels(task, 2, 0, split="validation")
    action = ris_agents.load(out).predict(ris_gym.encode_observation(task, H))[0]
    best = ris_gym.score(task, H, ris_gym.decode_action(task, action)).mean()
    assert best == pytest.approx(log["validation/score"].max(), rel=1e-4)

    code.write_text("def thrift(rates, power_w):\n    return 2e-3 / power_w\n")
    with pytest.raises(InputError, match=r"the objective .* gives other values"):
        ris_agents.train(config, out, resume=True, **TINY)
    code.unlink()  # Loading runs no code.
    assert ris_agents.load(out).task.scoring.title == "thrift"


def test_a_run_with_its_own_objective_resumes_after_an_upgrade(tmp_path, monkeypatch):
    code = tmp_path / "mine.py"
    code.write_text("import numpy\ndef worst(rates, power_w):\n    return numpy.min(rates, -1)\n")
    settings = TINY | {"objective": f"{code}:worst"}
    out = ris_agents.train("stock-ppo", tmp_path / "run", **settings)
    monkeypatch.setattr("ris_agents.runs.metadata.version", lambda name: "99")
    code.write_text(code.read_text().replace("return", "return 1.000001 *"))
    with pytest.warns(InputWarning, match="not known whether the objective"):
        ris_agents.train("stock-ppo", out, resume=True, **settings)


def test_a_function_that_no_folder_holds_must_be_passed_again(tmp_path):
    def scaled(by):
        return lambda rates, power_w: by * rates.min(-1)

    with pytest.warns(InputWarning, match="cannot hold the function"):
        ris_agents.train("stock-ppo", tmp_path, objective=scaled(1), **TINY)
    longer = TINY | {"steps": 96, "resume": True}
    with pytest.raises(InputError, match="pass it again"), pytest.warns(InputWarning):
        ris_agents.train("stock-ppo", tmp_path, **longer)
    with pytest.raises(InputError, match="this run has objective"):
        ris_agents.train("stock-ppo", tmp_path, objective=scaled(2), **longer)
    ris_agents.train("stock-ppo", tmp_path, objective=scaled(1), **longer)
    assert Run.open(tmp_path).progress()["step"][-1] == 96
    played(tmp_path, objective=scaled(1), **SMALL)


@pytest.mark.parametrize("goal", [{"objective": "energy_efficiency"}, {"objective": fair}])
def test_learned_powers_stay_as_trained_under_another_objective(goal):
    assert_allclose(played("stock-ppo", **goal)[1]["rates"], played("stock-ppo")[1]["rates"])


def test_closed_form_powers_follow_the_objective_or_say_that_they_do_not():
    agent, info = played("default", objective="max_min")
    assert np.ptp(info["rates"]) < 1e-4 and agent.closed_form == "p, W"
    agent, info = played("default", objective=fair)
    assert "sum_rate" in agent.closed_form
    assert_allclose(info["rates"], played("default")[1]["rates"])


def test_an_agent_for_linear_access_plays_a_threshold_that_only_noma_can_meet():
    env = gym.make("TransRISPilot-v0", access="noma", sinr_threshold=2, n_pilots=1, n_elements=8)
    agent, obs = ris_agents.load("pilot", env.unwrapped.task), env.reset(seed=0)[0]
    for _ in range(2):
        obs, *_, info = env.step(agent.predict(obs)[0])
    assert (info["rates"] > 0).all()


def test_a_linear_precoder_leaves_the_common_stream_empty():
    rates = [played("multifeed", FEEDS, access=each)[1]["rates"] for each in ("linear", "rsma")]
    assert_allclose(*rates, rtol=1e-4)


def test_the_callback_logs_the_score_and_extends_a_log_without_it():
    env = ris_gym.Beamspace(gym.make("TransRIS-v0", objective="max_min", **SMALL))
    callback = ris_agents.ScoreCallback(count=2, compute=HERE)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, seed=0).learn(16, callback)
    log = model.training_curve
    assert callback.curve == (log["step"], log["validation/score"])
    assert 0 < 2 * log["validation/score"][-1] <= log["validation/served_rate"][-1]
    assert "validation/ratio_to_general" in log
    del log["validation/score"]
    model.learn(16, callback, reset_num_timesteps=False)
    assert {len(column) for column in model.training_curve.values()} == {3}
