"""Loading and saving channels."""

import logging
import os
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from ris_gym.files import csv_channels, numpy_files
from ris_gym.files.contents import Contents
from ris_gym.files.formats import Format, format_of
from ris_gym.files.hops import (
    FEEDS_AS,
    LETTERS,
    assembled,
    by_part,
    channel_letters,
    checked_cascade,
)
from ris_gym.files.layout import NATIVE, arrange, letters_of, resolve_axes
from ris_gym.files.output import check_output_file, replacing, write_arrays
from ris_gym.files.readings import Sizes, evident_axes, layout_for
from ris_gym.files.tables import open_text
from ris_gym.files.text import reading
from ris_gym.files.variables import choose
from ris_gym.physics.cascade import Batch, Cascade
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, InputWarning

WRITTEN = (".npy", ".npz", ".mat", ".csv")
LOG = logging.getLogger("ris_gym")


def _open(kind: Format, path: Path, wanted: str | None) -> AbstractContextManager[Contents]:
    # SciPy and h5py load only when they are needed.
    if kind == "mat":
        from ris_gym.files.matlab import open_mat

        return open_mat(path, wanted)
    if kind == "hdf5":
        from ris_gym.files.hdf5 import open_hdf5

        return open_hdf5(path, wanted)
    readers = {"npy": numpy_files.open_npy, "npz": numpy_files.open_npz, "text": open_text}
    return readers[kind](path, wanted)


def load_channels(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | None = None,
    *,
    scenario: Scenario | None = None,
) -> Any:
    """Read channels from a NumPy, MATLAB, HDF5 or text file, and log how they were read.

    Args:
        axes: One letter for each axis of the stored array: B draws, K users, N antennas,
            M elements, C real and imaginary part, 1 a singleton. A letter left out has size 1,
            and several B are merged. It is needed unless the file declares its order, is a
            NumPy or HDF5 file with four axes (BKNM), or ends in the scenario's [K, N, M].
        variable: Which array, if the file has several: "H", "H_total{2}", "data.H", "H{:}" or
            "H{:,:}" to stack cells along new first axes, "h*" to stack h1, h2 and so on, or "a,b"
            for a real and an imaginary part.
            For hops that are stored apart, write "H=Hr T=G D=Hd", and `axes` likewise, with L for
            the feeds: "H=KMB T=MLB D=KLB".
        scenario: The sizes to expect when `axes` is not given; by default the paper's.

    Returns:
        [B, K, N, M], complex, or a `Cascade` for hops.
        A large complex .npy file is memory-mapped, read-only.

    Raises:
        InputError: The file is unreadable, too large or ambiguous.
    """
    path = Path(path)
    expected = (scenario or Scenario()).channel_shape
    wanted = None if by_part(variable) else variable
    with reading(path), _open(kind := format_of(path), path, wanted) as contents:
        if kind == "text" and axes and contents.axes and letters_of(axes) != NATIVE:
            raise InputError("this CSV file's header names its axes; leave out axes")
        orders = by_part(axes or contents.axes)
        if wanted or not (orders or variable):
            axes = axes or orders.get(str(wanted), contents.axes)
            return _read(path, kind, contents, variable, axes, expected)
        names = {part: part for part in orders} | by_part(variable)
        return assembled(
            {
                part: _read(path, kind, contents, name, orders.get(part), expected, part)
                for part, name in names.items()
            }
        )


def _read(
    path: Path,
    kind: Format,
    contents: Contents,
    variable: str | None,
    axes: str | None,
    expected: Sizes,
    part: str = "",
) -> Complex:
    """Return one variable as [B, K, N, M], and say how it was read."""
    shown = letters_of(axes or "")
    axes = channel_letters(part, axes) if part else axes
    chosen = layout_for(choose(contents.variables, variable), axes, expected)
    limits.check_bytes(chosen.shape)
    axes = letters_of(axes or evident_axes(chosen, contents, expected))
    _, letters = resolve_axes(chosen.shape, axes)
    H = arrange(chosen.read(), axes)
    name = "the array" if kind in ("npy", "text") else f"variable {chosen.names[0]}"
    sizes = dict(zip(NATIVE, H.shape, strict=True))
    listed = (f"{a}={sizes[FEEDS_AS[part] if a == 'L' else a]}" for a in LETTERS[part or "H"])
    LOG.info(
        "Read %s: %s %s as %s, so %s", path, name, chosen.shape, shown or axes, ", ".join(listed)
    )
    if not part and "M" in axes[len(chosen.shape) :]:
        message = f"{path}: {axes} has more letters than shape {chosen.shape} has axes, so M is 1"
        warnings.warn(message, InputWarning, stacklevel=2)
    if not chosen.is_complex and "C" not in letters:
        warnings.warn(
            f"{path}: the channels have no imaginary part; if it is stored apart, name both "
            "parts as variable 'a,b', or mark their axis with C",
            InputWarning,
            stacklevel=2,
        )
    return H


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
