import io
import itertools
import pickle
import struct
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ris_gym import InputError, InputWarning, Task, load_channels, save_channels
from ris_gym.readers import numpy_files

H = (np.arange(120) + 1j * np.arange(120)[::-1]).reshape(2, 3, 4, 5) * 1e-5
SUFFIXES = [".npy", ".npz", ".mat", ".csv"]


def save_v73(path, variables):
    """Write what MATLAB's `save -v7.3` writes. Lists are cells, and tuples are struct arrays."""

    def references(group, name, items, shape=None):
        refs = [write(file["#refs#"], str(next(numbers)), item).ref for item in items]
        refs = np.reshape(refs, shape[::-1] if shape else (-1, 1))
        return group.create_dataset(name, data=refs, dtype=h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, dict | tuple):
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    write(node, field, value[field])
                else:
                    references(node, field, [each[field] for each in value])
        elif isinstance(value, list):
            node, kind = references(group, name, value), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=list(value.encode())), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = value.shape[0]
            write(node, "data", value.data)
            node["ir"], node["jc"] = value.indices, value.indptr
        elif value.dtype == object:
            node, kind = references(group, name, value.ravel("F"), value.shape), "cell"
        elif not value.size:
            node, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
            node.attrs["MATLAB_empty"] = 1
        else:
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=value.T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v7(path, variables):
    def convert(value):
        if isinstance(value, dict):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return np.array([tuple(each.values()) for each in value], [(k, "O") for k in value[0]])
        if isinstance(value, list):
            return np.fromiter(map(convert, value), object)
        return value

    scipy.io.savemat(path, convert(variables), do_compression=True)


matlab = pytest.mark.parametrize("save", [save_v7, save_v73])


@given(st.tuples(*[st.integers(1, 3)] * 4), st.sampled_from(SUFFIXES), st.integers(0, 99))
def test_each_reader_gives_back_what_each_writer_wrote(shape, suffix, seed):
    rng = np.random.default_rng(seed)
    channels = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 10.0 ** rng.integers(-12, 5)
    with tempfile.TemporaryDirectory() as folder:
        save_channels(Path(folder, f"H{suffix}"), channels)
        assert_array_equal(load_channels(Path(folder, f"H{suffix}")), channels, strict=True)


@matlab
def test_every_axis_order_is_read(tmp_path, save):
    for order in itertools.permutations(range(4)):
        save(tmp_path / "H.mat", {"G": H.transpose(order)})
        axes = "".join("BKNM"[axis] for axis in order)
        assert_array_equal(load_channels(tmp_path / "H.mat", axes), H)


@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (H[0].transpose(1, 2, 0), "NMKB", H[:1]),
        (H[0, :, 0].T, "mk", H[:1, :, :1]),
        (H[:, :, :, None, :, None], "BKNM", H),
        (np.stack([H.real, H.imag], -1), "BKNMC", H),
        (H.transpose(1, 2, 3, 0)[:, :, None, :, None], "KN1MBB", H),
        (H[:, :, :, None, :, None, None], "BKN1MBB", H),
    ],
)
def test_dropped_extra_merged_and_real_imaginary_axes(tmp_path, stored, axes, expected):
    np.save(tmp_path / "H.npy", stored)
    assert_array_equal(load_channels(tmp_path / "H.npy", axes), expected)


@matlab
@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"H_total": [2 * H, H, H[:1]]}, "H_total{2}"),
        ({"H_total": [2 * H, H]}, "H_total{1, 2}"),
        ({"data": {"H": H, "G": 2 * H}}, "data.H"),
        ({"data": {"runs": [{"H": 2 * H}, {"H": H}]}}, "data.runs{2}.H"),
        ({"data": ({"H": 2 * H}, {"H": H})}, "data(2).H"),
        ({"cells": list(H)}, "cells{:}"),
        ({"a": H.real, "b": H.imag}, "a,b"),
        ({"H_re": H.real, "H_im": H.imag, "d": np.ones((1, 3))}, None),
        ({"H": {"real": H.real, "imag": H.imag}}, None),
        ({"H": H, "distances": np.ones((1, 3)), "snr": np.ones((1, 1))}, None),
    ],
)
def test_cells_structs_and_separate_parts(tmp_path, save, variables, name):
    save(tmp_path / "H.mat", variables)
    assert_array_equal(load_channels(tmp_path / "H.mat", "BKNM", name), H)


