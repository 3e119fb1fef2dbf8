"""Loading and saving channels."""

import logging
import math
import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ris_gym.channels.cascade import Batch, Cascade
from ris_gym.readers import csv_channels
from ris_gym.readers.axis_orders import Sizes, evident_axes, layout_for
from ris_gym.readers.contents import Variable, listing
from ris_gym.readers.draws import Draws, draws_of
from ris_gym.readers.hops import (
    FEEDS_AS,
    LETTERS,
    PRODUCT,
    assembled,
    by_part,
    channel_letters,
    checked_cascade,
    formula,
)
from ris_gym.readers.layout import NATIVE, arrange, letters_of
from ris_gym.readers.pool import File, open_files
from ris_gym.readers.variables import HOPS, choose, conjugated
from ris_gym.settings.scenario import Scenario
from ris_gym.storage.output import check_output_file, replacing, write_arrays
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, InputWarning, naming
from ris_gym.support.paths import reading

WRITTEN = (".npy", ".npz", ".mat", ".csv")
LOG = logging.getLogger("ris_gym")


class _Read(NamedTuple):
    """One variable as [B, K, N, M], with its name in the formula, and how it was read."""

    H: Complex
    draws: Draws
    stored: list[Variable]
    name: str
    how: str


def load_channels(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    axes: str | None = None,
    variable: str | None = None,
    *,
    scenario: Scenario | None = None,
) -> Any:
    """Read channels from a NumPy, MATLAB, HDF5 or text file, and log how they were read.

    Args:
        path: A file, or several that pool their variables. Among several, a .npy or text file's
            array goes by the file's stem, and "a/H" is the H of a.mat.
        axes: One letter for each axis of the stored array: B draws, K users, N antennas,
            M elements, C real and imaginary part, 1 a singleton. A letter left out has size 1,
            and several B are merged. It is needed unless the file declares its order, is a
            NumPy or HDF5 file with four axes (BKNM), or ends in the scenario's [K, N, M].
        variable: Which array, if the file has several: "H", "H_total{2}", "data.H", "H{:}" or
            "H{:,:}" to stack cells along new first axes, "h*" to stack h1, h2 and so on, or "a,b"
            for a real and an imaginary part.
            For hops that are stored apart, write "H=Hr T=G D=Hd", and `axes` likewise, with L for
            the feeds: "H=KMB T=MLB D=KLB". Their axes B are matched by size, and a hop is
            repeated along one that it lacks. "D=Hd" alone is a link without a surface.
            "conj(Hr)" reads the conjugate of a variable.
        scenario: The sizes to expect when `axes` is not given; by default the paper's.

    Returns:
        [B, K, N, M], complex, or a `Cascade` for hops.
        A large complex .npy file is memory-mapped, read-only.

    Raises:
        InputError: The file is unreadable, too large or ambiguous.
    """
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("the list of channel files is empty; give at least one")
    if "diag(" in str(variable):
        raise InputError(PRODUCT)
    expected = (scenario or Scenario()).channel_shape
    given = by_part(variable) or ({"": str(variable)} if variable else {})
    asked = {} if "" in given else {part: part for part in by_part(axes)}
    wanted = [str(conjugated(name)[0]) for name in (asked | given).values()]
    if by_part(variable) and not axes:  # A file may declare further hops.
        wanted += [part for part in LETTERS if part not in given]
    with open_files(paths, wanted) as files, nullcontext() if paths[1:] else reading(paths[0]):
        if not (axes or "" in given):
            declared = (by_part(file.contents.axes) for file in files)
            asked = {part: part for orders in declared for part in orders}
        names: dict[str, str | None] = {**asked, **given} or {"": None}
        if "" not in names and files[0].is_one_array and len(files) == 1 < len(names):
            raise InputError("this file holds one array; give a file for each hop")
        if names == {"": None} and files[1:]:
            _check_all_used(files)
        read = {
            part: _read(files, part, name, by_part(axes).get(part) if part else axes, expected)
            for part, name in names.items()
        }
        parts = {part: each.H for part, each in read.items()}
        draws = {part: each.draws for part, each in read.items()}
        H = parts[""] if "" in parts else assembled(parts, draws)
    _report(files, read)
    return H


def _variables(files: list[File]) -> list[Variable]:
    return [each for file in files for each in file.contents.variables]


def _holding(files: list[File], stored: list[Variable]) -> list[File]:
    return [file for file in files if not set(stored).isdisjoint(file.contents.variables)]


def _check_all_used(files: list[File]) -> None:
    """Refuse several files without names, unless they are the two parts of one array."""
    with suppress(InputError):
        if len(_holding(files, choose(_variables(files), None).stored)) == len(files):
            return
    numeric = [each for each in _variables(files) if each.is_numeric]
    raise InputError(
        f"{_paths(files)} hold {listing(numeric)}; name the hops with --variable and --axes, as "
        f"in {HOPS}, or stack numbered arrays with variable='h*'"
    )


