"""Loading and saving channels."""

import os
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from ris_gym.files import csv_channels, numpy_files
from ris_gym.files.layout import NATIVE, ambiguous_axes, arrange, resolve_axes
from ris_gym.files.output import check_output_file, replacing, write_arrays
from ris_gym.files.text import reading
from ris_gym.files.variables import Contents, choose
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, InputWarning


def _open_mat(path: Path, wanted: str | None) -> AbstractContextManager[Contents]:
    from ris_gym.files.matlab import open_mat  # SciPy and h5py load only when they are needed.

    return open_mat(path, wanted)


READERS = {
    ".npy": numpy_files.open_npy,
    ".npz": numpy_files.open_npz,
    ".mat": _open_mat,
    ".csv": csv_channels.open_csv,
}


def load_channels(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | None = None,
    *,
    scenario: Scenario | None = None,
) -> Complex:
    """Read channels from a .npy, .npz, .mat or .csv file.

    Args:
        axes: One letter for each axis of the stored array: B draws, K users, N antennas,
            M elements, C real and imaginary part, 1 a singleton. A letter left out has size 1,
            and several B are merged. It is needed unless the file declares its order, is a
            NumPy file with four axes (BKNM), or has the scenario's [K, N, M] as its last axes.
        variable: Which array, if the file has several: "H", "H_total{2}", "data.H", "H{:}" to
            stack all cells along a new first axis, or "a,b" for a real and an imaginary part.
        scenario: The sizes to expect when `axes` is not given; by default the paper's.

    Returns:
        [B, K, N, M], complex. A large complex .npy file is memory-mapped, read-only.

    Raises:
        InputError: The file is unreadable, too large or ambiguous.
    """
    path = Path(path)
    expected = (scenario or Scenario()).channel_shape
    with reading(path):
        if path.suffix.lower() not in READERS:
            raise InputError(f"unknown file type; channels come as {', '.join(READERS)}")
        with READERS[path.suffix.lower()](path, variable) as contents:
            chosen = choose(contents.variables, variable)
            shape = chosen.shape
            limits.check_bytes(shape)
            if path.suffix.lower() == ".csv" and axes and axes.upper() != NATIVE:
                raise InputError("a CSV file's header names its axes; leave out axes")
            axes = axes or contents.axes
            if axes is None:
                # MATLAB users keep their draws last as often as first, so four axes prove nothing.
                by_convention = len(shape) == 4 and path.suffix.lower() != ".mat"
                if not (by_convention or (shape[-3:] == expected and len(shape) <= 4)):
                    raise ambiguous_axes(shape, expected)
                axes = NATIVE[-len(shape) :]
            _, letters = resolve_axes(shape, axes)
            H = arrange(chosen.read(), axes)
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
    check_output_file(path, list(READERS))
    H = arrange(np.asanyarray(H), None)
    if path.suffix.lower() == ".csv":
        csv_channels.write_channels(path, H)
    elif path.suffix.lower() == ".npy":
        with replacing(path) as file:
            np.save(file, H)
    else:
        write_arrays(path, {"H": H, "axes": NATIVE})
