"""A user's code with its source files, so that a job's key follows them and any worker has them."""

import ast
import hashlib
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path

from ris_gym.support.user_code import OUR_MODULES, enter_folder


@dataclass(frozen=True)
class Code:
    """What "file.py:attribute" or "module:attribute" names.

    Attributes:
        reference: That text, with a file's name relative to `folder`.
        files: The source, and the modules in its folder that it imports, by relative path.
    """

    reference: str
    folder: Path
    files: dict[str, bytes]

    @classmethod
    def gather(cls, reference: str) -> "Code":
        source, _, attribute = reference.rpartition(":")
        if source.endswith(".py"):
            path = Path(source).absolute()
            folder, reference, waiting = path.parent, f"{path.name}:{attribute}", [path]
        else:
            folder = _home_of(source.split(".")[0])
            waiting = list(_module_files(folder, source))
        files: dict[str, bytes] = {}
        while waiting:
            path = waiting.pop()
            if (name := path.relative_to(folder).as_posix()) not in files:
                files[name] = path.read_bytes()
                waiting += [
                    each for m in _imports(files[name]) for each in _module_files(folder, m)
                ]
        return cls(reference, folder, files)

    @property
    def digest(self) -> str:
        return hashlib.sha256(
            repr((self.reference, sorted(self.files.items()))).encode()
        ).hexdigest()

    @contextmanager
    def unpacked(self) -> Iterator[str]:
        """Make the files importable, from their own folder if it is at hand. Give the reference."""
        with ExitStack() as stack:
            folder = self.folder
            if not all(_holds(folder / name, data) for name, data in self.files.items()):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for name, data in self.files.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(data)
            for name in self.files:  # A worker may still hold an earlier version.
                module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
                sys.modules.pop(module, None)
            enter_folder(folder)
            yield str(folder / self.reference) if ".py:" in self.reference else self.reference


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data


def _home_of(package: str) -> Path:
    """Return the folder that holds a module of the user's. An installed one is left to workers."""
    spec = PathFinder.find_spec(package, [each for each in sys.path if "-packages" not in each])
    if spec is None or spec.origin is None:
        return Path.cwd()
    return Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]


def _module_files(folder: Path, module: str) -> Iterator[Path]:
    """Yield a module of this folder, or all of the package that holds it."""
    top = module.split(".")[0]
    if (folder / f"{top}.py").is_file():
        yield folder / f"{top}.py"
    elif top not in OUR_MODULES:
        yield from (folder / top).rglob("*.py")


def _imports(source: bytes) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except SyntaxError:  # Importing it will say so.
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module
