"""The module paths that a release wrote into users' pickles."""

import sys
from collections.abc import Mapping


def keep_old_paths(package: str, moved: Mapping[str, str]) -> None:
    """Make each old submodule name lead to its present module, which must be imported already."""
    for old, new in moved.items():
        sys.modules[f"{package}.{old}"] = sys.modules[f"{package}.{new}"]