def _paths(files: list[File]) -> str:
    return ", ".join(str(file.path) for file in files)


def _read(
    files: list[File], part: str, name: str | None, axes: str | None, expected: Sizes
) -> _Read:
    """Read the hop `part`, or a plain H if that is ""."""
    name, conjugate = conjugated(name)
    chosen = choose(_variables(files), name)
    holders = _holding(files, chosen.stored)
    file, source = holders[0], _paths(holders)
    with naming(source):
        declared = None if holders[1:] else _declared_axes(file, part, chosen)
        shown = letters_of(axes or declared or "")
        letters = channel_letters(part, shown)
        if file.kind == "text" and file.contents.axes and not _keeps_order(letters):
            raise InputError(
                "this CSV file's header names its axes; leave out axes, or for hops write them in "
                "the order draw, user, antenna, element, as in axes='H=BKNM T=B1LM D=BKNL'"
            )
        chosen = layout_for(chosen, letters or None, expected)
        limits.check_bytes(chosen.shape)
        letters = letters or evident_axes(chosen, file.contents, expected)
        draws = draws_of(chosen, letters)  # It checks the sizes before anything is read.
        H = arrange(chosen.read(), letters)
    if not part and "M" in letters[len(chosen.shape) :]:
        message = f"{letters} has more letters than shape {chosen.shape} has axes, so M is 1"
        warnings.warn(f"{source}: {message}", InputWarning, stacklevel=2)
    if not chosen.is_complex and "C" not in letters:
        warnings.warn(
            f"{source}: the channels have no imaginary part; if it is stored apart, name both "
            "parts as variable 'a,b', or mark their axis with C",
            InputWarning,
            stacklevel=2,
        )
    name = chosen.names[0]
    what = "the array" if file.is_one_array and not files[1:] else f"variable {name}"
    sizes = dict(zip(NATIVE, H.shape, strict=True))
    listed = (f"{a}={sizes[FEEDS_AS[part] if a == 'L' else a]}" for a in LETTERS[part or "H"])
    how = f"{what} {chosen.shape} as {shown or letters}, so {', '.join(listed)}"
    name = file.path.stem if what == "the array" else name
    if conjugate:
        H, name = H.conj(), f"conj({name})"
    return _Read(H, draws, chosen.stored, name, how)


def _declared_axes(file: File, part: str, chosen: Variable) -> str | None:
    """Return the axes that the file gives for a variable, if any."""
    if orders := by_part(file.contents.axes):
        return orders.get(chosen.names[0].rpartition("/")[2]) or orders.get(part)
    return file.contents.axes if part in ("", "H") else None


def _keeps_order(letters: str) -> bool:
    """Whether the letters end in a long table's own order, with 1 for any axis."""
    own = letters[-len(NATIVE) :]
    return len(own) == len(NATIVE) and all(a in (b, "1") for a, b in zip(own, NATIVE, strict=True))


def _report(files: list[File], read: dict[str, _Read]) -> None:
    """Log what was read and all that was not, in one line."""
    stored = [each for part in read.values() for each in part.stored]
    used, left_out = set(stored), list[str]()
    for file in files:
        arrays = [each for each in file.contents.variables if math.prod(each.shape) > 1]
        others = sorted(
            (each for each in arrays if each not in used), key=lambda v: not v.is_complex
        )
        if own := ", ".join([*([listing(others)] if others else []), *file.contents.left_out]):
            left_out.append(f"{own} of {file.path}" if files[1:] else own)
        if used.isdisjoint(file.contents.variables):
            message = f"{file.path}: nothing of this file is used; name its array, or leave it out"
            warnings.warn(message, InputWarning, stacklevel=3)
    words = [each.how for each in read.values()]
    words.append(formula({part: each.name for part, each in read.items()}))
    words += [f"left out: {', '.join(left_out)}"] if left_out else []
    LOG.info("Read %s: %s", _paths(files), "; ".join(words))


def save_channels(path: str | os.PathLike[str], H: Batch) -> None:
    """Write channels [B, K, N, M] as .npy, .npz, .mat or .csv, which load with no options.

    A `Cascade` needs .npz or .mat.
    """
    path = Path(path)
    if isinstance(H, Cascade) and isinstance(H := checked_cascade(H), Cascade):
        check_output_file(path, (".npz", ".mat"))
        parts = H.parts()
        axes = " ".join(f"{name}={LETTERS[name][-part.ndim :]}" for name, part in parts.items())
        write_arrays(path, {**parts, "axes": axes})
        return
    check_output_file(path, WRITTEN)
    H = arrange(np.asanyarray(H), None)
    if path.suffix.lower() == ".csv":
        csv_channels.write_channels(path, H)
    elif path.suffix.lower() == ".npy":
        with replacing(path) as file:
            np.save(file, H)
    else:
        write_arrays(path, {"H": H, "axes": NATIVE})
