import pytest

from ris_gym import InputError
from ris_gym.readers.settings import parse_assignments, read_settings

FILES = {"s.toml": "n_users = 2\nobjective = {}", "s.json": '{{"n_users": 2,\n"objective": {}}}'}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("path", [r"C:\Users\me\a.py:f", r"tools\new.py:f", r"runs\best", "runs\\"])
def test_a_backslash_in_double_quotes_gets_the_path_to_write(tmp_path, name, path):
    (tmp_path / name).write_text(FILES[name].format(f'"{path}"') + "\n")
    with pytest.raises(InputError, match=r"line 2.*forward slashes") as refusal:
        read_settings(tmp_path / name)
    assert path in str(refusal.value) and path.replace("\\", "/") in str(refusal.value)


@pytest.mark.parametrize(
    "text", [r"'tools\né.py'", r'"tools\\né.py"', r'"tools\\n\u00e9.py" # "C:\Users"']
)
def test_a_backslash_that_toml_keeps_is_read(tmp_path, text):
    (tmp_path / "s.toml").write_text(f"objective = {text}", "utf-8")
    assert read_settings(tmp_path / "s.toml") == {"objective": r"tools\né.py"}


def test_an_assignment_keeps_a_bare_path_and_refuses_one_that_would_change():
    assert parse_assignments([r"objective=tools\new.py:f"]) == {"objective": r"tools\new.py:f"}
    with pytest.raises(InputError, match="forward slashes"):
        parse_assignments([r'channels=["data\near.npy", "data\far.npy"]'])
