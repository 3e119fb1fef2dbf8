"""Figures and tables that a journal takes."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ris_gym
from ris_baselines import Compute, Entry, evaluate, plots
from ris_baselines.reports.latex import escaped

NAMES = [
    "mine",
    "a_b & 50% #1 {x} ~^\\ $y$",
    "[seed]",
    "very_long_name_" * 9,
    "智能体 β-é",
    "\U000e0100",
]
FIGURES = [getattr(plots, name) for name in plots.__all__ if name != "save_figure"]


@pytest.fixture(scope="module")
def result():
    scenario = ris_gym.Scenario(n_elements=6, n_users=2, n_antennas=2, power_dbm=5)
    entry = Entry([lambda obs: obs[:12]] * 2, curve=([0, 1e6], [[0, 1], [0.5, 2]]))
    policies = dict.fromkeys(NAMES, entry)
    return evaluate(
        policies, scenario, count=4, compute=Compute(1), metrics={"p_1": lambda d, _: d.p[0]}
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", FIGURES)
def test_a_figure_is_one_column_wide_with_legible_text_and_no_type_3_font(draw, result, tmp_path):
    ax = draw(result)
    ax.figure.savefig(tmp_path / "figure.pdf")
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert b"/Type3" not in pdf and re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert min(text.get_fontsize() for text in ax.figure.findobj(Text) if text.get_text()) >= 8
    width, height = ax.get_position().size * ax.figure.get_size_inches()
    assert width > 2.4 and height > 1.5
    ax.figure.draw_without_rendering()
    assert ax.figure.legends[0].get_window_extent().width <= ax.figure.bbox.width


def test_lines_differ_without_colour_and_the_first_policy_lies_on_top(result):
    own = Figure().subplots()
    assert plots.distribution(result, own) is own and own.get_legend()
    looks = {(line.get_marker(), line.get_linestyle()) for line in own.lines}
    assert len(looks) == len(own.lines) == len(NAMES) + 6
    assert np.argmax([line.zorder for line in own.lines]) == 0


def test_the_report_explains_each_column_and_baseline(result, tmp_path):
    page = result.save(tmp_path).read_text(encoding="utf-8")
    for title in [*result.table().header[1:], "ao", "miso", "bound"]:
        assert f"<li>{title}: " in page
    assert f"{result['mine']['served_rate']:.3f}" in (tmp_path / "table.tex").read_text("utf-8")


def test_names_are_escaped_for_latex():
    assert escaped("a_b & 5% \\ β é") == r"a\_b \& 5\% \textbackslash{} $\beta$ é"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_and_fits_the_page(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\textwidth=7.16in\usepackage{booktabs}"
        r"\begin{document}Text.\input{table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull \\hbox" not in log
