"""No row, column or array goes or comes in silence."""

import logging
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ris_gym import InputError, InputWarning, load_channels
from ris_gym.readers.settings import parse_assignments, read_settings

A = np.random.default_rng(0).normal(size=(4, 6)).round(3).view(complex)
pytestmark = pytest.mark.filterwarnings("error::ris_gym.InputWarning")


def cell(z):
    return f"{z.real}{z.imag:+}i" if np.iscomplexobj(z) else str(z)


def rows(mark=",", labels=None, matrix=A):
    firsts = [[]] * len(matrix) if labels is None else [[str(each)] for each in labels]
    return [mark.join([*first, *map(cell, row)]) for first, row in zip(firsts, matrix, strict=True)]


LONG = [f"{k},{m},{cell(z)}" for (m, k), z in np.ndenumerate(A)]


@pytest.fixture
def load(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ris_gym")

    def load(lines, axes="MK"):
        (tmp_path / "H.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return load_channels(tmp_path / "H.txt", axes)[0, :, 0].T

    return load


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (["Channel matrix", *rows(" ")], "line 1 ('Channel matrix')"),
        (["Channel matrix 3", *rows(" ")], "line 1"),
        (["3 users and 4 elements", *rows(" ")], "line 1"),
        (["Channels, May", *rows()], "line 1"),
        (["The value of each element", *rows(" ")], "line 1"),
        (["Information", "2024-05-01", *rows()], "line 2"),
        (rows(labels=range(4)), "column 1 (labels such as '0')"),
        (rows(" ", range(1, 5)), "column 1"),
        (["1,2,3", *rows()], "line 1 ('1,2,3')"),
        ([",10,20,30", *rows(labels=[7, 3, 9, 4])], "column 1"),
        (['"V1" "V2" "V3"', *rows(" ", ['"1"', '"2"', '"5"', '"9"'])], "column 1"),
        (['"","V1","V2","V3"', *rows(",", ['"1"', '"2"', '"3"', '"4"'])], "column 1"),
        (["  0  1  2", *rows("  ", range(4))], "column 1"),
        (["element,a,b,c", *rows(labels=[f"{at:e}" for at in range(4)])], "column 1"),
        (["id,a,b,c", *rows(labels=[101, 102, 105, 103])], "column 1"),
        (rows("\t", ["el 1", "el 2", "el 3", "el 4"]), "labels such as 'el 1'"),
        (rows(labels=[""] * 4), "column 1"),
        ([*rows(), "[4 rows x 3 columns]"], "line 5"),
        ([*rows(" "), "Saved; by me, today"], "line 5"),
        ([*rows()[:2], "# 1+2i,3+4i,5+6i", *rows()[2:]], "line 3 ('# 1+2i,3+4i,5+6i')"),
        ([f"{row}," for row in rows()], "empty cells"),
    ],
)
def test_a_matrix_is_whole_and_the_rest_is_named(load, caplog, lines, named):
    assert_array_equal(load(lines), A)
    assert named in caplog.text.partition("left out: ")[2]


@pytest.mark.parametrize(
    "missing",
    ["#N/A", "#DIV/0!", "#NV", "#¡VALOR!", "####", "NA", "NaN+NaNi", "None", "Err:502", "-"],
)
@pytest.mark.parametrize("mark", ",\t ")
@pytest.mark.parametrize("at", [0, 2, 4])
def test_a_row_of_missing_values_is_refused_with_its_line(load, missing, mark, at):
    lines = rows(mark)
    lines.insert(at, mark.join([missing] * 3))
    with pytest.raises(InputError, match=f"line {at + 1}: "):
        load(lines)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["10,20,30", *rows()], "line 1 could hold labels or channels"),
        (["1,2,3", *rows(matrix=A.real)], "line 1 could hold labels or channels"),
        (["1+0i,2+0i,3+0i", *rows()], "line 1 could hold labels or channels"),
        (rows(labels=[0, 2, 5, 6]), "column 1 could hold labels or channels"),
        (rows(labels=range(4), matrix=A.real), "column 1 could hold labels or channels"),
        (rows(labels=map(cell, np.arange(4) + 0j)), "column 1 could hold labels or channels"),
        ([f"{row},{at}" for at, row in enumerate(rows())], "column 4 could hold labels"),
        (["k,m,h", *LONG], "column 1 could hold labels"),
        ([",a,b,c", *rows(labels=[0.5, 1.5, 2.5, 3.5])], "column 1 has no name"),
        ([",b,c", *rows()], "column 1 has no name"),
        (["2024", "0", *rows(matrix=A[:, :1])], "line 1 could hold labels"),
        (["0,1.5+2i"], "column 1 could hold labels"),
        (["4 3", *rows(" ")], "3 numbers, and 2 on line 1"),
        (rows(labels=["a", "b", "c", "Total"]), "'Total' could be a summary"),
        ([*rows(labels="abcd"), "e"], "line 5"),
        (["1.5 +2.5i 3.5 -1.5i"] * 2, "one number or two"),
    ],
)
def test_two_readings_of_a_matrix_are_refused(load, lines, message):
    with pytest.raises(InputError, match=message):
        load(lines)


