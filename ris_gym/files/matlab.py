"""MATLAB files: v5 to v7 through SciPy, v7.3 through h5py, with cells and structs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ris_gym.files.layout import join_parts
from ris_gym.files.variables import Contents, Variable
from ris_gym.support import limits
from ris_gym.support.errors import InputError

MAX_DEPTH = 8
MAX_CELLS = 1_000_000
Names = tuple[str, ...]


@contextmanager
def open_mat(path: Path, wanted: str | None) -> Iterator[Contents]:
    """Describe every numeric array of a .mat file, under the name that MATLAB gives it."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            variables = [
                found
                for name, node in _members(file)
                if not name.startswith("#")
                for found in _walk_hdf5((name,), node, 0)
            ]
            yield Contents(variables, _hdf5_text(dict(_members(file)).get("axes")))
        return
    with path.open("rb") as raw:
        if raw.read(1) == b"#":
            raise InputError("this is Octave's text format; save it with save('-v7', ...)")
    # SciPy reads whole variables, so leave out those that cannot be the wanted one.
    headers = scipy.io.whosmat(path)
    if wanted is not None and any(name in wanted for name, _, _ in headers):
        headers = [each for each in headers if each[0] in wanted or each[0] == "axes"]
    for _, shape, _ in headers:
        limits.check_bytes(shape)
    limits.check_bytes([sum(math.prod(shape) for _, shape, _ in headers)])
    names = [name for name, _, _ in headers if not name.startswith("__")]
    values = scipy.io.loadmat(path, variable_names=names)
    axes = values.get("axes", np.zeros(0))
    yield Contents(
        [found for name in names for found in _walk((name,), values[name])],
        str(axes.item()) if axes.dtype.kind == "U" and axes.size == 1 else None,
    )


def _subscripted(names: Names, shape: tuple[int, ...], brackets: str) -> Iterator[Names]:
    """Yield the names of an array's elements in MATLAB's order: `x{3}`, and also `x{1,2}`."""
    count = math.prod(shape)
    if count > MAX_CELLS:
        raise InputError(f"{names[0]} has over {MAX_CELLS:,} cells; save one numeric array")
    for index in range(count):
        subscripts = ",".join(str(each + 1) for each in np.unravel_index(index, shape, order="F"))
        indexed = tuple(
            f"{name}{brackets[0]}{text}{brackets[1]}"
            for text in (index + 1, subscripts)
            for name in names
        )
        yield names + indexed if count == 1 and brackets == "()" else indexed


def _field(names: Names, field: str) -> Names:
    return tuple(f"{name}.{field}" for name in names)


def _walk(names: Names, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "cfiu":
        yield Variable(names, value.shape, value.dtype.kind == "c", lambda: value)
    elif value.dtype.hasobject:
        fields = value.dtype.names
        elements = _subscripted(names, value.shape, "()" if fields else "{}")
        for each, item in zip(elements, value.ravel("F"), strict=True):
            for field in fields or ():
                yield from _walk(_field(each, field), item[field])
            if not fields:
                yield from _walk(each, item)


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
    elements = list(_subscripted(names, node.shape[::-1], brackets))
    for each, reference in zip(elements, np.ravel(node[()]), strict=True):
        yield each, node.file[reference]


def _walk_hdf5(names: Names, node: Any, depth: int) -> Iterator[Variable]:
    if depth > MAX_DEPTH:
        raise InputError(f"cells and structs nest over {MAX_DEPTH} deep; save the array by itself")
    if {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"} & set(node.attrs):
        return
    if isinstance(node, h5py.Group):
        for field, member in _members(node):
            # A struct array keeps each field as references that have no class of their own.
            many = _holds_references(member) and not _matlab_class(member)
            for each, item in _referenced(names, member, "()") if many else [(names, member)]:
                yield from _walk_hdf5(_field(each, field), item, depth + 1)
    elif _holds_references(node):
        for each, item in _referenced(names, node, "{}"):
            yield from _walk_hdf5(each, item, depth + 1)
    elif _matlab_class(node) not in ("char", "logical") and not (node.external or node.is_virtual):
        compound = set(node.dtype.names or ()) == {"real", "imag"}

        def read() -> np.ndarray:
            stored = np.asarray(node[()]).T  # HDF5 holds MATLAB's axes in reverse.
            return join_parts(stored["real"], stored["imag"]) if compound else stored

        if compound or node.dtype.kind in "cfiu":
            yield Variable(names, node.shape[::-1], compound or node.dtype.kind == "c", read)


def _hdf5_text(node: Any) -> str | None:
    if isinstance(node, h5py.Dataset) and _matlab_class(node) == "char" and node.size < 25:
        return "".join(map(chr, np.ravel(node[()])))
    return None
