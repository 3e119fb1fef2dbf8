"""Loading and saving channels."""

import logging
import os
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from ris_gym.files import csv_channels, numpy_files
from ris_gym.files.contents import Contents
from ris_gym.files.formats import Format, format_of
from ris_gym.files.layout import NATIVE, arrange, letters_of, resolve_axes
from ris_gym.files.output import check_output_file, replacing, write_arrays
from ris_gym.files.readings import evident_axes, layout_for
from ris_gym.files.tables import open_text
from ris_gym.files.text import reading
from ris_gym.files.variables import choose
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
) -> Complex:
    """Read channels from a NumPy, MATLAB, HDF5 or text file, and log how they were read.

    Args:
        axes: One letter for each axis of the stored array: B draws, K users, N antennas,
            M elements, C real and imaginary part, 1 a singleton. A letter left out has size 1,
            and several B are merged. It is needed unless the file declares its order, is a
            NumPy or HDF5 file with four axes (BKNM), or ends in the scenario's [K, N, M].
        variable: Which array, if the file has several: "H", "H_total{2}", "data.H", "H{:}" or
            "H{:,:}" to stack cells along new first axes, "h*" to stack h1, h2 and so on, or "a,b"
            for a real and an imaginary part.
        scenario: The sizes to expect when `axes` is not given; by default the paper's.

    Returns:
        [B, K, N, M], complex. A large complex .npy file is memory-mapped, read-only.

    Raises:
        InputError: The file is unreadable, too large or ambiguous.
    """
    path = Path(path)
    expected = (scenario or Scenario()).channel_shape
    with reading(path), _open(kind := format_of(path), path, variable) as contents:
        if kind == "text" and axes and contents.axes and letters_of(axes) != NATIVE:
            raise InputError("this CSV file's header names its axes; leave out axes")
        axes = axes or contents.axes
        chosen = layout_for(choose(contents.variables, variable), axes, expected)
        limits.check_bytes(chosen.shape)
        axes = letters_of(axes or evident_axes(chosen, contents, expected))
        _, letters = resolve_axes(chosen.shape, axes)
        H = arrange(chosen.read(), axes)
    name = "the array" if kind in ("npy", "text") else f"variable {chosen.names[0]}"
    LOG.info(
        "Read %s: %s %s as %s, so B=%d, K=%d, N=%d, M=%d", path, name, chosen.shape, axes, *H.shape
    )
    if "M" in axes[len(chosen.shape) :]:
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


def save_channels(path: str | os.PathLike[str], H: Complex) -> None:
    """Write channels [B, K, N, M] as .npy, .npz, .mat or .csv, which load with no options."""
    path = Path(path)
    check_output_file(path, WRITTEN)
    H = arrange(np.asanyarray(H), None)
    if path.suffix.lower() == ".csv":
        csv_channels.write_channels(path, H)
    elif path.suffix.lower() == ".npy":
        with replacing(path) as file:
            np.save(file, H)
    else:
        write_arrays(path, {"H": H, "axes": NATIVE})
