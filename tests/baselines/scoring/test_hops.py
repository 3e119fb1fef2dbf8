"""Scores, hold-outs and the command follow every hop of a channel."""

import json

import numpy as np
import pytest
import scipy.io

import ris_agents
from ris_baselines import Compute, Expert, evaluate, load_solution
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.solvers.multifeed import wmmse
from ris_cli import main
from ris_gym import Cascade, InputWarning, Task, sample_channels, save_channels
from ris_gym.channels.fingerprints import fingerprints

ID = "TransRISMultiFeed-v0"
SMALL = {"n_elements": 4, "surface_rows": 2, "n_users": 2, "n_feeds": 2, "sinr_threshold": 0}
HERE = Compute(1)


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(wmmse, "MAX_ROUNDS", 5)


@pytest.fixture
def one_h(normal):
    return Cascade(1e-3 * normal(2, 1, 4), normal(50, 4, 2))


@pytest.mark.parametrize("marked_by_h", [False, True])
def test_draws_that_share_one_h_have_an_interval_and_a_hold_out(one_h, marked_by_h, tmp_path):
    save_channels(tmp_path / "H.npz", one_h)
    brief = {"steps": 0, "validations": 1, "network.layers": 1, "sinr_threshold": 0}
    run = ris_agents.train("multifeed", tmp_path / "run", channels=str(tmp_path / "H.npz"), **brief)
    if marked_by_h:  # As release 0.2.0 wrote them.
        np.save(run / "seen_marks.npy", fingerprints(one_h.H[:45]))
    with pytest.warns(InputWarning, match="trained on 45 of the 50") as warned:
        result = evaluate({"run": ris_agents.load(run)}, {"sinr_threshold": 0}, one_h, compute=HERE)
    assert len(warned) == 1 and result.about["count"] == 5
    assert result["fast"]["served_rate_low"] < result["fast"]["served_rate_high"]


def test_a_given_h_is_one_source_however_often_its_other_hops_are_drawn(one_h):
    with pytest.warns(InputWarning, match="no T in the given channels"):
        task = Task.build(env=ID, channels=one_h.H[:3], feed="rayleigh", sinr_threshold=0)
    action = np.ones(task.action_size)
    score = play(lambda obs: action, Samples(task, 3, episode_slots=4))
    assert score.sources.slots.tolist() == [12]


def test_a_models_hops_reach_the_baselines_and_the_policies(one_h):
    def model(rng):
        yield Cascade(one_h.H[0], rng.standard_normal((4, 2)) / 100)

    task = Task.build(env=ID, channel_model=model, n_antennas=1, **SMALL)
    result = evaluate({"mine": Expert(task, "fast")}, task, count=4, compute=HERE)
    assert result.values("mine") == pytest.approx(result.values("fast"), rel=1e-3)
    assert len(set(result.values("fast"))) == 4 and result.bound.max() < 0.1


def test_a_design_for_hop_files_earns_its_claim_under_the_papers_formula(tmp_path, normal):
    hops = {
        "Hr": 1e-2 * normal(16, 3, 4),
        "G": 2e-2 * normal(16, 4, 4),
        "Hd": 1e-3 * normal(4, 3, 4),
    }
    arguments = ["solve", "--method", "fast", "--out", str(tmp_path / "s.npz")]
    arguments += ["--variable", "H=conj(Hr) T=G D=conj(Hd)", "--axes", "H=MKB T=MLB D=LKB"]
    for name, hop in hops.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", {name: hop})
        arguments += ["--channels", str(tmp_path / f"{name}.mat")]
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    _, solution = load_solution(tmp_path / "s.npz")
    for draw, claim in enumerate(solution.sum_rate):
        (Hr, G, Hd), design = (hop[..., draw] for hop in hops.values()), solution.design[draw]
        heard = np.abs((Hr.conj().T @ np.diag(design.f) @ G + Hd.conj().T) @ design.V) ** 2
        sinr = heard.diagonal() / (heard.sum(1) - heard.diagonal() + 1e-8)
        assert claim == pytest.approx(np.log2(1 + sinr).sum()) and claim > 5


def test_a_pilot_run_of_the_last_release_on_a_file_resumes_with_its_own_prior(small, tmp_path):
    np.save(tmp_path / "H.npy", sample_channels(small, 10, 0, split="train"))
    brief = {"steps": 0, "validations": 1, "network.layers": 1, "channels": str(tmp_path / "H.npy")}
    run = ris_agents.train("pilot", tmp_path / "run", compute=HERE, **small.to_dict(), **brief)
    record = json.loads((run / "run.json").read_text())
    assert record["config"]["scenario"].pop("prior_gain_db")[1] < -55
    del record["config"]["scenario"]["prior_rician_factor"]
    (run / "run.json").write_text(json.dumps(record))
    with pytest.warns(InputWarning, match="carries on with its own settings"):
        ris_agents.train("pilot", run, resume=True, compute=HERE, steps=2)
    assert ris_agents.load(run).task.pilots.prior_gain_db == "scenario"
