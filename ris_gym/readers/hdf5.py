"""HDF5 files: plain ones in their stored order, and MATLAB's v7.3, whose axes are reversed."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ris_gym.readers.contents import LISTED, Contents, Variable
from ris_gym.readers.formats import OCTAVE
from ris_gym.readers.layout import join_parts
from ris_gym.readers.matlab import Names, subscripted, with_field
from ris_gym.support.errors import InputError

MAX_DEPTH = 32
MAX_LINKS = 16
MAX_UNNAMED = 1_000
"""How many members of groups and cells are described beside those that were named."""
MAX_REPEATS = 10_000
PARTS = [("real", "imag"), ("re", "im"), ("r", "i")]


@contextmanager
def open_hdf5(path: Path, wanted: Sequence[str]) -> Iterator[Contents]:
    """Describe the arrays of the file. No link is followed into another file."""
    with path.open("rb") as raw:
        has_header = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        members = {name: node for name, node in _members(file) if not name.startswith("#")}
        nodes = [node for node in members.values() if not isinstance(node, h5py.SoftLink | None)]
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in nodes):
            raise InputError(OCTAVE.format("HDF5"))
        matlab = has_header or any(map(_matlab_class, nodes))
        walk = _Walk(file, matlab, wanted)
        variables = [
            found
            for name, node in members.items()
            for found in walk.describe((name,) if matlab else (name, f"/{name}"), node, file, 0)
        ]
        left_out = walk.unopened[:LISTED]
        if more := walk.unopened[LISTED:]:
            left_out.append(f"{len(more)} more that were not opened")
        yield Contents(variables, _text(members.get("axes")), not matlab, left_out=left_out)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield a group's members: an object, a soft link, or None for a link to another file."""
    for name in group:
        yield name, _member(group, name)


def _member(group: Any, name: str) -> Any:
    link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
    if isinstance(link, h5py.HardLink):
        return group[name]
    return link if isinstance(link, h5py.SoftLink) else None


def _followed(link: Any, group: Any) -> Any:
    """Return a soft link's target, or None. Each step is checked: it could leave the file."""
    steps: list[str] = []
    node = link
    for _ in range(MAX_LINKS):
        steps = [step for step in node.path.split("/") if step not in ("", ".")] + steps
        node = group.file if node.path.startswith("/") else group
        while steps and not isinstance(node, h5py.SoftLink):
            group, node = node, _member(node, steps.pop(0))
        if not isinstance(node, h5py.SoftLink):
            return node
    return None