@matlab
def test_ambiguity_lists_the_candidates_and_the_option(tmp_path, save):
    path = tmp_path / "H.mat"
    save(path, {"cells": [H, H[0]]})
    with pytest.raises(InputError, match=r"--variable.*'cells\{1\}' \(2, 3, 4, 5\), 'cells\{2\}'"):
        load_channels(path)
    with pytest.raises(InputError, match=r"--axes.*BKNM gives B=2, K=3, N=4, M=5"):
        load_channels(path, variable="cells{1}")
    with pytest.raises(InputError, match=r"'cells\{3\}' is not a numeric array"):
        load_channels(path, variable="cells{3}")


def test_three_axes_are_ambiguous_unless_they_are_the_scenarios(tmp_path, normal):
    np.save(tmp_path / "H.npy", normal(3, 4, 30))
    assert load_channels(tmp_path / "H.npy").shape == (1, 3, 4, 30)
    np.save(tmp_path / "H.npy", normal(4, 30, 3))
    with pytest.raises(InputError, match="NMK gives B=1, K=3, N=4, M=30"):
        load_channels(tmp_path / "H.npy")


def test_a_lone_real_part_gets_a_warning(tmp_path):
    np.savez(tmp_path / "H.npz", H_real=H.real, H_imag=H.imag)
    with pytest.warns(InputWarning, match="no imaginary part"):
        load_channels(tmp_path / "H.npz", variable="H_real")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kept", [0, 0.02, 0.55, 0.9])
def test_an_empty_or_truncated_file_gets_one_line_with_its_name(tmp_path, suffix, kept):
    path = tmp_path / f"H{suffix}"
    save_channels(path, H)
    data = path.read_bytes()
    path.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(InputError, match=r"empty|truncated") as caught:
        load_channels(path)
    assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("array", "axes", "message"),
    [
        (np.where(H[1, 0, 0, 0] == H, np.nan, H), None, "channel 1 .* NaN"),
        (H[:0], None, "empty"),
        (H, "KNM", "names 3 axes"),
        (H, "BKKM", "not an axis order"),
        (H, "BKN1", "must have size 1"),
        (np.array(["a", "b"]), None, "no numeric array"),
    ],
)
def test_bad_content_is_named(tmp_path, array, axes, message):
    np.save(tmp_path / "H.npy", array)
    with pytest.raises(InputError, match=message):
        load_channels(tmp_path / "H.npy", axes)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    np.savez(tmp_path / "b.npz", H=np.array([{}], object), distances=np.ones(3))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(H))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickled"):
            load_channels(path)


@pytest.mark.parametrize("shape", [(9_000_000, 3, 4, 30), (1, 3, 4, 70_000)])
def test_limits_are_checked_from_the_header(tmp_path, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "H.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "H.npz", "w") as archive:
        archive.write(tmp_path / "H.npy", "H.npy")
    with h5py.File(tmp_path / "H.mat", "w") as file:
        file.create_dataset("H", shape, [("real", "f8"), ("imag", "f8")], chunks=True)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"over the limit|from 1 to 65,536"):
            load_channels(path, "BKNM")


def test_a_large_npy_file_stays_memory_mapped_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "MAPPED_FROM_BYTES", 100)
    np.save(tmp_path / "H.npy", H.transpose(2, 3, 1, 0).astype(np.complex64))
    loaded = load_channels(tmp_path / "H.npy", "NMKB")
    assert isinstance(loaded, np.memmap) and not loaded.flags.writeable
    assert_array_equal(loaded, H.astype(np.complex64))


def in_cells(array, axes):
    cells = np.empty(array.shape[:axes], object)
    for index in np.ndindex(cells.shape):
        cells[index] = np.atleast_2d(array[index])
    return cells.reshape(-1, 1) if axes == 1 else cells


@pytest.mark.filterwarnings("ignore:the numbers of h")
@given(
    st.permutations(range(4)),
    st.tuples(*[st.integers(2, 4)] * 4),
    st.sampled_from([save_v7, save_v73]),
    st.sampled_from(
        [("H{:}", 1), ("H{:,:}", 2), ("H{:}", 2), ("H{:,:,:}", 3), ("h*", 1), ("H{:}{:}", 2)]
    ),
)
def test_any_layout_in_cells_or_numbered_variables_comes_back_whole(order, shape, save, form):
    channels = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j)
    stored, (name, axes) = channels.transpose(order), form
    if name == "h*":
        variables = {f"h{8 + at}": each for at, each in enumerate(stored)} | {"hz": np.ones((2, 2))}
    else:
        variables = {"H": [list(row) for row in stored] if "}{" in name else in_cells(stored, axes)}
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, "H.mat"), variables)
        loaded = load_channels(Path(folder, "H.mat"), "".join("BKNM"[at] for at in order), name)
    assert_array_equal(loaded, channels)


