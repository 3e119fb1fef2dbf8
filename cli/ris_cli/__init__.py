"""The `ris-gym` command. It parses, calls the library and prints."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its code."""
    try:
        from ris_cli.app import run  # Here, since an install of the envs alone lacks its libraries.

        run(arguments)
    except ModuleNotFoundError as error:
        print(
            f"error: the ris-gym command needs {error.name or error}, which is not installed; "
            "run 'pip install .' in ris-gym's folder, without --no-deps",
            file=sys.stderr,
        )
        sys.exit(2)