def test_a_doubtful_row_that_is_kept_or_skipped_gets_a_warning(load):
    with pytest.warns(InputWarning, match="line 1 is read as channels"):
        assert_array_equal(load(["2.4,3.5,28", *rows()]), [[2.4, 3.5, 28], *A])
    with pytest.warns(InputWarning, match="line 3 has only empty cells"):
        assert_array_equal(load([*rows()[:2], ",,", *rows()[2:]]), A)
    assert_array_equal(load(["0,0,0", *rows()]), [[0, 0, 0], *A])


@pytest.mark.parametrize(
    "header", ["magnitude,phase", "# abs angle", "Gain_dB,Phase (deg)", "r,theta", "# imag,real"]
)
def test_other_pairs_are_not_read_as_real_and_imaginary_parts(load, header):
    pairs = rows(matrix=A[:, :1].copy().view(float))
    assert_array_equal(load(["# real,imag", *pairs], "MC"), A[:, :1])
    with pytest.raises(InputError, match=r"line 1.*(magnitudes and phases|swap the columns)"):
        load([header, *pairs], "MC")


@pytest.mark.parametrize("title", ["SNR 10 dB", "Random phase at 10 dB"])
def test_a_title_that_gives_a_level_names_no_column(load, title):
    assert_array_equal(
        load([title, *rows(" ", matrix=A[:, :1].copy().view(float))], "MC"), A[:, :1]
    )


def test_a_magnitude_and_a_phase_are_no_parts_elsewhere_either(load, tmp_path):
    np.savez(tmp_path / "H.npz", mag=abs(A), phase=np.angle(A))
    with pytest.raises(InputError, match="magnitudes and phases"):
        load_channels(tmp_path / "H.npz", "MK", "mag,phase")
    with pytest.raises(InputError, match="magnitudes and phases"):
        load(["element,value,phase", "0,0.5,1.5"], None)
    with pytest.raises(InputError, match="name the two real and imag"):
        load(["element,value,imag", "0,0.5,1.5"], None)


@pytest.mark.parametrize("index", ["{}+0i", "({:.3e}+0.000e+00j)", "{:.6f}"])
def test_a_long_table_takes_indices_as_a_complex_matrix_is_written(load, index):
    lines = [
        f"{index.format(k + 1)},{index.format(m + 1)},{cell(z)}" for (m, k), z in np.ndenumerate(A)
    ]
    assert_array_equal(load(["user,element,value", *lines], None), A)
    with pytest.raises(InputError, match="not an index"):
        load(["element,value", "1+1i,2+2i"], None)


def test_a_long_table_names_its_other_columns_and_lines(load, caplog):
    lines = ["Run 7", "user,element,value,snr", *(f"{row},3.5" for row in LONG), "# end"]
    assert_array_equal(load(lines, None), A)
    assert "left out: line 1 ('Run 7'), line 15 ('# end'), column 4 ('snr')" in caplog.text
    with pytest.warns(InputWarning, match="'other' is left out"):
        load(["user,element,value,other", *(f"{row},1+2i" for row in LONG)], None)
    with pytest.raises(InputError, match=r"twice.*column 1 \('ue'\) is an index"):
        load(["ue,element,value", *LONG], None)
    with pytest.raises(InputError, match="line 1 is a row above the header"):
        load([LONG[-1], "user,element,value", *LONG[:-1]], None)


@pytest.mark.parametrize("matrix", [A, A.real, A[:1], A[:, :1]])
@pytest.mark.parametrize("mark", ",\t;")
@pytest.mark.parametrize("index", [True, False])
def test_pandas_tables_are_whole(load, matrix, mark, index):
    text = pandas.DataFrame(matrix).to_csv(sep=mark, index=index)
    warnings.filterwarnings("ignore", ".*no imaginary part")
    assert_array_equal(load(text.splitlines()), matrix)


@pytest.mark.parametrize("names", [("h1", "h3"), ("h2", "h3"), ("h1_1", "h1_2", "h2_1")])
def test_a_gap_in_a_stack_gets_a_warning(tmp_path, names):
    np.savez(tmp_path / "H.npz", **dict.fromkeys(names, A))
    with pytest.warns(InputWarning, match="have a gap"):
        assert len(load_channels(tmp_path / "H.npz", "BMK", "h*")) == len(names)


