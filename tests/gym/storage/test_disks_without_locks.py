import errno

import pytest

from ris_gym import InputWarning
from ris_gym.storage.results import locked

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_is_written_to_with_a_warning(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(InputWarning, match="cannot lock"), locked(tmp_path, ".lock", "training"):
        (tmp_path / "result").touch()
    assert [each.name for each in tmp_path.iterdir()] == ["result"]