@matlab
def test_a_grid_of_cells_is_still_one_axis_if_there_is_one_letter_for_it(tmp_path, save):
    save(tmp_path / "H.mat", {"H": in_cells(H, 2)})
    flat = load_channels(tmp_path / "H.mat", "BNM", "H{:,:}")
    assert_array_equal(flat, H.swapaxes(0, 1).reshape(6, 1, 4, 5))


@matlab
@pytest.mark.parametrize("odd", [np.zeros((0, 0)), "text", {"G": H[0, 0]}])
@pytest.mark.parametrize("name", ["H{:}", "runs{:}.H"])
def test_no_user_vanishes_from_a_stack(tmp_path, save, odd, name):
    users = list(H[0, :2])
    save(tmp_path / "H.mat", {"H": [*users, odd], "runs": [*({"H": each} for each in users), odd]})
    with pytest.raises(InputError, match=r"\{3\} is empty or holds something else"):
        load_channels(tmp_path / "H.mat", "KNM", name)


@matlab
def test_a_sparse_matrix_loads(tmp_path, save):
    matrix = np.triu(H[0, :, 0])
    save(tmp_path / "H.mat", {"H": scipy.sparse.csc_matrix(matrix)})
    assert_array_equal(load_channels(tmp_path / "H.mat", "KM")[0, :, 0], matrix)


def test_a_matlab_string_beside_the_channels_is_skipped(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    scipy.io.savemat(tmp_path / "id.mat", {"x": np.ones((6, 1), np.uint32)})
    scipy.io.savemat(tmp_path / "H.mat", {"H": H})
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    opaque = (
        element(6, struct.pack("<II", 17, 0)) + names + (tmp_path / "id.mat").read_bytes()[128:]
    )
    with (tmp_path / "H.mat").open("ab") as file:
        file.write(2 * element(14, opaque))
    assert_array_equal(load_channels(tmp_path / "H.mat", "BKNM"), H)


@pytest.mark.parametrize("name", ["H.h5", "H.mat", "H.bin"])
def test_plain_hdf5_keeps_its_order_under_any_name(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        file["run/H"] = H
        file["run/parts"] = np.rec.fromarrays([H.imag, H.real], names="Im,Re")
    for variable in ("run/H", "/run/H", "run.parts"):
        assert_array_equal(load_channels(tmp_path / name, variable=variable), H)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((4, 30, 3, 5), complex), "ambiguous.*: NMKB gives B=5, K=3, N=4, M=30"),
        (np.ones((5, 3, 30, 2)), "ambiguous.*: BKMC gives B=5, K=3, N=1, M=30"),
        (np.ones((3, 16, 5), complex), "ambiguous.*: KMB gives B=5, K=3, N=1, M=16"),
        (np.ones((2, 16, 4, 99), complex), "16 users.*NMKB gives B=99, K=4, N=2, M=16"),
    ],
)
def test_a_doubtful_order_gets_the_readings_that_fit(tmp_path, array, message):
    np.save(tmp_path / "H.npy", array)
    with pytest.raises(InputError, match=message):
        Task.build(channels=tmp_path / "H.npy")


def test_channels_of_zeros_or_of_unit_variance_get_advice_that_fits(normal):
    with pytest.warns(InputWarning, match="all zero"):
        Task.build(channels=0 * H)
    with pytest.warns(InputWarning, match="all zero, so they carry no rate"):
        Task.build(channels=0 * H, sinr_threshold=0)
    with pytest.warns(InputWarning, match="lack their path loss.*noise_dbm=0 and power_dbm=-22"):
        Task.build(channels=normal(9, 3, 4, 30))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: torch.save(torch.ones(2), path), r"PyTorch file.*np\.save"),
        (lambda path: path.write_bytes(b"Octave-1-L\0"), r"Octave's binary format.*-v7"),
        (lambda path: path.write_text("# Created by Octave"), r"Octave's text format.*-v7"),
    ],
)
def test_another_tools_format_is_named_with_the_line_that_converts_it(tmp_path, write, message):
    write(tmp_path / "H.mat")
    with pytest.raises(InputError, match=message):
        load_channels(tmp_path / "H.mat")


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError(5, "Input/output error"), RecursionError()]
)
def test_a_sound_file_is_never_called_damaged(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    np.save(tmp_path / "H.npy", H)
    monkeypatch.setattr(np, "load", fail)
    with pytest.raises(InputError, match=r"^(?!.*damaged)"):
        load_channels(tmp_path / "H.npy")