def test_hdf5_reads_what_was_named_whatever_else_the_file_holds(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ris_gym")
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file["H"], file["/".join("n" * 50)] = A, 1
        file.create_dataset("unset", (2,), h5py.ref_dtype)
        file.create_dataset("huge", (10**7,), h5py.ref_dtype, chunks=True)
        file["dangling"], file["loop"] = h5py.SoftLink("/none"), h5py.SoftLink("/loop")
        group = file.create_group("linked")
        for _ in range(20):  # 10^20 paths.
            inner = group.create_group("0")
            group.update(dict.fromkeys("123456789", inner))
            group = inner
        group["back"] = file["linked"]
    assert_array_equal(load_channels(tmp_path / "H.h5", "MK", "H")[0, :, 0].T, A)
    assert "'huge' (not opened)" in caplog.text
    with h5py.File(tmp_path / "H.h5", "a") as file:
        del file["huge"]
    assert_array_equal(load_channels(tmp_path / "H.h5", "MK")[0, :, 0].T, A)
    for name in ("loop", "linked/*"):
        with pytest.raises(InputError, match=r"not a numeric array|link to each other"):
            load_channels(tmp_path / "H.h5", "MK", name)


def test_no_linked_member_vanishes_from_a_stack(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["g/H"] = A
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file["run1/H"] = file["h1"] = file["g1"] = A
        file["run2"], file["run3"] = file["run1"], h5py.SoftLink("run1")
        file["h2"] = h5py.SoftLink("/run3/H")
        file["outside"] = h5py.ExternalLink("other.h5", "/g")
        file["g2"] = h5py.SoftLink("/outside/H")
    assert_array_equal(load_channels(tmp_path / "H.h5", "BMK", "run*/H")[:, :, 0], [A.T] * 3)
    assert_array_equal(load_channels(tmp_path / "H.h5", "BMK", "h*")[:, :, 0], [A.T] * 2)
    with pytest.raises(InputError, match="differ in shape"):
        load_channels(tmp_path / "H.h5", "BMK", "g*")


def read_or_refused(read, name, data):
    """Return what `read` makes of a file, or None if it refuses in one line."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Path(folder, name).write_bytes(data if isinstance(data, bytes) else data.encode())
        try:
            return read(Path(folder, name))
        except InputError as error:
            assert "\n" not in str(error)
            # A slip of the text reader's own would pass for a damaged file.
            assert name != "H.csv" or "damaged" not in str(error) or data[:1] in b"\x89\x93PM"
            return None


def texts(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=14).map("".join)


TABLES = texts(*"01,;\t \n\n\"'#.-(", "1.5+2i", "2.5", "a", "NaN", "element", "value", "user")
SETTINGS = texts(*"a=1.,[]{}()\"'#\n :_-", "true", "none", "1e999", "a=", "[a]\n")


@settings(max_examples=200)
@given(
    st.binary() | (st.text() | TABLES).map(str.encode),
    st.sampled_from(["H.csv", "H.csv", "H.csv", "H.npy", "H.npz", "H.mat", "H.h5"]),
    st.sampled_from([None, "MK"]),
)
def test_any_file_gives_channels_or_a_refusal(data, name, axes):
    H = read_or_refused(lambda path: load_channels(path, axes), name, data)
    assert H is None or (H.ndim == 4 and H.size and np.isfinite(H).all())


@settings(max_examples=300)
@given(
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    st.booleans(),
    st.sampled_from([",", ";", "\t", " ", "|", ", ", "   "]),
    st.lists(texts("Channel ", "matrix ", "of ", "3 ", "2024 ", ", ", "#", "; "), max_size=2),
    st.sampled_from([None, "h{}", "{}", '"{}"']),
    st.sampled_from([None, "el{}", "{}", '"{}"']),
    st.sampled_from([[], [""], ["name"]]),
    st.integers(0, 1),
    st.sampled_from([[], ["End"], ["4 rows in all"]]),
)
def test_any_matrix_comes_back_whole_or_is_refused(
    shape, is_complex, mark, titles, name, label, corner, first, footer
):
    matrix = A[: shape[0], np.arange(shape[1]) % 3]
    matrix = matrix if is_complex else matrix.real
    labels = label and [label.format(first + at) for at in range(shape[0])]
    names = [name.format(first + at) for at in range(shape[1])] if name else []
    header = [mark.join((corner if label else []) + names)] if name else []
    text = "\n".join([*titles, *header, *rows(mark, labels, matrix), *footer])
    H = read_or_refused(lambda path: load_channels(path, "MK"), "H.csv", text.encode())
    if H is not None:
        assert_array_equal(H[0, :, 0].T, matrix, text)


@settings(max_examples=100)
@given(st.binary() | st.text() | SETTINGS, st.sampled_from(["s.toml", "s.json"]))
def test_any_settings_file_gives_settings_or_a_refusal(data, name):
    values = read_or_refused(read_settings, name, data)
    assert values is None or (values and all(key == key.lower() for key in values))


@settings(max_examples=200)
@given(st.text() | SETTINGS)
def test_any_assignment_gives_its_one_setting_or_a_refusal(text):
    with suppress(InputError):
        assert list(parse_assignments([f"Key={text}"])) == ["key"]


@given(st.integers() | st.floats(allow_nan=False) | st.booleans() | st.lists(st.integers()))
def test_an_assignment_gives_back_the_value_that_was_typed(value):
    assert parse_assignments([f"key={value}"]) == {"key": value}


@pytest.mark.parametrize("text", ["[1," * 2000, "1_" * 5000 + "1", "1\nother=2"])
def test_an_assignment_that_is_no_one_value_is_refused(text):
    with pytest.raises(InputError, match=r"nests too deeply|one line"):
        parse_assignments([f"key={text}"])
