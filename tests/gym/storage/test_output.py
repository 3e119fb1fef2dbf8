import itertools
import subprocess
import sys
from pathlib import Path

import pytest

from ris_baselines.reports.folders import EVALUATION, PAPER, SWEEP
from ris_gym import InputError
from ris_gym.storage.output import read_csv, replacing, write_bytes, write_csv
from ris_gym.storage.results import LOCK, locked


def visible(folder):
    return {each.name: each.read_text() for each in folder.glob("[!.]*")}


def save(kind, folder, *names, text="new"):
    with kind.staging(folder) as scratch:
        for name in names:
            (scratch / name).write_text(text)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    (tmp_path / "old").write_text("kept")
    with pytest.raises(KeyError), replacing(tmp_path / "old") as file:
        file.write(b"half")
        raise KeyError
    with pytest.raises(KeyError), EVALUATION.staging(tmp_path / "new/deep") as folder:
        (folder / "half").touch()
        raise KeyError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "kept")]


@pytest.mark.parametrize("staged", [False, True])
def test_a_rewrite_keeps_the_mode_and_the_link(tmp_path, staged):
    out, names = tmp_path / "out", ("results.csv", "report.html")
    save(EVALUATION, out, *names, text="old")
    (out / names[0]).chmod(0o600)
    (out / names[1]).rename(tmp_path / "site.html")
    (out / names[1]).symlink_to(tmp_path / "site.html")
    save(EVALUATION, out, *names) if staged else [write_bytes(out / n, b"new") for n in names]
    assert (out / names[0]).stat().st_mode & 0o777 == 0o600
    assert (out / names[1]).is_symlink() and (tmp_path / "site.html").read_text() == "new"


def test_the_next_write_clears_up_after_a_crash_but_not_after_a_live_writer(tmp_path):
    code = """
import os, pathlib
from ris_gym.storage.output import replacing
with replacing(pathlib.Path("a")): os._exit(1)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    with replacing(tmp_path / "b"):
        write_bytes(tmp_path / "c", b"")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["b", "c"]


def test_results_replace_all_of_their_own_files_and_no_others(tmp_path):
    save(EVALUATION, tmp_path, "report.html", "training.pdf", text="old")
    (tmp_path / "notes.txt").write_text("mine")
    save(EVALUATION, tmp_path, "report.html")
    assert visible(tmp_path) == {"report.html": "new", "notes.txt": "mine"}
    with pytest.raises(InputError, match=r"report\.html there is not from an earlier reproduction"):
        save(PAPER, tmp_path, "report.html", text="other")
    (tmp_path / "table.tex").write_text("mine")
    with pytest.raises(InputError, match=r"table\.tex there is not from"):
        save(EVALUATION, tmp_path, "table.tex")
    assert visible(tmp_path) == {"report.html": "new", "notes.txt": "mine", "table.tex": "mine"}


def test_a_second_writer_is_refused(tmp_path):
    with (
        locked(tmp_path, LOCK, ""),
        pytest.raises(InputError, match="another process"),
        EVALUATION.claim(tmp_path),
    ):
        pass


@pytest.mark.parametrize("kind", [EVALUATION, SWEEP, PAPER], ids=lambda kind: kind.kind)
def test_a_kill_at_any_rename_leaves_no_mix_and_an_error_restores_all(tmp_path, monkeypatch, kind):
    out, names, rename = tmp_path / "out", (kind.marker, "report.html", "table.tex"), Path.replace
    save(kind, out, *names, text="old")
    (out / "report.html").rename(tmp_path / "site.html")
    (out / "report.html").symlink_to(tmp_path / "site.html")
    states = []

    def watched(source, target):
        states.append({name: text for name, text in visible(out).items() if text})
        if next(calls) == failing:
            raise PermissionError
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    for failing in range(7):  # noqa: B007
        calls = itertools.count()
        with pytest.raises(InputError, match="cannot write here"):
            save(kind, out, *names)
        assert visible(out) == dict.fromkeys(names, "old")
    calls, failing = itertools.count(), None
    save(kind, out, *names)
    assert visible(out) == dict.fromkeys(names, "new")
    assert all(len(set(state.values())) <= 1 for state in states)
    assert all(len(state) == 3 for state in states if kind.marker in state)


def test_a_column_that_looks_like_a_formula_reloads_under_its_name(tmp_path):
    row = {name: name for name in ("-loss", "+x", "=x", "@x", "'x", "\tx", "x")}
    write_csv(tmp_path / "table.csv", list(row), [row])
    assert (tmp_path / "table.csv").read_text().startswith("'-loss,")
    assert read_csv(tmp_path / "table.csv") == [row]
