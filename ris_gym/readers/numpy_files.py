"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ris_gym.readers.contents import Contents, Variable
from ris_gym.readers.formats import PICKLED
from ris_gym.support.errors import InputError

MAPPED_FROM_BYTES = 8 * 2**20


@contextmanager
def open_npy(path: Path, name: str) -> Iterator[Contents]:
    """Describe a .npy file. A large one is memory-mapped when it is read."""
    with path.open("rb") as file:
        shape, dtype = _header(file)
        size = file.tell() + math.prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise InputError(PICKLED)

    def read() -> np.ndarray:
        if path.stat().st_size < size:
            raise InputError(
                f"the file is truncated: shape {shape} needs {size:,} bytes; copy it again"
            )
        return np.load(path, mmap_mode="r" if size >= MAPPED_FROM_BYTES else None)

    numeric = dtype.kind in "cfiu"
    yield Contents([Variable((name,), shape, dtype.kind == "c", read)] if numeric else [])


@contextmanager
def open_npz(path: Path, wanted: Sequence[str]) -> Iterator[Contents]:
    """Describe the arrays of a .npz file from their headers."""
    with zipfile.ZipFile(path) as archive:

        def read(member: str) -> np.ndarray:
            with archive.open(member) as file:
                return npy.read_array(file, allow_pickle=False)

        variables, axes, pickled = [], None, []
        for member in (each for each in archive.namelist() if each.endswith(".npy")):
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if dtype.kind in "cfiu":
                variables.append(Variable((name,), shape, dtype.kind == "c", partial(read, member)))
                continue
            variables.append(Variable.other((name,)))
            if dtype.hasobject:
                pickled.append(name)
            elif name == "axes" and dtype.kind == "U" and not shape and dtype.itemsize < 400:
                axes = str(read(member))
        readable = wanted or any(each.is_complex for each in variables)
        if set(wanted) & set(pickled) or (pickled and not readable):
            raise InputError(PICKLED)
        yield Contents(variables, axes, left_out=[f"{name!r} (pickled)" for name in pickled])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype
