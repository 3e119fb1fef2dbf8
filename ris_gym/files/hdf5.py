"""HDF5 files: plain ones in their stored order, and MATLAB's v7.3, whose axes are reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ris_gym.files.contents import Contents, Variable
from ris_gym.files.formats import OCTAVE
from ris_gym.files.layout import join_parts
from ris_gym.files.matlab import Names, subscripted, with_field
from ris_gym.support.errors import InputError

MAX_DEPTH = 8
PARTS = [("real", "imag"), ("re", "im"), ("r", "i")]


@contextmanager
def open_hdf5(path: Path, wanted: str | None) -> Iterator[Contents]:
    """Describe every array of the file."""
    with path.open("rb") as raw:
        has_header = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        members = {name: node for name, node in _members(file) if not name.startswith("#")}
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in members.values()):
            raise InputError(OCTAVE.format("HDF5"))
        matlab = has_header or any(map(_matlab_class, members.values()))
        variables = [
            found
            for name, node in members.items()
            for found in _walk((name,) if matlab else (name, f"/{name}"), node, matlab, 0)
        ]
        yield Contents(variables, _text(members.get("axes")), draws_first=not matlab)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield a group's own members; a link could lead into another file."""
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _matlab_class(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _referenced(names: Names, node: Any, brackets: str) -> Iterator[tuple[Names, Any]]:
    elements = list(subscripted(names, node.shape[::-1], brackets))
    for each, reference in zip(elements, np.ravel(node[()]), strict=True):
        yield each, node.file[reference]


def _walk(names: Names, node: Any, matlab: bool, depth: int) -> Iterator[Variable]:
    if depth > MAX_DEPTH:
        raise InputError(f"cells and structs nest over {MAX_DEPTH} deep; save the array by itself")
    if "MATLAB_sparse" in node.attrs:
        yield _sparse(names, node)
    elif _is_numeric(node):
        is_complex = node.dtype.kind == "c" or bool(node.dtype.names)
        shape = node.shape[::-1] if matlab else node.shape
        yield Variable(names, shape, is_complex, lambda: _read(node).T if matlab else _read(node))
    else:
        yield Variable.other(names)
        if _holds_references(node):
            for each, item in _referenced(names, node, "{}"):
                yield from _walk(each, item, matlab, depth + 1)
        elif isinstance(node, h5py.Group):
            yield from _fields(names, node, matlab, depth + 1)


def _fields(names: Names, group: Any, matlab: bool, depth: int) -> Iterator[Variable]:
    for field, member in _members(group):
        if not matlab:
            paths = (
                f"{names[0]}/{field}",
                f"/{names[0]}/{field}",
                f"{names[0]}.{field}".replace("/", "."),
            )
            yield from _walk(paths, member, matlab, depth)
        elif _holds_references(member) and not _matlab_class(member):
            # A struct array keeps each field as references that have no class of their own.
            for each, item in _referenced(names, member, "()"):
                yield Variable.other(each)
                yield from _walk(with_field(each, field), item, matlab, depth)
        else:
            yield from _walk(with_field(names, field), member, matlab, depth)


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
