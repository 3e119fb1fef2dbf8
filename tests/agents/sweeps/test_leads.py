"""A sweep's paired leads, and its tables for a paper."""

import csv
import re
import shutil
import subprocess

import numpy as np
import pytest

import ris_agents
import ris_gym
from ris_baselines import Compute, solve
from ris_baselines.reports.table import Table

FILE = """
n_elements = 6
n_users = 2
n_antennas = 2
methods = ["random_phase", "fast"]
configs = ["Mine=demo"]
steps = 128
seeds = [0, 1]
count = 8
train = { validation_count = 2, validations = 1, network = { layers = 1 } }

[grid]
power_dbm = [0, 3, 6, 9]
"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "sweep.toml").write_text(FILE)
    return ris_agents.sweep(folder / "sweep.toml", folder / "out", compute=Compute(1))


def test_each_job_has_its_lead_over_the_best_baseline_on_its_own_channels(result):
    with (result.report.parent / "results.csv").open() as file:
        rows = {(x["power_dbm"], x["policy"], x["seed"]): x for x in csv.DictReader(file)}
    scenario = ris_gym.Scenario(n_elements=6, n_users=2, n_antennas=2, power_dbm=3)
    H = ris_gym.sample_channels(scenario, 8, 1)
    leads = solve(scenario, H, "random_phase", 1).score - solve(scenario, H, "fast", 1).score
    row = rows["3", "random_phase", "1"]
    assert float(row["lead"]) == pytest.approx(leads.mean()) and row["lead_over"] == "fast"
    width = float(row["lead_high"]) - float(row["lead_low"])
    assert width == pytest.approx(2 * 2.365 * leads.std(ddof=1) / 8**0.5, rel=0.25)
    assert rows["3", "fast", "1"]["lead"] == "" and rows["3", "Mine", "0"]["lead"]


def test_the_report_has_the_leads_and_a_trained_series_gets_a_bar_from_them(result):
    assert (
        "Lead over fast solver" in result.table and (result.report.parent / "lead_1.pdf").exists()
    )
    assert max(map(len, result._fitted.splitlines())) <= 120
    mine = [x for x in result.rows if (x["policy"], x["power_dbm"]) == ("Mine", 9)]
    fast = next(x for x in result._points if (x.job.name, x.job.point["power_dbm"]) == ("fast", 9))
    _, low, high = fast.estimate("served_rate")
    expected = high - low + 12.706 * abs(mine[0]["lead"] - mine[1]["lead"])
    bars = [np.ptp(x.get_ydata()) for x in result.plot().lines if list(x.get_xdata()) == [9, 9]]
    assert bars[0] == pytest.approx(expected, rel=1e-3)


def test_the_latex_has_the_policies_as_rows_and_the_grid_as_columns(result):
    latex = (result.report.parent / "table.tex").read_text()
    assert re.search(r"^Policy & 0 & 3", latex, re.MULTILINE) and "\nMine & " in latex
    assert "Served rate (bit/s/Hz) of each policy" in latex and "Transmit power (dBm)" in latex
    assert "paired lead over fast solver" in latex and "8 test channels for each of 2" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_fits_the_page_of_an_article(result, tmp_path):
    shutil.copy(result.report.parent / "table.tex", tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log and "too large" not in log


def test_a_report_says_where_points_have_other_test_sets(result, tmp_path):
    grid = 'methods = ["fast"]\nseeds = 0\ncount = 1\ngrid.phase_bits = [2, "none"]'
    (tmp_path / "sweep.toml").write_text("n_elements = 4\nn_users = 1\n" + grid)
    mixed = ris_agents.sweep(tmp_path / "sweep.toml", tmp_path / "out", compute=Compute(1))
    assert "different test sets" in mixed.report.read_text("utf-8")
    assert "different test sets" not in result.report.read_text("utf-8")


def test_no_bar_of_a_rate_passes_below_zero(result):
    assert min(min(line.get_ydata()) for line in result.plot().lines) >= 0


def test_the_printed_table_has_no_empty_column():
    table = Table(["Policy", "Of bound", "Lead"], [["a", "-", "-"], ["b", "-", "+1"]])
    assert table.without_empty_columns() == Table(["Policy", "Lead"], [["a", "-"], ["b", "+1"]])