def _matlab_class(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()


def _holds_references(node: Any) -> bool:
    is_array = isinstance(node, h5py.Dataset) and node.shape is not None
    return is_array and h5py.check_ref_dtype(node.dtype) is not None


def _steps(name: str) -> list[str]:
    return re.findall(r"[^\s/.{}(),]+", name)


class _Walk:
    """Opens each group and cell array once, and again only on the way to a wanted name."""

    def __init__(self, file: Any, matlab: bool, wanted: Sequence[str]) -> None:
        self.file, self.matlab = file, matlab
        halves = (half for name in wanted for half in re.split(r",(?![^{(]*[})])", name))
        self.wanted = [_steps(name) for name in (*wanted, *halves)]
        self.unopened: list[str] = []
        self.opened = {file.id}
        self.repeats = 0
        self.spare = MAX_UNNAMED if wanted else math.inf

    def describe(self, names: Names, node: Any, parent: Any, depth: int) -> Iterator[Variable]:
        """Yield the node, and all that it holds."""
        if isinstance(node, h5py.SoftLink):
            if not self._is_wanted(names):  # Its target is described under its own name.
                yield Variable.other(names)
                return
            node = _followed(node, parent)
        if node is None:
            self.unopened.append(f"{names[0]!r} (a link to nothing in this file)")
            yield Variable.other(names)
        elif "MATLAB_sparse" in node.attrs:
            yield _sparse(names, node)
        elif _is_numeric(node):
            is_complex = node.dtype.kind == "c" or bool(node.dtype.names)
            shape = node.shape[::-1] if self.matlab else node.shape
            yield Variable(
                names, shape, is_complex, lambda: _read(node).T if self.matlab else _read(node)
            )
        else:
            yield Variable.other(names)
            if _holds_references(node) and self._opens(names, node, depth):
                for each, item in self._referenced(names, node, "{}"):
                    yield from self.describe(each, item, node, depth + 1)
            elif isinstance(node, h5py.Group) and self._opens(names, node, depth):
                yield from self._fields(names, node, depth + 1)

    def _is_wanted(self, names: Names) -> bool:
        """Whether the node is wanted or may hold what is. A * or a : stands for the rest."""
        for wanted in self.wanted:
            for steps in map(_steps, names):
                for step, own in zip(wanted, steps, strict=False):
                    if step == ":" or ("*" in step and own.startswith(step.partition("*")[0])):
                        return True
                    if step != own:
                        break
                else:
                    if len(steps) <= len(wanted):
                        return True
        return False

    def _opens(self, names: Names, node: Any, depth: int) -> bool:
        size = len(node) if isinstance(node, h5py.Group) else node.size
        is_repeat, is_wanted = node.id in self.opened, self._is_wanted(names)
        if is_wanted:
            self.repeats += size * is_repeat
            if depth > MAX_DEPTH or self.repeats > MAX_REPEATS:
                raise InputError(
                    f"its groups nest over {MAX_DEPTH} deep, or link to each other too often; "
                    "name the array in full, or save it by itself"
                )
        elif is_repeat:
            return False
        elif depth > MAX_DEPTH or size > self.spare:
            self.unopened.append(f"{names[0]!r} (not opened)")
            return False
        else:
            self.spare -= size
        self.opened.add(node.id)
        return True

    def _referenced(self, names: Names, node: Any, brackets: str) -> Iterator[tuple[Names, Any]]:
        elements = list(subscripted(names, node.shape[::-1], brackets))
        for each, reference in zip(elements, np.ravel(node[()]), strict=True):
            try:
                target = self.file[reference]
            except (KeyError, ValueError):  # It was never set, or its target was deleted.
                target = None
            yield each, target

    def _fields(self, names: Names, group: Any, depth: int) -> Iterator[Variable]:
        for field, member in _members(group):
            if not self.matlab:
                path = f"{names[0]}/{field}"
                paths = (path, f"/{path}", path.replace("/", "."))
                yield from self.describe(paths, member, group, depth)
            elif not _holds_references(member) or _matlab_class(member):
                yield from self.describe(with_field(names, field), member, group, depth)
            elif self._opens(names, member, depth):
                # A struct array keeps each field as references that have no class of their own.
                for each, item in self._referenced(names, member, "()"):
                    yield Variable.other(each)
                    yield from self.describe(with_field(each, field), item, group, depth)


def _is_numeric(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        return False
    if {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
        return False
    numbers = node.dtype.kind in "cfiu" or _part_names(node) is not None
    return numbers and _matlab_class(node) not in ("char", "logical")


def _part_names(node: Any) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in node.dtype.names or ()}
    return next(((fields[a], fields[b]) for a, b in PARTS if fields.keys() == {a, b}), None)


def _read(node: Any) -> np.ndarray:
    stored, parts = np.asarray(node[()]), _part_names(node)
    if parts is None:
        return stored
    if stored.dtype == np.dtype([(name, float) for name in parts]):
        return stored.view(complex)
    return join_parts(stored[parts[0]], stored[parts[1]])


def _sparse(names: Names, group: Any) -> Variable:
    parts = dict(_members(group))
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), parts["jc"].size - 1

    def read() -> np.ndarray:
        if "data" not in parts:
            return np.zeros(shape)
        columns = _read(parts["data"]).ravel(), np.ravel(parts["ir"]), np.ravel(parts["jc"])
        matrix = scipy.sparse.csc_array(columns, shape)
        matrix.check_format()
        return matrix.toarray()

    return Variable(names, shape, "data" in parts and bool(parts["data"].dtype.names), read)


def _text(node: Any) -> str | None:
    if not isinstance(node, h5py.Dataset) or node.size is None or node.size >= 25:
        return None
    if _matlab_class(node) == "char":
        return "".join(map(chr, np.ravel(node[()])))
    return node.asstr()[()] if node.shape == () and h5py.check_string_dtype(node.dtype) else None
