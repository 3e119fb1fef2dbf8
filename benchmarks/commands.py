"""The time that a user waits for a command, beside the first release's in the same run."""

import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

from ris_baselines.reports.table import Table

FIRST_RELEASE = "b98cd66"
ROOT = Path(__file__).parents[1]
CASES = [("default", "empty", 1), ("default", "full", 5), ("mobile", "empty", 1)]


def commands() -> Table | str:
    archive = subprocess.run(
        ["git", "archive", "--format=zip", FIRST_RELEASE], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        return f"The commands are not timed, since this clone lacks commit {FIRST_RELEASE}."
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "first")
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(first)
        places = {tree: Path(folder, name) for tree, name in ((first, "then"), (ROOT, "now"))}
        for tree, place in places.items():  # Python compiles each tree before it is timed.
            _seconds(tree, place / "warm", "default", "--count", "1")
        for agent, cache, rounds in CASES:
            seconds = np.array(
                [[_seconds(*each, agent) for each in places.items()] for _ in range(rounds)]
            )
            then, now = np.median(seconds, 0)
            ratio = np.median(seconds[:, 1] / seconds[:, 0])
            rows.append(
                [f"`ris-gym evaluate {agent}`", cache, f"{then:.1f}", f"{now:.1f}", f"{ratio:.2f}"]
            )
    return Table(["Command", "Cache", "First release (s)", "Now (s)", "Ratio"], rows)


def _seconds(tree: Path, place: Path, *arguments: str) -> float:
    """Time `ris-gym evaluate` from a source tree, with its cache and its report in `place`."""
    path = os.pathsep.join(str(tree / part) for part in ("", "baselines", "agents", "cli"))
    command = [
        sys.executable,
        "-P",
        "-m",
        "ris_cli",
        "evaluate",
        *arguments,
        "--out",
        str(place / "report"),
    ]
    environment = os.environ | {"PYTHONPATH": path, "RIS_GYM_CACHE": str(place / "cache")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started
