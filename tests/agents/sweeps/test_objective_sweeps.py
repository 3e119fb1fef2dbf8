"""Sweeps with the objective or the access scheme on the grid."""

import pytest

import ris_agents
import ris_gym
from ris_agents.sweeps.plan import plan_jobs
from ris_baselines import Compute, solve
from ris_gym import InputError, Task

HERE = Compute(workers=1)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr("ris_baselines.reports.page.save_figure", lambda _, path: path.touch())
    (tmp_path / "sweep.toml").write_text(
        'methods = "fast"\nseeds = 0\ncount = 2\nn_users = 2\nn_antennas = 2\nn_elements = 6'
    )
    return tmp_path / "sweep.toml"


def test_objectives_get_figures_of_their_own_and_access_schemes_share_one(file, tmp_path, small):
    grid = {"objective": ["max_min", "least_power"], "power_dbm": [5], "access": ["linear", "noma"]}
    result = ris_agents.sweep(file, tmp_path / "out", compute=HERE, grid=grid, methods="general")
    assert {each.name for each in tmp_path.glob("out/*.png")} == {"score_1.png", "score_2.png"}
    assert "Minimum rate (bit/s/Hz)" in result.table and "Power saved (dB)" in result.table
    axes = result.plot(objective="least_power")
    (line,) = (each for each in axes.lines if each.get_label() == "General solver, NOMA")
    task = Task.build(small, objective="least_power", access="noma")
    expected = solve(task, ris_gym.sample_channels(small, 2, 0), "general").score.mean()
    assert (axes.get_ylabel(), *line.get_ydata()) == ("Power saved (dB)", pytest.approx(expected))
    with pytest.raises(InputError, match="cannot share an axis"):
        result.plot(power_dbm=5, access="noma")


@pytest.mark.parametrize(
    ("lowest", "objective", "shown"),
    [
        (-30, "sum_rate", {"Reward", "Of bound"}),
        (5, "sum_rate", {"Of bound"}),
        (5, "energy_efficiency", {"Reward"}),
    ],
)
def test_the_pages_table_has_no_column_that_is_empty_or_a_repeat(file, lowest, objective, shown):
    changes = {"grid": {"power_dbm": [lowest, 10]}, "objective": objective}
    result = ris_agents.sweep(file, file.with_name("out"), compute=HERE, **changes)
    page = result.report.read_text("utf-8")
    assert {title for title in ("Reward", "Of bound") if f'"col">{title}' in page} == shown
    assert "Reward" in result.table and "Of bound" in result.table
    assert "one seed and 2 test channels" in page


def test_a_job_follows_its_functions_file_and_the_modules_beside_it(file, tmp_path):
    def key(factor, power):
        (tmp_path / "swept_factor.py").write_text(f"FACTOR = {factor}")
        (tmp_path / "goal.py").write_text(
            f"import swept_factor\nf = lambda r, p: swept_factor.FACTOR * r.min(-1) ** {power}"
        )
        return plan_jobs(file, {"grid": {"objective": "goal.py:f"}})[1][0].key

    keys = [key(1, 1), key(1, 2), key(20, 2), key(1, 1)]
    assert len(set(keys)) == 3 and keys[0] == keys[-1]


def test_another_closure_of_one_function_is_scored_anew(file, tmp_path, monkeypatch):
    monkeypatch.setattr("ris_agents.sweeps.report._against_setting", lambda *_: [])

    def run(factor):
        changes = {"objective": lambda rates, power_w: factor * rates.sum(-1), "power_dbm": 5}
        result = ris_agents.sweep(file, tmp_path / "out", compute=HERE, **changes)
        return result.skipped, result.rows[0]["score"] / result.rows[0]["served_rate"]

    assert [run(2), run(3), run(2)] == [pytest.approx(each) for each in ((0, 2), (0, 3), (1, 2))]


def test_a_bad_function_is_refused_before_any_job_runs(file, tmp_path):
    with pytest.raises(InputError, match="negative"):
        ris_agents.sweep(file, tmp_path / "out", objective=lambda rates, power_w: -power_w)
    assert not (tmp_path / "out").exists()
