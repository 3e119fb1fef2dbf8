"""The manual's recipe for a max-min paper, copied as a reader would copy it."""

import re
from pathlib import Path

import pytest

import ris_agents
from ris_baselines import Compute

PAGE = Path(__file__).parents[1] / "docs/reflecting.md"


@pytest.mark.filterwarnings("error::ris_gym.InputWarning")
def test_the_recipe_writes_the_files_that_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = PAGE.read_text("utf-8").split("## A figure for a max-min paper")[1].split("\n## ")[0]
    blocks = dict(re.findall(r"```(\w*)\n(.*?)```", recipe, re.DOTALL))
    Path("mine.py").write_text(blocks["python"], "utf-8")
    Path("max_min.toml").write_text(blocks["toml"].replace("10, 15, 20", "20"), "utf-8")

    ris_agents.sweep("max_min.toml", "runs/max_min", compute=Compute(workers=1), steps=1, count=2)

    named = re.findall(r"`(runs/max_min/[\w.]+)`", recipe)
    assert named and all(Path(name).exists() for name in named)
