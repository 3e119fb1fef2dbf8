"""The format version that every stored file carries."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ris_gym.support.errors import InputError
from ris_gym.support.paths import reading

KEY = "format_version"


class NewerFormatError(InputError):
    """A later release wrote the file, so it is not to be taken for damaged and replaced."""


def check_version(stored: Mapping[str, Any], known: int) -> None:
    """Refuse stored data that has no version, or a newer one than the code knows."""
    if KEY not in stored:
        raise InputError(f"there is no {KEY}, so ris-gym did not write this; check the path")
    if int(stored[KEY]) > known:
        raise NewerFormatError(
            f"format version {int(stored[KEY])} is newer than this ris-gym knows ({known}); "
            "upgrade ris-gym"
        )


def read_versioned_json(path: Path, known: int) -> dict[str, Any]:
    """Return a JSON file that ris-gym wrote, once its version is checked."""
    with reading(path):
        stored = json.loads(path.read_bytes())
        check_version(stored, known)
        return stored
